#include "lookalikes.h"

namespace gr::rice {

Lookalikes::Lookalikes(const Plan& plan) : plan_(plan) {
    for (int axis : {1, 2}) {
        const int elements = plan.elements[axis], samples = plan.samples[axis];
        const int cells = plan.prior.rival_cells * elements;
        steps_[axis].resize(cells, 1);
        grid_[axis].zero(samples, cells);
        for (int cell = 0; cell < cells; ++cell) {
            const double omega = 2 * M_PI * cell / cells;
            steps_[axis](cell) = phasor(omega);
            for (int m = 0; m < elements; ++m) {
                for (int n = 0; n < samples; ++n) {
                    grid_[axis](n, cell).add(scalar(plan.pilots[axis][m * samples + n]),
                                             phasor(-omega * m));
                }
            }
        }
    }
}

double Lookalikes::variance(const Evidence& evidence, const Hypothesis& hypothesis) {
    for (int axis = 0; axis < 3; ++axis) {
        multiply(*evidence.turns[axis], evidence.responses[axis], own_[axis]);
        if (axis) multiply(*evidence.turns[axis], grid_[axis], tried_[axis]);
    }
    residual_.resize(plan_.frame_size(), 1);
    std::copy_n(evidence.columns.col(evidence.columns.cols() - 1), plan_.frame_size(),
                residual_.col(0));
    auto add_path = [&](int path, Scalar gain) {
        for_outer({own_, own_ + 1, own_ + 2}, path,
                  [&](int i, Scalar value) { residual_(i).add(value, gain); });
    };
    for (int path = 0; path < hypothesis.count; ++path) add_path(path, -evidence.gain(path));

    double variance = 0;
    for (int path = 0; path < hypothesis.count; ++path) {
        add_path(path, evidence.gain(path));
        double odds = 0;
        for (int axis : {1, 2}) {
            if (plan_.elements[axis] > 1) odds += rival_odds(evidence, hypothesis, path, axis);
        }
        add_path(path, -evidence.gain(path));
        const double chance = odds / (1 + odds);
        if (chance > plan_.prior.least_rival) {
            variance +=
                2 * chance * norm(evidence.gain(path)) * plan_.channel_size() / plan_.layers;
        }
    }
    return variance;
}

double Lookalikes::rival_odds(const Evidence& evidence, const Hypothesis& hypothesis, int path,
                              int axis) {
    const int samples = plan_.samples[axis], cells = tried_[axis].cols();
    matched_.zero(samples, 1);
    spread_.assign(samples, 0);
    for (int m = 0, i = 0; m < plan_.samples[0]; ++m) {
        for (int y = 0; y < plan_.samples[2]; ++y) {
            for (int x = 0; x < plan_.samples[1]; ++x, ++i) {
                const Scalar others =
                    own_[0](m, path) * (axis == 1 ? own_[2](y, path) : own_[1](x, path));
                const double weight =
                    1 / (hypothesis.noise_var * (1 + hypothesis.strength * evidence.variances(i)));
                matched_(axis == 1 ? x : y).add(conj(others) * weight, residual_(i));
                spread_[axis == 1 ? x : y] += weight * norm(others);
            }
        }
    }
    auto score = [&](const Scalar* response) {
        double size = kTiny;
        for (int n = 0; n < samples; ++n) size += spread_[n] * norm(response[n]);
        return norm(dot(response, matched_.col(0), samples)) / size;
    };
    // With a cell of margin at either end, since the axis is a circle.
    scores_.resize(cells + 2);
    for (int cell = 0; cell < cells; ++cell) scores_[cell + 1] = score(tried_[axis].col(cell));
    scores_[0] = scores_[cells];
    scores_[cells + 1] = scores_[1];

    const double near = std::cos(M_PI / plan_.elements[axis]);
    auto for_peaks = [&](bool far, auto visit) {
        for (int cell = 0; cell < cells; ++cell) {
            const double before = scores_[cell], here = scores_[cell + 1],
                         after = scores_[cell + 2];
            if (!(here > before && here >= after)) continue;
            if (((steps_[axis](cell) * evidence.vectors[axis](1, path)).re < near) != far) continue;
            visit(here +
                  (after - before) * (after - before) / (8 * (2 * here - before - after) + kTiny));
        }
    };
    double best = score(own_[axis].col(path)), odds = 0;
    for_peaks(false, [&](double height) { best = std::max(best, height); });
    for_peaks(true, [&](double height) { odds += std::exp(std::min(height - best, 20.0)); });
    return odds;
}

}  // namespace gr::rice
