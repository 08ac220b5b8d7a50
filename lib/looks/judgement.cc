// How strong the remainder and the noise are that a fit leaves.
#include "fit.h"

namespace gr::rice::looks {
namespace {

struct Noise {
    double cost, variance;
};

Noise noise_of(const Fit& fit, double misfit) {
    const Window& w = *fit.window;
    const double size = w.rows() * fit.directions();
    const double used = (w.parameters * fit.size + (w.frames() - 1) * w.levers()) / 2;
    auto believing = [&](double weight, double stated) {
        const double total = misfit + weight * stated;
        const double variance =
            std::max(total / (std::max(size - used, 0.5) + weight), w.noise_floor);
        const double cost = (size + weight) * std::log(variance) + total / variance;
        return Noise{cost - weight * (std::log(stated) + 1), variance};
    };
    const Noise seen = believing(0, 1);
    if (w.stated_noise < 0) return seen;
    const Noise stated = believing(w.noise_weight, w.stated_noise);
    const bool too_low =
        seen.cost + w.disbelief_price < stated.cost && seen.variance > w.stated_noise;
    return too_low ? Noise{seen.cost + w.disbelief_price, seen.variance} : stated;
}

// [strength, column]: the energy of the fit's columns once whitened.
Matrix<double> whitened_energies(const Fit& fit, const Matrix<double>& kept) {
    const Window& w = *fit.window;
    Matrix<double> energies(kept.rows(), fit.seen.rows.cols());
    for (int j = 0; j < energies.cols(); ++j) {
        double* sums = energies.col(j);
        double beside = energy(fit.seen.rows.col(j), w.rows());
        for (int mode = 0; mode < kept.cols(); ++mode) {
            double along = 0;
            for (int sub = 0; sub < w.width(); ++sub) {
                along += norm(fit.seen.modes(sub * kept.cols() + mode, j));
            }
            beside -= along;
            for (int s = 0; s < kept.rows(); ++s) sums[s] += kept(s, mode) * along;
        }
        for (int s = 0; s < kept.rows(); ++s) sums[s] += std::max(beside, 0.0);
    }
    return energies;
}

// The sum of the logs of values between 1e-18 and 1e18, with few calls of log.
template <class Value>
double sum_of_logs(int count, Value value) {
    double sum = 0;
    for (int first = 0; first < count; first += 16) {
        double product = 1;
        for (int i = first; i < std::min(first + 16, count); ++i) product *= value(i);
        sum += std::log(product);
    }
    return sum;
}

}  // namespace

Weighed Fit::weigh() const {
    const Window& w = *window;
    const int tried = w.strengths.size(), modes = w.variances.size(), rx = directions();
    Matrix<double> kept(tried, modes);
    for (int mode = 0; mode < modes; ++mode) {
        for (int s = 0; s < tried; ++s)
            kept(s, mode) = 1 / (1 + w.strengths[s] * w.variances[mode]);
    }
    const Matrix<double> energies = whitened_energies(*this, kept);

    // What each strength costs in one direction, beside the misfit.
    std::vector<double> prices(tried);
    double least = INFINITY, best_noise = 1;
    Weighed found{};
    for (int s = 0; s < tried; ++s) {
        double left = 0;
        for (int d = 0; d < rx; ++d) left += energies(s, size + d);
        const Noise noise = noise_of(*this, left);
        const double detail = sum_of_logs(size, [&](int k) {
            return 1 + energies(s, k) * energy(receive.col(k), rx) / noise.variance;
        });
        prices[s] = (w.strengths[s] > 0) * (w.remainder_price + std::log(w.width()));
        prices[s] -= w.width() * sum_of_logs(modes, [&](int mode) { return kept(s, mode); });
        prices[s] += w.parameters / 2 * detail / rx;
        if (const double cost = noise.cost + rx * prices[s]; cost < least) {
            least = cost;
            best_noise = noise.variance;
            found.strength = w.strengths[s];
        }
    }
    for (int d = 0; d < rx; ++d) {
        auto cost = [&](int s) { return energies(s, size + d) / best_noise + prices[s]; };
        int best = 0;
        for (int s = 1; s < tried; ++s) best = cost(s) < cost(best) ? s : best;
        found.strengths.push_back(w.strengths[best]);
        found.misfit += energies(best, size + d);
        found.cost += prices[best];
    }
    const Noise noise = noise_of(*this, found.misfit);
    found.cost += noise.cost;
    found.noise_var = noise.variance;
    return found;
}

}  // namespace gr::rice::looks
