// The signal model at given angles: best gains, misfit, and the normal equations of the angles.
//
// Each path's atom is an outer product of three short responses, so every inner product of atoms
// or their derivatives is a product of three short inner products.
#pragma once

#include <gnuradio/rice/estimator.h>

#include "linalg/matrix.h"

namespace gr::rice {

template <class R>
struct Paths {
    CMatrix<R> steps;  // exp(j omega), [axis, path]
    CMatrix<R> gain;   // [path]

    int count() const { return steps.cols(); }
    void resize(int count) {
        steps.resize(3, count);
        gain.resize(count, 1);
    }
};

// The complex values of a frame that `count` paths leave to the noise.
inline double spare_values(const Plan& plan, int count) {
    return std::max(plan.frame_size() - 0.5 * plan.parameters * count, 0.5);
}

template <class R>
class Model {
    using C = Complex<R>;

public:
    CMatrix<R> response[3];  // [sample, path]: a_r, conj(c_x), conj(c_y)
    Matrix<R> information;   // Lower triangle, [3K, 3K], indexed 3 * path + axis.
    Matrix<R> gradient;      // The Gauss-Newton step solves information * step = gradient.

    explicit Model(const Plan& plan) : plan_(plan) {}

    // `frame` is [Nx*Ny, Mr] and must outlive the calls that follow.
    void place(const CMatrix<R>& frame, const Paths<R>& paths) {
        frame_ = &frame;
        count_ = paths.count();
        for (int axis = 0; axis < 3; ++axis) {
            respond(axis, paths);
            const int n = plan_.samples[axis];
            CMatrix<R>& gram = gram_[axis];
            gram.resize(count_, count_);
            for (int l = 0; l < count_; ++l) {
                for (int k = 0; k <= l; ++k) {
                    gram(k, l) = dot(response[axis].col(k), response[axis].col(l), n);
                    gram(l, k) = conj(gram(k, l));
                }
            }
        }
    }

    // Sets the gains that minimise |frame - model|^2 + ridge |gain|^2 and returns that minimum's
    // distance below |frame|^2.
    R fit_gains(R ridge, Paths<R>& paths) {
        factor_atoms(ridge);
        const int nx = plan_.samples[1], ny = plan_.samples[2];
        beam_.resize(nx * ny, count_);
        rows_.resize(ny, count_);
        for (int k = 0; k < count_; ++k) {
            combine_antennas(response[0].col(k), beam_.col(k));
            for (int y = 0; y < ny; ++y) {
                rows_(y, k) = dot(response[1].col(k), &beam_(y * nx, k), nx);
            }
            paths.gain(k) = dot(response[2].col(k), rows_.col(k), ny);
        }
        forward_solve(factor_, paths.gain.col(0));
        const R explained = energy(paths.gain.col(0), count_);
        back_solve(factor_, paths.gain.col(0));
        return explained;
    }

    void factor_atoms(R ridge) {
        factor_.resize(count_, count_);
        for (int l = 0; l < count_; ++l) {
            for (int k = 0; k <= l; ++k) factor_(k, l) = gram_[0](k, l) * transmit_gram(k, l);
            factor_(l, l).re += ridge;
        }
        cholesky(factor_);
    }

    C receive_gram(int k, int l) const { return gram_[0](k, l); }
    C transmit_gram(int k, int l) const { return gram_[1](k, l) * gram_[2](k, l); }

    // How much the misfit would grow if path k were dropped and the other gains refitted.
    R worth(int k, const Paths<R>& paths) {
        scratch_.zero(count_, 1);
        scratch_(k) = C::one();
        forward_solve(factor_, scratch_.col(0));
        return norm(paths.gain(k)) / energy(scratch_.col(0), count_);
    }

    void subtract(const Paths<R>& paths, CMatrix<R>& residual) {
        const int n = frame_->rows();
        residual = *frame_;
        scratch_.resize(n, 1);
        for (int k = 0; k < count_; ++k) {
            transmit_atom(k, scratch_.col(0));
            for (int m = 0; m < residual.cols(); ++m) {
                add_scaled(residual.col(m), -paths.gain(k) * response[0](m, k), scratch_.col(0), n);
            }
        }
    }

    void transmit_atom(int k, C* atom) const {
        for (int y = 0; y < plan_.samples[2]; ++y) {
            for (int x = 0; x < plan_.samples[1]; ++x) {
                *atom++ = response[2](y, k) * response[1](x, k);
            }
        }
    }

    // The information on the angles once the gains are projected out. Follows `factor_atoms`.
    void inform(const Paths<R>& paths) {
        for (int axis = 0; axis < 3; ++axis) differentiate(axis, paths);
        const int size = 3 * count_;
        information.resize(size, size);
        coupling_.resize(count_, size);
        gradient.zero(size, 1);
        for (int l = 0; l < count_; ++l) {
            for (int k = 0; k < count_; ++k) couple(k, l, paths);
        }
        for (int j = 0; j < size; ++j) forward_solve(factor_, coupling_.col(j));
        for (int j = 0; j < size; ++j) {
            // The floor keeps an axis of one element, and paths that coincide, solvable.
            information(j, j) = information(j, j) * (1 + 1e-12) + 1e-30;
            for (int i = j; i < size; ++i) {
                R shared{};
                for (int k = 0; k < count_; ++k)
                    shared += real_dot(coupling_(k, i), coupling_(k, j));
                information(i, j) -= shared;
            }
        }
    }

