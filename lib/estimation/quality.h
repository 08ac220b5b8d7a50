// How far to believe a fit. python/rice/estimation/quality.py gives the reason for each test.
#pragma once

#include "factorise.h"
#include "model.h"

namespace gr::rice {

template <class R>
class Quality {
public:
    R misfit{};
    Matrix<R> variance;  // Of each angle, [axis, path], per unit of noise variance.

    explicit Quality(const Plan& plan) : plan_(plan) {}

    // `model` is placed at `paths`, with its atoms factored.
    void measure(const CMatrix<R>& frame, Model<R>& model, const Paths<R>& paths) {
        count_ = paths.count();
        model.subtract(paths, residual_);
        misfit = energy(residual_.col(0), plan_.frame_size());
        measure_structure(frame);
        twinned_ = twinned(model, paths, 0.98, 2);
        if (plan_.beams >= 6) twinned_ += twinned(model, paths, 0.5, 3);
        measure_variances(model, paths);
    }

    bool trusted(const Factoriser<R>& factoriser, double noise_var, int l) const {
        const double spare = spare_values(plan_, count_), left = lane(misfit, l) + kTiny;
        if (noise_var < 0) {
            noise_var = factoriser.tail_size(count_) ? factoriser.tail_variance(count_, l) : 1;
        }
        const double chance = plan_.first_path_cost + (count_ - 1) * plan_.chance_cost;
        const bool clear = left < 0.03 && 2 * chance * noise_var < 1;
        const bool above_noise = clear || -spare * std::log(left) > chance;
        const bool explained = left < 0.03 + noise_var * (spare + 3 * std::sqrt(spare));
        const bool structured =
            plan_.beams < 4 || 2 * plan_.beams * std::log(lane(volume_ratio_, l)) > chance;
        return above_noise && explained && structured && lane(twinned_, l) == 0;
    }

private:
    // sqrt(det(Y Y^H) / det(E E^H)), with both held away from singular.
    void measure_structure(const CMatrix<R>& frame) {
        const int antennas = frame.cols();
        for (int which = 0; which < 2; ++which) {
            const CMatrix<R>& source = which ? residual_ : frame;
            CMatrix<R>& gram = grams_[which];
            gram.resize(antennas, antennas);
            for (int j = 0; j < antennas; ++j) {
                for (int i = 0; i <= j; ++i)
                    gram(i, j) = dot(source.col(i), source.col(j), frame.rows());
                gram(j, j).re += 1e-3 * misfit + 1e-13;
            }
            cholesky(gram);
        }
        volume_ratio_ = all_lanes<R>(1);
        for (int j = 0; j < antennas; ++j) volume_ratio_ *= grams_[1](j, j).re / grams_[0](j, j).re;
    }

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
                apart = (alike > 0) & (power(l) > power(k)) ? larger(apart, elsewhere) : apart;
            }
            const R share = apart * power(k) / total;
            twin_share += share;
            twins += share > 0.01 ? all_lanes<R>(1) : R{};
        }
        return (twins >= count) & (twin_share > 0.1) ? all_lanes<R>(1) : R{};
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
    R volume_ratio_{}, twinned_{};
    CMatrix<R> residual_, grams_[2];
    Matrix<R> column_;
};

}  // namespace gr::rice
