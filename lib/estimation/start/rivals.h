// How far apart two fits' channels are. python/rice/estimation/start/rivals.py says what that is
// for.
#pragma once

#include "model.h"

namespace gr::rice {

// Re <H_a, H_b>
inline double channel_product(const Plan& plan, const Paths<double>& a, const Paths<double>& b) {
    double total = 0;
    for (int k = 0; k < a.count(); ++k) {
        for (int l = 0; l < b.count(); ++l) {
            Scalar product = conj(a.gain(k)) * b.gain(l);
            for (int axis = 0; axis < 3; ++axis) {
                const Scalar step = conj(a.steps(axis, k)) * b.steps(axis, l);
                Scalar sum;
                for (int m = 0; m < plan.elements[axis]; ++m) sum = sum * step + Scalar::one();
                product = product * (axis ? conj(sum) : sum);
            }
            total += product.re;
        }
    }
    return total;
}

// The NMSE to expect from a rival that costs `excess` more than the best fit.
inline double rival_error(const Plan& plan, const Paths<double>& best, const Paths<double>& rival,
                          double excess) {
    const double chance = (1 - std::tanh(excess / plan.prior.search_temper / 2)) / 2;
    if (!(chance > plan.prior.least_rival)) return 0;
    const double ours = channel_product(plan, best, best);
    const double apart =
        ours + channel_product(plan, rival, rival) - 2 * channel_product(plan, best, rival);
    return chance * apart / (ours + kTiny);
}

}  // namespace gr::rice
