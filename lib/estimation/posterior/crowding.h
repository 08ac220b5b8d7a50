// python/rice/estimation/posterior/crowding.py explains this.
#pragma once

#include "estimation/fit/window.h"

namespace gr::rice {

// `omegas` is [path, axis], with the first three axes or all, and `gain` is [path, layer].
inline double crowding(const fit::Plan& plan, const Matrix<double>& omegas,
                       const CMatrix<double>& gain) {
    using fit::kBand, fit::kReceive, fit::kX, fit::kY;
    const int size = gain.rows();
    CMatrix<double> along[3], heard[3], band(plan.offsets.size(), size), mixtures;
    for (int axis : {kReceive, kX, kY}) {
        along[axis].resize(plan.elements[axis], size);
        for (int k = 0; k < size; ++k)
            steer(phasor((axis ? -1 : 1) * omegas(k, axis)), plan.elements[axis],
                  along[axis].col(k));
        if (axis) multiply(plan.pilots[axis], along[axis], heard[axis]);
    }
    for (int k = 0; k < size; ++k)
        plan.band_turns(omegas.cols() > kBand ? omegas(k, kBand) : 0, band.col(k));
    adjoint(gain, mixtures);
    auto likeness = [](const CMatrix<double>& columns, int i, int j) {
        const int rows = columns.rows();
        return norm(dot(columns.col(i), columns.col(j), rows)) /
               ((energy(columns.col(i), rows) + kTiny) * (energy(columns.col(j), rows) + kTiny));
    };
    double total = 0, power = kTiny;
    for (int i = 0; i < size; ++i) {
        power += fit::power_of(gain, i);
        for (int j = 0; j < i; ++j) {
            double in_line = 0;
            for (int axis : {kX, kY}) {
                const double unseen =
                    std::max(1 - 1.0 * plan.samples[axis] / plan.elements[axis], 0.0);
                in_line += unseen * likeness(heard[kX + kY - axis], i, j) *
                           (1 - likeness(along[axis], i, j));
            }
            const double shared =
                likeness(band, i, j) * likeness(along[kReceive], i, j) * likeness(mixtures, i, j);
            total += shared * in_line * (fit::power_of(gain, i) + fit::power_of(gain, j));
        }
    }
    return total / power;
}

}  // namespace gr::rice
