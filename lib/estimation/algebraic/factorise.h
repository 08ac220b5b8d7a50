// Algorithm 1 of the paper: the factors B_r, C_x and C_y of a frame, by smoothing and ESPRIT.
#pragma once

#include <gnuradio/rice/estimator.h>

#include "linalg/general_eigen.h"
#include "linalg/hermitian_eigen.h"
#include "linalg/svd.h"

namespace gr::rice {

// Noise variances are held above this share of a frame's mean power, so that rounding errors
// do not count as paths.
constexpr double kNoiseFloor = 1e-12;

template <class R>
class Factoriser {
    using C = Complex<R>;

public:
    CMatrix<R> factor[3];  // B_r, C_x, C_y: [sample, path]
    CMatrix<R> subspace;   // U_s

    explicit Factoriser(const Plan& plan)
        : plan_(plan),
          rows_(plan.smoothing * plan.samples[1]),
          cols_((plan.samples[0] + 1 - plan.smoothing) * plan.samples[2]) {}

    // Smooths the frame and finds the singular values. The other methods follow this one.
    void analyse(const CMatrix<R>& frame) {
        frame_ = &frame;
        const int nx = plan_.samples[1], ny = plan_.samples[2];
        smoothed_.resize(rows_, cols_);
        for (int j = 0; j < cols_; ++j) {
            for (int p = 0; p < plan_.smoothing; ++p) {
                const C* source = &frame(j % ny * nx, j / ny + p);
                for (int x = 0; x < nx; ++x) smoothed_(p * nx + x, j) = source[x];
            }
        }
        gram_.input.resize(cols_, cols_);
        for (int j = 0; j < cols_; ++j) {
            for (int i = 0; i <= j; ++i) {
                gram_.input(i, j) = dot(smoothed_.col(i), smoothed_.col(j), rows_);
                gram_.input(j, i) = conj(gram_.input(i, j));
            }
        }
        gram_.compute();
    }

    // The noise values that remain once `count` paths are taken out, and their variance.
    int tail_size(int count) const {
        return std::max(rows_ - count, 0) * std::max(cols_ - count, 0);
    }
    double tail_variance(int count, int l) const {
        double tail = 0;
        for (int k = count; k < cols_; ++k) tail += lane(gram_.values(k), l);
        return std::max(tail / std::max(tail_size(count), 1), kNoiseFloor / plan_.frame_size());
    }

    // How many singular values stand out of the noise in lane l.
    int count_paths(double noise_var, int l) const {
        const double floored = std::max(noise_var, kNoiseFloor / plan_.frame_size());
        for (int k = std::min(plan_.algebraic_limit, plan_.capacity); k > 0; --k) {
            if (noise_var < 0 && tail_size(k) == 0) continue;
            const double edge = noise_var < 0 ? plan_.tail_edge[k - 1] * tail_variance(k, l)
                                              : plan_.noise_edge[k - 1] * floored;
            if (lane(gram_.values(k - 1), l) > edge) return k;
        }
        return 0;
    }

    // How many paths `ml` starts with: those counted, or all it can hold if many may be hidden.
    int starting_count(double noise_var) const {
        const int counted = count_paths(noise_var, 0);
        double left = 0, total = 0;
        for (int k = 0; k < cols_; ++k) {
            total += lane(gram_.values(k), 0);
            left += k < counted ? 0 : lane(gram_.values(k), 0);
        }
        const bool hidden = left > 0.1 * total && (noise_var < 0 || plan_.algebraic_limit == 0);
        return hidden ? plan_.capacity : counted;
    }

    void find_subspace(int count) {
        gram_.leading_vectors(count, right_);
        for (int l = 0; l < kLanes<R>; ++l) {
            // Forming the Gram matrix squares the condition number.
            if (lane(gram_.values(count - 1), l) < 1e-6 * lane(gram_.values(0), l)) redo_lane(l);
        }
        subspace.zero(rows_, count);
        singular_.resize(count, 1);
        for (int k = 0; k < count; ++k) {
            C* u = subspace.col(k);
            for (int j = 0; j < cols_; ++j) add_scaled(u, right_(j, k), smoothed_.col(j), rows_);
            singular_(k) = root(energy(u, rows_) + kTiny);
            const R inverse = 1 / singular_(k);
            for (int i = 0; i < rows_; ++i) u[i] = u[i] * inverse;
        }
    }

