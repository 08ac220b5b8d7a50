// Algorithm 2 of the paper: angles and gains from the factors, in closed form.
#pragma once

#include "estimation/start/model.h"

namespace gr::rice {

template <class R>
Complex<R> phase_step(const Complex<R>* v, int size) {
    return unit(dot(v, v + 1, size - 1));
}

// Each flipped response over the conjugate of its plain twin is an element of a(omega).
template <class R>
Complex<R> flip_step(const Complex<R>* c, int size) {
    const int pairs = size / 2;
    Complex<R> sum, before;
    for (int i = 0; i < pairs; ++i) {
        const Complex<R> element = c[pairs + i] / conj(c[i]);
        sum.add(conj(before), element);
        before = element;
    }
    return unit(sum);
}

// The unknown scale of a transmit factor, found the forward and the backward way.
template <class R>
std::array<Complex<R>, 2> factor_scales(const Complex<R>* c, int size, Complex<R> step,
                                        int elements) {
    if (size == 1) return {c[0], c[0]};
    Complex<R> forward = c[size / 2 - 1] - c[size / 2 - 2];
    for (int m = 1; m < elements; ++m) forward = forward * conj(step);
    return {forward, c[size - 1] - c[size - 2] * step};
}

template <class R>
void rice_angles(const CMatrix<R> (&factor)[3], Paths<R>& paths) {
    paths.resize(factor[0].cols());
    for (int k = 0; k < paths.count(); ++k) {
        paths.steps(0, k) = phase_step(factor[0].col(k), factor[0].rows());
        for (int axis : {1, 2}) {
            paths.steps(axis, k) = flip_step(factor[axis].col(k), factor[axis].rows());
        }
    }
}

template <class R>
void rice_gains(const Plan& plan, const CMatrix<R> (&factor)[3], Paths<R>& paths) {
    const int antennas = plan.samples[0];
    for (int k = 0; k < paths.count(); ++k) {
        Complex<R> receive;
        for (int m = antennas - 1; m >= 0; --m) {
            receive = receive * conj(paths.steps(0, k)) + factor[0](m, k);
        }
        auto scales = [&](int axis) {
            return factor_scales(factor[axis].col(k), plan.samples[axis], paths.steps(axis, k),
                                 plan.elements[axis]);
        };
        const auto x = scales(1), y = scales(2);
        paths.gain(k) = receive * conj(x[0] * y[0] + x[1] * y[1]) * all_lanes<R>(0.5 / antennas);
    }
}

}  // namespace gr::rice
