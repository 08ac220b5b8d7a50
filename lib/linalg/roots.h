// The roots of RICER's polynomial a(z)^H S (I - W W^H) S^H a(z), one polynomial per lane.
#pragma once

#include <gnuradio/rice/estimator.h>

#include "matrix.h"

namespace gr::rice {

template <class R>
class RootFinder {
    using C = Complex<R>;

public:
    CMatrix<R> roots;  // The M - 1 inside the unit circle; the others are their mirror images.

    RootFinder(const Plan& plan, int axis)
        : elements_(plan.elements[axis]), samples_(plan.samples[axis]) {
        pilots_.resize(elements_, samples_);
        for (int m = 0; m < elements_; ++m) {
            for (int n = 0; n < samples_; ++n) {
                pilots_(m, n) = C::from(scalar(plan.pilots[axis][m * samples_ + n]));
            }
        }
        whole_.zero(elements_, 1);
        for (int n = 0; n < samples_; ++n)
            add_diagonal_sums(pilots_.col(n), all_lanes<R>(1), whole_);
        start_.resize(elements_ - 1, 1);
        for (int i = 0; i < elements_ - 1; ++i) {
            const double radius = std::pow(0.15, 1.0 / (elements_ - 1));
            start_(i) = C::from(phasor(0.4 + 2 * M_PI * i / (elements_ - 1)) * radius);
        }
    }

    // W is `count` orthogonal columns of N entries, one after another.
    void solve(const C* columns, int count) {
        coefficients_ = whole_;
        for (const C* w = columns; w < columns + count * samples_; w += samples_) {
            image_.zero(elements_, 1);
            for (int n = 0; n < samples_; ++n) {
                add_scaled(image_.col(0), w[n], pilots_.col(n), elements_);
            }
            add_diagonal_sums(image_.col(0), -1 / (energy(w, samples_) + kTiny), coefficients_);
        }
        roots = start_;
        for (int sweep = 0; sweep < kMaxSweeps && !aberth_sweep(); ++sweep) {
        }
    }

private:
    static constexpr int kMaxSweeps = 80;

    void add_diagonal_sums(const C* v, R weight, CMatrix<R>& sums) const {
        for (int d = 0; d < elements_; ++d)
            sums(d) = sums(d) + dot(v + d, v, elements_ - d) * weight;
    }

    // Horner's rule on all roots side by side, which keeps the multipliers busy.
    void evaluate() {
        const int count = elements_ - 1;
        value_.resize(count, 1);
        slope_.zero(count, 1);
        for (int i = 0; i < count; ++i) value_(i) = coefficients_(count);
        for (int d = count - 1; d >= -count; --d) {
            const C coefficient = d >= 0 ? coefficients_(d) : conj(coefficients_(-d));
            for (int i = 0; i < count; ++i) {
                C slope = value_(i), value = coefficient;
                slope.add(slope_(i), roots(i));
                value.add(value_(i), roots(i));
                slope_(i) = slope;
                value_(i) = value;
            }
        }
    }

    // One step of the Aberth-Ehrlich iteration. Returns true when every root has settled.
    bool aberth_sweep() {
        evaluate();
        const R rounding = norm(coefficients_(0)) * 1e-30;
        R largest{};
        for (int i = 0; i < roots.rows(); ++i) {
            const C z = roots(i);
            C repulsion = conj(z) / C{norm(z) - 1, R{}};
            for (int j = 0; j < roots.rows(); ++j) {
                if (j == i) continue;
                const C other = conj(roots(j)), inner = z - roots(j), outer = z * other - C::one();
                repulsion = repulsion + (outer + other * inner) / (inner * outer);
            }
            const C step = select(norm(value_(i)) > rounding,
                                  value_(i) / (slope_(i) - value_(i) * repulsion), C{});
            const C moved = z - step;
            roots(i) = moved * (1 / larger(norm(moved), all_lanes<R>(1)));
            // Convergence is cubic only well inside the distance to the root's mirror image.
            const R gap = 1 - norm(z);
            largest = larger(largest, norm(step) - 1e-7 * gap * gap);
        }
        return all(largest < 1e-20);
    }

    const int elements_, samples_;
    CMatrix<R> pilots_, whole_, start_, coefficients_, image_, value_, slope_;
};

}  // namespace gr::rice