    void factorise(int count) {
        find_subspace(count);
        diagonalise_shift(count);
        const int nx = plan_.samples[1], ny = plan_.samples[2];
        factor[1].resize(nx, count);
        factor[2].resize(ny, count);
        left_.resize(count, 2);
        C *in = left_.col(0), *out = left_.col(1);
        for (int x = 0; x < nx; ++x) {
            for (int k = 0; k < count; ++k) in[k] = subspace(x, k);
            shift_.times_vectors(in, out);
            for (int k = 0; k < count; ++k) factor[1](x, k) = conj(out[k]);
        }
        for (int y = 0; y < ny; ++y) {
            for (int k = 0; k < count; ++k) in[k] = conj(right_(y, k)) * singular_(k);
            shift_.solve_vectors(in, out);
            for (int k = 0; k < count; ++k) factor[2](y, k) = conj(out[k]);
        }
        find_receive_factor(count);
    }

private:
    void redo_lane(int l) {
        exact_in_.resize(rows_, cols_);
        exact_out_.resize(cols_, right_.cols());
        for (int i = 0; i < rows_ * cols_; ++i) {
            exact_in_(i) = {lane(smoothed_(i).re, l), lane(smoothed_(i).im, l)};
        }
        right_singular_vectors(exact_in_.col(0), rows_, cols_, right_.cols(), exact_out_.col(0));
        for (int i = 0; i < cols_ * right_.cols(); ++i)
            set_lane(right_(i), l, scalar(exact_out_(i)));
    }

    // The eigenvectors T of pinv(U_s1) U_s2.
    void diagonalise_shift(int count) {
        const int nx = plan_.samples[1], kept = rows_ - nx;
        left_.resize(kept, count);
        target_.resize(kept, count);
        for (int k = 0; k < count; ++k) {
            for (int i = 0; i < kept; ++i) {
                left_(i, k) = subspace(i, k);
                target_(i, k) = subspace(nx + i, k);
            }
        }
        least_squares_.solve(left_, target_, shift_.input);
        shift_.compute();
    }

    void find_receive_factor(int count) {
        const int antennas = plan_.samples[0], nx = plan_.samples[1], ny = plan_.samples[2];
        factor[0].resize(antennas, count);
        // With more paths than the pilots have dimensions, least squares cannot tell them apart.
        if (count > std::min(nx, plan_.elements[1]) * std::min(ny, plan_.elements[2])) {
            for (int k = 0; k < count; ++k) {
                factor[0](0, k) = C::one();
                for (int m = 1; m < antennas; ++m) {
                    factor[0](m, k) = factor[0](m - 1, k) * shift_.input(k, k);
                }
            }
            return;
        }
        left_.resize(nx * ny, count);
        for (int k = 0; k < count; ++k) {
            for (int y = 0; y < ny; ++y) {
                for (int x = 0; x < nx; ++x) {
                    left_(y * nx + x, k) = conj(factor[2](y, k) * factor[1](x, k));
                }
            }
        }
        target_ = *frame_;
        least_squares_.solve(left_, target_, solution_);
        for (int k = 0; k < count; ++k) {
            for (int m = 0; m < antennas; ++m) factor[0](m, k) = solution_(k, m);
        }
    }

    const Plan& plan_;
    const int rows_, cols_;
    const CMatrix<R>* frame_ = nullptr;
    HermitianEigen<R> gram_;
    GeneralEigen<R> shift_;
    LeastSquares<R> least_squares_;
    CMatrix<R> smoothed_, right_, left_, target_, solution_;
    Matrix<R> singular_;
    Matrix<std::complex<double>> exact_in_, exact_out_;
};

}  // namespace gr::rice
