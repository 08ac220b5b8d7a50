#include "posterior.h"

namespace gr::rice {
namespace {

bool is_likelier(const Hypothesis& a, const Hypothesis& b) { return a.cost < b.cost; }

}  // namespace

std::vector<Hypothesis>& Posterior::hypotheses(int count, double& margin) {
    const Prior& prior = plan_.prior;
    if (prior.probes.empty() || count == 0) return evidence_.weigh(prior.shapes);
    std::vector<Hypothesis>& probed = evidence_.weigh(prior.probes, prior.probed_strengths);
    if (probed.size() < 2) return evidence_.weigh(prior.shapes);
    std::partial_sort(probed.begin(), probed.begin() + 2, probed.end(), is_likelier);
    const double lead = probed[1].cost - probed[0].cost;
    if (probed[0].strength > 0 || probed[0].count < count || !(lead > prior.clear_lead)) {
        return evidence_.weigh(prior.shapes);
    }
    margin = std::exp(prior.lead_margin * std::max(prior.usual_lead - lead, 0.0));
    probed.resize(1);
    return probed;
}

Errors Posterior::run(const CMatrix<double>& frame, double noise_var, const Paths<double>& paths) {
    evidence_.begin(frame, noise_var, paths);
    double margin = 1;
    std::vector<Hypothesis>& all = hypotheses(paths.count(), margin);
    const int size = plan_.channel_size();
    const int limit = noise_var < 0 ? plan_.prior.most_without_noise : plan_.prior.most_hypotheses;
    const int most = std::min<int>(limit, all.size());
    std::partial_sort(all.begin(), all.begin() + most, all.end(), is_likelier);
    channel.zero(size, 1);
    if (most == 0) return {};

    const CMatrix<double>* factors = evidence_.factors;
    slopes_.resize(size, factors->cols());
    for (int j = 0; j < slopes_.cols(); ++j) {
        for_outer({factors, factors + 1, factors + 2}, j,
                  [&](int i, Scalar value) { slopes_(i, j) = value; });
    }
    weights_.clear();
    variances_.clear();
    means_.resize(size, most);
    double total = 0;
    for (int h = 0; h < most; ++h) {
        const double weight = std::exp(all[0].cost - all[h].cost);
        if (weight < plan_.prior.least_weight) break;
        weights_.push_back(weight);
        variances_.push_back(moments(all[h], means_.col(h)));
        total += weight;
    }
    const int used = weights_.size();
    auto leaning = [&](int h) {
        const double share = std::min(plan_.frame_size() * all[h].noise_var, 1.0);
        return weights_[h] * std::exp(noise_var < 0 ? -plan_.prior.unknown_noise_price * share : 0);
    };
    double leaning_total = 0;
    for (int h = 0; h < used; ++h) leaning_total += leaning(h);
    for (int h = 0; h < used; ++h) {
        add_scaled(channel.col(0), Scalar{leaning(h) / leaning_total, 0}, means_.col(h), size);
    }
    auto distance = [&](const Scalar* other) {
        double sum = 0;
        for (int i = 0; i < size; ++i) sum += norm(channel(i) - other[i]);
        return sum;
    };
    const Hypothesis& neutral =
        *std::min_element(all.begin(), all.end(), [&](const auto& a, const auto& b) {
            const auto& shapes = plan_.prior.shapes;
            return std::pair(!shapes[a.shape].neutral, a.cost) <
                   std::pair(!shapes[b.shape].neutral, b.cost);
        });
    evidence_.choose_basis(plan_.prior.shapes[neutral.shape]);
    const double misplaced = lookalikes_.variance(evidence_, neutral);
    double variance = plan_.unseen * misplaced + kTiny;
    for (int h = 0; h < used; ++h) {
        variance += margin * weights_[h] / total * (variances_[h] + distance(means_.col(h)));
    }
    const double power = energy(channel.col(0), size) + variance;
    const double gap = distance(evidence_.paths_channel.col(0)) + (1 - plan_.unseen) * misplaced;
    return {variance / power, (variance + gap) / power};
}

double Posterior::moments(const Hypothesis& hypothesis, Scalar* mean) {
    evidence_.choose_basis(plan_.prior.shapes[hypothesis.shape]);
    evidence_.factorise(all_lanes<Pack>(hypothesis.strength));
    double variance = remainder_moments(hypothesis.strength, mean);
    variance += add_path_moments(hypothesis.strength, plan_.parameters * hypothesis.count, mean);
    const double spare = spare_values(plan_, std::max(hypothesis.count - 1, 0));
    return hypothesis.noise_var * variance * std::pow(plan_.frame_size() / spare, 2);
}

double Posterior::remainder_moments(double strength, Scalar* mean) {
    const double* frame = evidence_.columns.col(evidence_.columns.cols() - 1);
    remainder_.resize(plan_.frame_size(), 1);
    for (int i = 0; i < plan_.frame_size(); ++i) {
        remainder_(i) =
            Scalar{frame[2 * i], frame[2 * i + 1]} * (strength * evidence_.weights(i)[0]);
    }
    along_axes(evidence_.cross, remainder_, scratch_);
    std::copy_n(remainder_.col(0), plan_.channel_size(), mean);

    for (int axis = 0; axis < 3; ++axis) {
        const CMatrix<double>& cross = *evidence_.cross[axis];
        seen_[axis].resize(cross.cols(), 1);
        for (int i = 0; i < cross.cols(); ++i)
            seen_[axis](i) = {energy(cross.col(i), cross.rows()), 0};
    }
    double unseen = evidence_.power;
    for_outer({seen_, seen_ + 1, seen_ + 2}, 0,
              [&](int i, Scalar seen) { unseen -= strength * evidence_.weights(i)[0] * seen.re; });
    return std::max(strength * unseen, 0.0);
}

double Posterior::add_path_moments(double strength, int used, Scalar* mean) {
    const Matrix<Pack>& normal = evidence_.normal;
    // The inverse of L, whose diagonal is 1. Its rows make the parameters' errors independent.
    inverse_.zero(used, used);
    for (int j = 0; j < used; ++j) {
        inverse_(j, j) = 1;
        for (int k = j; k < used; ++k) {
            for (int i = k + 1; i < used; ++i) inverse_(i, j) -= normal(i, k)[0] * inverse_(k, j);
        }
    }
    double variance = 0;
    for (int first = 0; first < used; first += kLanes<Pack>) {
        const int end = std::min(first + kLanes<Pack>, used);
        find_errors(strength, first, end);
        Pack solved{}, spread{}, sum{};
        for (int j = first; j < end; ++j) {
            solved[j - first] = normal(normal.rows() - 1, j)[0];
            spread[j - first] = normal(j, j)[0];
        }
        for (int i = 0; i < plan_.channel_size(); ++i) {
            const Complex<Pack> step = errors_(i) * solved;
            for (int l = 0; l < kLanes<Pack>; ++l) mean[i] = mean[i] + lane(step, l);
            sum += norm(errors_(i));
        }
        for (int l = 0; l < kLanes<Pack>; ++l) variance += 0.5 * sum[l] * spread[l];
    }
    return variance;
}

// errors_ = what each independent parameter from `first` to `end` does to the channel.
void Posterior::find_errors(double strength, int first, int end) {
    const int size = plan_.frame_size();
    auto mixture = [&](int j) {
        Pack shares{};
        for (int i = first; i < end; ++i) shares[i - first] = inverse_(i, j);
        return shares;
    };
    errors_.zero(strength > 0 ? size : plan_.channel_size(), 1);
    if (strength > 0) {
        for (int j = 0; j < end; ++j) {
            const Pack shares = -strength * mixture(j);
            const double* slope = evidence_.columns.col(j);
            for (int i = 0; i < size; ++i) {
                errors_(i).re += shares * slope[2 * i];
                errors_(i).im += shares * slope[2 * i + 1];
            }
        }
        for (int i = 0; i < size; ++i) errors_(i) = errors_(i) * evidence_.weights(i);
        along_axes(evidence_.cross, errors_, packed_scratch_);
    }
    for (int j = 0; j < end; ++j) {
        const Pack shares = mixture(j);
        const Scalar* slope = slopes_.col(j);
        for (int i = 0; i < plan_.channel_size(); ++i) {
            errors_(i).re += shares * slope[i].re;
            errors_(i).im += shares * slope[i].im;
        }
    }
}

}  // namespace gr::rice
