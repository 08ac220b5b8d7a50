#include "search.h"

namespace gr::rice::fit {
namespace {

constexpr int kTrialSteps = 3, kMotionSteps = 4, kLastPrunings = 3;
constexpr int kMostPeaks = 12, kLooksPerPeak = 4;
constexpr double kTolerance = 0.5, kPathTolerance = 0.08, kGridLoss = 0.66, kMiddling = 10,
                 kSafeWorth = 15;
constexpr int kFewPaths = 8, kSettlingSteps = 24;
constexpr double kSuspectNoise = 1.05, kFaintShare = 0.01;
constexpr double kPathPenalty = 1.5, kMotionPenalty = 4, kDopplerPenalty = 2, kPhasePenalty = 2;

}  // namespace

CMatrix<double> Search::inverse(const Fit& fit) const {
    CMatrix<double> factor = fit.gram, out(fit.size(), fit.size());
    for (int k = 0; k < fit.size(); ++k)
        factor(k, k) = {factor(k, k).re * (1 + 1e-13) + model.ridge(fit), 0};
    cholesky(factor);
    for (int k = 0; k < fit.size(); ++k) {
        out(k, k) = Scalar::one();
        forward_solve(factor, out.col(k));
        back_solve(factor, out.col(k));
    }
    return out;
}

Peaks& Search::peaks() { return peaks_ ? *peaks_ : peaks_.emplace(window_); }

double Search::noise_var(const Fit& fit) const {
    const double phases = (window_.frames - 1) * (window_.width > 1 ? 2 : 1);
    return window_.noise_var(fit.misfit,
                             ((plan_.parameters + fit.moving) * fit.size() + phases) / 2);
}

double Search::cost(const Fit& fit) const {
    double total =
        window_.cost(fit.misfit) + plan_.rows() * window_.volume(fit.strength) - fit.unevenness;
    const double noise_var = window_.noise_var(fit.misfit, 0);
    // A path's parameters must be stated the more finely, the further it stands out.
    for (int k = 0; k < fit.size(); ++k) {
        const double height = std::abs(fit.gram(k, k).re) * power_of(fit.gain, k) / noise_var;
        total += plan_.parameters / 2.0 * std::log1p(height) + plan_.direction_cost + kPathPenalty -
                 std::log(k + 1);
    }
    return total + fit.moving * (kMotionPenalty + kDopplerPenalty * fit.size());
}

// Fits the gains again under the floor that the fit leaves.
void Search::learn_floor(Fit& fit) {
    fit.unevenness = 0;
    if (!window_.modes.count) return;
    if (!fit.strength && fit.noise_var < kSuspectNoise * window_.stated_noise) return;
    const double before = fit.strength;
    model.find_floor(fit);
    if (fit.strength != before) descend(fit, 0);
}

// Levenberg-Marquardt. It leaves the model at the fit, with the normal equations of its last step.
void Search::descend(Fit& fit, int steps) {
    // The ridge follows the noise, so misfits can be compared only while that is held.
    for (int pass = 0; pass < 3; ++pass) {
        model.evaluate(fit);
        if (noise_var(fit) > fit.noise_var / 4 || pass == 2) break;
        fit.noise_var = noise_var(fit);
    }
    double damping = 1e-4, aligned = 0;
    bool moved = true, is_subtracted = false;
    for (int step = 0; step < steps && fit.size(); ++step) {
        if (moved && effort_.aligns && window_.frames > 1) {
            const double before = fit.misfit;
            model.align(fit);
            aligned = before - fit.misfit;
        }
        if (moved) {
            model.subtract(fit);
            model.linearise(fit);
            is_subtracted = true;
        }
        Fit trial = fit;
        if (!(propose(trial, damping) + aligned >
              (kTolerance + kPathTolerance * fit.size()) * noise_var(fit)))
            break;
        if (noise_var(fit) < fit.noise_var / 4) trial.noise_var = noise_var(fit);
        model.evaluate(trial);
        is_subtracted = false;
        moved = trial.misfit < fit.misfit;
        if (moved) fit = std::move(trial);
        damping = moved ? damping / 5 : std::max(10 * damping, 0.05);
    }
    if (!moved) model.evaluate(fit);
    if (!is_subtracted) model.subtract(fit);
    is_linearised_ = steps > 0;
    fit.noise_var = noise_var(fit);
}

// Takes one damped step, and returns the fall in misfit that it promises.
double Search::propose(Fit& fit, double damping) const {
    Matrix<double> system = model.information;
    for (int i = 0; i < system.cols(); ++i) system(i, i) *= 1 + damping;
    ldl(system);
    std::vector<double> change = model.gradient;
    ldl_solve(system, change.data());
    double promise = 0;
    for (int i = 0; i < system.cols(); ++i) {
        promise += change[i] * model.gradient[i];
        // The arc tangent leaves small steps alone and bounds wild ones.
        fit.omegas[i % fit.size()][model.axes[i / fit.size()]] += std::atan(change[i]);
    }
    return promise;
}

Bound Search::bound(const Fit& fit) {
    if (!fit.size()) return {};
    if (!is_linearised_) model.linearise(fit);
    return model.bound(fit.noise_var);
}

// How many nats the misfit would grow if each path were dropped and the others refitted.
std::vector<double> Search::worth(const Fit& fit) const {
    const CMatrix<double> inverse = this->inverse(fit);
    std::vector<double> nats(fit.size());
    for (int k = 0; k < fit.size(); ++k) {
        nats[k] = power_of(fit.gain, k) / inverse(k, k).re / fit.noise_var;
    }
    return nats;
}

double Search::least_worth(const Fit& fit) {
    const std::vector<double> nats = worth(fit);
    const int middling = std::count_if(nats.begin(), nats.end(), [&](double each) {
        return each > plan_.path_cost && each < kMiddling * plan_.path_cost;
    });
    return (middling > 1 ? plan_.weak_path_cost : plan_.path_cost) +
           (fit.moving ? std::log(window_.frames) : 0);
}

// Drops the weakest path again and again. True if any went; the fit must then be evaluated anew.
bool Search::prune(Fit& fit, double least, int most) {
    CMatrix<double> inverse = this->inverse(fit), gain = fit.gain;
    std::vector<int> kept(fit.size());
    for (int k = 0; k < fit.size(); ++k) kept[k] = k;
    auto loss = [&](int k) { return power_of(gain, k) / std::abs(inverse(k, k).re); };
    while (static_cast<int>(kept.size()) > effort_.exactly) {
        const auto weakest = std::min_element(kept.begin(), kept.end(),
                                              [&](int a, int b) { return loss(a) < loss(b); });
        const int gone = *weakest;
        // A lone path must stand out of noise alone, and has the frames' phases to itself.
        const double needed =
            kept.size() > 1
                ? least * fit.noise_var
                : (plan_.first_path_cost + kPhasePenalty * (window_.frames - 1)) * fit.noise_var;
        if (loss(gone) >= needed && static_cast<int>(kept.size()) <= most) break;
        kept.erase(weakest);
        for (const int i : kept) {
            const Scalar share = inverse(i, gone) * (1 / inverse(gone, gone).re);
            for (int layer = 0; layer < gain.cols(); ++layer)
                gain(i, layer).add(-share, gain(gone, layer));
            for (const int j : kept) inverse(i, j).add(-share, inverse(gone, j));
        }
    }
    if (static_cast<int>(kept.size()) == fit.size()) return false;
    for (std::size_t i = 0; i < kept.size(); ++i) fit.omegas[i] = fit.omegas[kept[i]];
    fit.omegas.resize(kept.size());
    return true;
}

// One round. False when another is not worth trying.
bool Search::grow(Fit& fit) {
    const bool forced = fit.size() < effort_.exactly;
    const double least = least_worth(fit);
    const double height = forced ? -1 : kGridLoss * least * fit.noise_var;
    const std::vector<Peak> found = peaks().find(model.whitened(fit), fit, height);
    if (found.empty()) return false;
    const int batch =
        std::clamp((plan_.hopping ? window_.looks : window_.width) / kLooksPerPeak, 1, kMostPeaks);
    Fit trial = fit;
    for (int i = 0; i < std::min<int>(found.size(), batch); ++i)
        trial.omegas.push_back(found[i].omegas);
    descend(trial, kTrialSteps);
    learn_floor(trial);
    if (prune(trial, least, effort_.most)) {
        descend(trial, 0);
        learn_floor(trial);
    }
    const int added = trial.size() - fit.size();
    const double gained = cost(fit) - cost(trial);
    // Across a band, a false path does as little harm as a lost one. Elsewhere it displaces a
    // floor.
    const bool is_welcome = forced || !fit.size() || window_.width > 1;
    if (gained <= 0 && !(added > 0 && is_welcome)) {
        descend(fit, 0);
        return false;
    }
    fit = std::move(trial);
    return added > 0 || gained > least;
}

// Tries the fit without its weakest path. A floor may explain that as well, or on a band the other
// paths once they have moved.
bool Search::shrink(Fit& fit) {
    const bool is_band = window_.width > 1;
    if (fit.size() <= std::max(effort_.exactly, 1) || (is_band && fit.size() > kFewPaths))
        return false;
    const std::vector<double> nats = worth(fit);
    const auto [weakest, strongest] = std::minmax_element(nats.begin(), nats.end());
    if (*weakest > (is_band ? kFaintShare * *strongest : kSafeWorth)) return false;
    Fit trial = fit;
    trial.omegas.erase(trial.omegas.begin() + (weakest - nats.begin()));
    descend(trial, is_band ? kSettlingSteps : 2);
    learn_floor(trial);
    return keep_if(is_band ? trial.misfit - fit.misfit < least_worth(fit) * fit.noise_var
                           : cost(trial) < cost(fit),
                   fit, trial);
}

bool Search::keep_if(bool is_better, Fit& fit, Fit& trial) {
    if (is_better) fit = std::move(trial);
    if (!is_better) descend(fit, 0);
    return is_better;
}

void Search::test_motion(Fit& fit) {
    Fit trial = fit;
    trial.moving = !fit.moving;
    for (auto& omegas : trial.omegas) omegas[kTime] = 0;
    descend(trial, trial.moving ? kMotionSteps : 1);
    learn_floor(trial);
    keep_if(cost(trial) < cost(fit), fit, trial);
}

// A phase and a timing that all frames share belong to the paths, and a Doppler shift that all
// paths share to the frames. The newest frame gets none, and the strongest path stands still.
void Search::settle(Fit& fit) const {
    int strongest = 0;
    for (int k = 1; k < fit.size(); ++k) {
        if (power_of(fit.gain, k) > power_of(fit.gain, strongest)) strongest = k;
    }
    const double shared =
        fit.size() && effort_.aligns && !fit.strength ? fit.omegas[strongest][kTime] : 0;
    const std::array<double, 2> newest = fit.phases.back();
    for (auto& omegas : fit.omegas) {
        omegas[kTime] -= shared;
        omegas[kBand] -= newest[1];
    }
    for (int t = 0; t < window_.frames; ++t) {
        fit.phases[t] = {fit.phases[t][0] - newest[0] + shared * window_.times[t],
                         fit.phases[t][1] - newest[1]};
    }
}

void Search::run(Fit& fit) {
    if (effort_.rounds && window_.modes.count) {
        descend(fit, 0);
        learn_floor(fit);
    }
    descend(fit, effort_.steps);
    if (effort_.rounds) learn_floor(fit);
    if (effort_.tests_motion && window_.frames > 1 && fit.size() > 1) test_motion(fit);
    if (effort_.rounds) {
        for (int round = 0; round < effort_.rounds && fit.size() < effort_.most && grow(fit);)
            ++round;
        descend(fit, effort_.steps);
        learn_floor(fit);
        for (int pass = 0; pass < kLastPrunings && prune(fit, least_worth(fit), effort_.most);
             ++pass) {
            descend(fit, effort_.steps);
            learn_floor(fit);
        }
        for (int pass = 0; pass < (window_.width > 1 ? kFewPaths : kLastPrunings) && shrink(fit);)
            ++pass;
    }
    settle(fit);
    model.evaluate(fit);
    model.subtract(fit);
}

}  // namespace gr::rice::fit