    // `inform`, and the gradient. Follows `fit_gains`.
    void linearise(const Paths<R>& paths) {
        inform(paths);
        const int nx = plan_.samples[1], ny = plan_.samples[2];
        scratch_.resize(nx * ny, 1);
        for (int k = 0; k < count_; ++k) {
            combine_antennas(slope_[0].col(k), scratch_.col(0));
            C along[3];
            for (int y = 0; y < ny; ++y) {
                const C weight = conj(response[2](y, k));
                along[0].add(weight, dot(response[1].col(k), &scratch_(y * nx), nx));
                along[1].add(weight, dot(slope_[1].col(k), &beam_(y * nx, k), nx));
            }
            along[2] = dot(slope_[2].col(k), rows_.col(k), ny);
            for (int axis = 0; axis < 3; ++axis) gradient(3 * k + axis) += along[axis].re;
        }
    }

private:
    void respond(int axis, const Paths<R>& paths) {
        const int elements = plan_.elements[axis];
        CMatrix<R>& powers = axis ? powers_[axis] : response[0];
        powers.resize(elements, count_);
        for (int k = 0; k < count_; ++k) powers(0, k) = C::one();
        for (int m = 1; m < elements; ++m) {
            for (int k = 0; k < count_; ++k) {
                const C step = paths.steps(axis, k);
                powers(m, k) = powers(m - 1, k) * (axis ? conj(step) : step);
            }
        }
        if (axis) through_pilots(axis, powers, response[axis]);
    }

    // out = S^T in. The forward columns of S are running sums of one another.
    void through_pilots(int axis, const CMatrix<R>& in, CMatrix<R>& out) const {
        const int elements = plan_.elements[axis], n = plan_.samples[axis], pairs = n / 2;
        const std::complex<double>* pilots = plan_.pilots[axis].data();
        out.resize(n, count_);
        for (int k = 0; k < count_; ++k) {
            const C* a = in.col(k);
            if (elements == 1) out(0, k) = a[0];
            C forward;
            for (int pair = 0, summed = 0; pair < pairs; ++pair) {
                const int used = elements - pairs + 1 + pair;
                for (; summed < used; ++summed) {
                    forward.add(C::from(scalar(pilots[summed * n + pair])), a[summed]);
                }
                C flipped;
                for (int m = 0; m < used; ++m) {
                    flipped.add(C::from(scalar(pilots[m * n + pairs + pair])), a[m]);
                }
                out(pair, k) = forward;
                out(pairs + pair, k) = flipped;
            }
        }
    }

    // slope_ = gain * d response / d omega, and its inner products with the responses and itself.
    void differentiate(int axis, const Paths<R>& paths) {
        const int elements = plan_.elements[axis], n = plan_.samples[axis];
        const CMatrix<R>& powers = axis ? powers_[axis] : response[0];
        CMatrix<R>& weighted = axis ? scratch_ : slope_[0];
        weighted.resize(elements, count_);
        for (int k = 0; k < count_; ++k) {
            const C turned{-paths.gain(k).im, paths.gain(k).re};
            for (int m = 0; m < elements; ++m) {
                const double lever = m - 0.5 * (elements - 1);
                weighted(m, k) = powers(m, k) * turned * all_lanes<R>(axis ? -lever : lever);
            }
        }
        if (axis) through_pilots(axis, weighted, slope_[axis]);
        mixed_[axis].resize(count_, count_);
        curved_[axis].resize(count_, count_);
        for (int l = 0; l < count_; ++l) {
            const C* slope = slope_[axis].col(l);
            for (int k = 0; k < count_; ++k) {
                mixed_[axis](k, l) = dot(response[axis].col(k), slope, n);
                if (k >= l) curved_[axis](k, l) = dot(slope_[axis].col(k), slope, n);
            }
        }
    }

    // The inner products of path k's atom and derivatives with path l's derivatives.
    void couple(int k, int l, const Paths<R>& paths) {
        for (int b = 0; b < 3; ++b) {
            const int next = (b + 1) % 3, last = (b + 2) % 3;
            const C others = gram_[next](k, l) * gram_[last](k, l), mixed = mixed_[b](k, l);
            const C with_atom = others * mixed;
            coupling_(k, 3 * l + b) = with_atom;
            gradient(3 * l + b) -= real_dot(with_atom, paths.gain(k));
            if (k < l) continue;
            R* column = &information(3 * k, 3 * l + b);
            column[b] = real_dot(conj(others), curved_[b](k, l));
            column[next] = real_dot(mixed_[next](l, k), mixed * gram_[last](k, l));
            column[last] = real_dot(mixed_[last](l, k), mixed * gram_[next](k, l));
        }
    }

    // out = frame conj(weights)
    void combine_antennas(const C* weights, C* __restrict out) const {
        const int n = frame_->rows();
        const C first = conj(weights[0]);
        for (int i = 0; i < n; ++i) out[i] = first * (*frame_)(i);
        for (int m = 1; m < frame_->cols(); ++m)
            add_scaled(out, conj(weights[m]), frame_->col(m), n);
    }

    const Plan& plan_;
    const CMatrix<R>* frame_ = nullptr;
    int count_ = 0;
    CMatrix<R> powers_[3], slope_[3], gram_[3], mixed_[3], curved_[3];
    CMatrix<R> factor_, coupling_, beam_, rows_, scratch_;
};

}  // namespace gr::rice
