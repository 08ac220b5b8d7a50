// What a fit says of itself. python/rice/estimation/posterior/trust.py gives the reasons.
#pragma once

#include "model.h"

namespace gr::rice {

template <class R>
class Quality {
public:
    R misfit{};
    R twin_marks{};      // Not 0 when the paths look like a distorted arrival.
    Matrix<R> variance;  // Of each angle, [axis, path], per unit of noise variance.

    explicit Quality(const Plan& plan) : plan_(plan) {}

    // `model` is placed at `paths`, with its atoms factored.
    void measure(Model<R>& model, const Paths<R>& paths) {
        count_ = paths.count();
        model.subtract(paths, residual_);
        misfit = energy(residual_.col(0), plan_.frame_size());
        twin_marks = R{};
        for (const auto& [likeness, count] : plan_.suspect_twins) {
            twin_marks += twinned(model, paths, likeness, count);
        }
        measure_variances(model, paths);
    }

private:
    // 1 when `count` paths leave much like a stronger one but arrive from elsewhere, else 0.
    R twinned(const Model<R>& model, const Paths<R>& paths, double likeness, double count) const {
        auto beam_gain = [&](int k) { return model.transmit_gram(k, k).re; };
        auto power = [&](int k) { return norm(paths.gain(k)) * beam_gain(k); };
        const double full = 1.0 * plan_.samples[0] * plan_.samples[0];
        R total = all_lanes<R>(kTiny);
        for (int k = 0; k < count_; ++k) total += power(k);
        R twins{}, twin_share{};
        for (int k = 0; k < count_; ++k) {
            R apart{};
            for (int l = 0; l < count_; ++l) {
                const R alike =
                    norm(model.transmit_gram(k, l)) - likeness * beam_gain(k) * beam_gain(l);
                const R elsewhere = 1 - norm(model.receive_gram(k, l)) * (1 / full);
                apart = ((alike > 0) & (power(l) > power(k))) ? larger(apart, elsewhere) : apart;
            }
            const R share = apart * power(k) / total;
            twin_share += share;
            twins += share > 0.01 ? all_lanes<R>(1) : R{};
        }
        return ((twins >= count) & (twin_share > 0.1)) ? all_lanes<R>(1) : R{};
    }

    // Half the diagonal of the inverse of the information.
    void measure_variances(Model<R>& model, const Paths<R>& paths) {
        const int size = 3 * count_;
        model.inform(paths);
        ldl(model.information);
        variance.resize(3, count_);
        for (int j = 0; j < size; ++j) {
            column_.zero(size, 1);
            column_(j) = all_lanes<R>(1);
            ldl_forward(model.information, column_.col(0), j);
            R sum{};
            for (int i = j; i < size; ++i) sum += column_(i) * column_(i) * model.information(i, i);
            variance(j) = 0.5 * sum;
        }
    }

    const Plan& plan_;
    int count_ = 0;
    CMatrix<R> residual_;
    Matrix<R> column_;
};

}  // namespace gr::rice
