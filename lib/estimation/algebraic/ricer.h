// Algorithm 3 of the paper: departures from the roots of a polynomial, also with one antenna.
#pragma once

#include "factorise.h"
#include "linalg/roots.h"
#include "rice.h"

namespace gr::rice {

template <class R>
class Ricer {
public:
    explicit Ricer(const Plan& plan) : plan_(plan), finders_{{plan, 1}, {plan, 2}} {}

    // Replaces RICE's departures along one axis by the roots nearest to them in phase.
    // The polynomials of all paths and frames are dealt out to lanes, so one frame fills them too.
    void sharpen(int axis, const CMatrix<R>& factor, Paths<R>& paths) {
        if (plan_.elements[axis] == 1) return;
        RootFinder<Pack>& finder = finders_[axis - 1];
        const int total = paths.count() * kLanes<R>;
        column_.resize(factor.rows(), 1);
        for (int first = 0; first < total; first += kLanes<Pack>) {
            auto job = [&](int l) { return std::div(std::min(first + l, total - 1), kLanes<R>); };
            Complex<Pack> guess;
            for (int l = 0; l < kLanes<Pack>; ++l) {
                const auto [k, frame] = job(l);
                set_lane(guess, l, lane(paths.steps(axis, k), frame));
                for (int n = 0; n < factor.rows(); ++n)
                    set_lane(column_(n), l, lane(factor(n, k), frame));
            }
            finder.solve(column_.col(0), 1);
            Complex<Pack> best = unit(finder.roots(0));
            for (int i = 1; i < finder.roots.rows(); ++i) {
                const Complex<Pack> other = unit(finder.roots(i));
                best = select(real_dot(other, guess) > real_dot(best, guess), other, best);
            }
            for (int l = 0; l < kLanes<Pack>; ++l) {
                set_lane(paths.steps(axis, job(l).quot), job(l).rem, lane(best, l));
            }
        }
    }

    // With one antenna the frame is a matrix whose columns span conj(C_x). Root-MUSIC on that span
    // gives omega_x, and least squares then gives the C_y that belongs to each.
    void single_antenna(const CMatrix<R>& frame, const CMatrix<R>& subspace, Model<R>& model,
                        Paths<R>& paths) {
        const int count = subspace.cols(), nx = plan_.samples[1], ny = plan_.samples[2];
        paths.resize(count);
        for (int i = 0; i < 3 * count; ++i) paths.steps(i) = Complex<R>::one();
        column_.resize(nx, count);
        for (int i = 0; i < nx * count; ++i) {
            for (int l = 0; l < kLanes<Pack>; ++l) {
                set_lane(column_(i), l, conj(lane(subspace(i), l % kLanes<R>)));
            }
        }
        finders_[0].solve(column_.col(0), count);
        for (int l = 0; l < kLanes<R>; ++l) take_outermost_roots(l, paths);
        model.place(frame, paths);
        left_ = model.response[1];
        target_ = frame;
        target_.resize(nx, ny);
        least_squares_.solve(left_, target_, solution_);
        left_.resize(ny, count);
        for (int k = 0; k < count; ++k) {
            for (int y = 0; y < ny; ++y) left_(y, k) = conj(solution_(k, y));
            paths.steps(2, k) = flip_step(left_.col(k), ny);
        }
        sharpen(2, left_, paths);
    }

private:
    void take_outermost_roots(int l, Paths<R>& paths) {
        CMatrix<Pack>& roots = finders_[0].roots;
        for (int k = 0; k < paths.count(); ++k) {
            int best = 0;
            for (int i = 1; i < roots.rows(); ++i) {
                if (norm(lane(roots(i), l)) > norm(lane(roots(best), l))) best = i;
            }
            set_lane(paths.steps(1, k), l, unit(lane(roots(best), l)));
            set_lane(roots(best), l, Scalar{});
        }
    }

    const Plan& plan_;
    RootFinder<Pack> finders_[2];
    LeastSquares<R> least_squares_;
    CMatrix<Pack> column_;
    CMatrix<R> left_, target_, solution_;
};

}  // namespace gr::rice
