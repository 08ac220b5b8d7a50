#include "one_look.h"

#include "linalg/products.h"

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

Errors Posterior::run(const CMatrix<double>& frame, double noise_var, const Paths<double>& paths,
                      const CMatrix<double>& gains) {
    evidence_.begin(frame, noise_var, paths, gains.col(0));
    double margin = 1;
    std::vector<Hypothesis>& all = hypotheses(paths.count(), margin);
    const int size = plan_.channel_size();
    const int limit = noise_var < 0 ? plan_.prior.most_without_noise : plan_.prior.most_hypotheses;
    const int most = std::min<int>(limit, all.size());
    std::partial_sort(all.begin(), all.begin() + most, all.end(), is_likelier);
    channel.zero(size, 1);
    if (most == 0) return {};

    find_slopes();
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
        return weights_[h] *
               std::exp(noise_var < 0 ? -plan_.prior.unknown_noise_penalty * share : 0);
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

void Posterior::find_slopes() {
    const CMatrix<double>* factors = evidence_.factors;
    slopes_.resize(plan_.channel_size(), factors->cols());
    for (int j = 0; j < slopes_.cols(); ++j) {
        for_outer({factors, factors + 1, factors + 2}, j,
                  [out = slopes_.col(j)](int i, Scalar value) { out[i] = value; });
    }
    overlaps_ = inner(factors[0], factors[0], true);
    for (int axis : {1, 2}) {
        const CMatrix<double> along = inner(factors[axis], factors[axis], true);
        for (int i = 0; i < along.rows() * along.cols(); ++i)
            overlaps_(i) = overlaps_(i) * along(i);
    }
}

double Posterior::moments(const Hypothesis& hypothesis, Scalar* mean) {
    const double strength = hypothesis.strength;
    const int used = plan_.parameters * hypothesis.count;
    evidence_.choose_basis(plan_.prior.shapes[hypothesis.shape]);
    evidence_.factorise(all_lanes<Pack>(strength), 1);
    find_parameters(used);
    find_mean(strength, used, mean);
    const double variance = remainder_variance(strength) + parameter_variance(strength, used);
    const double spare = spare_values(plan_, std::max(hypothesis.count - 1, 0));
    return hypothesis.noise_var * variance * std::pow(plan_.frame_size() / spare, 2);
}

void Posterior::find_parameters(int used) {
    const Matrix<Pack>& normal = evidence_.normal;
    // The transposed inverse of L. Each column is a mixture whose error is independent of the
    // others'.
    inverse_.zero(used, used);
    parameters_.zero(used, 1);
    covariance_.zero(used, used);
    for (int i = 0; i < used; ++i) {
        double* mixture = inverse_.col(i);
        mixture[i] = 1;
        for (int k = 0; k < i; ++k) {
            const double share = normal(i, k)[0];
            for (int j = 0; j <= k; ++j) mixture[j] -= share * inverse_(j, k);
        }
        for (int j = 0; j <= i; ++j) {
            parameters_(j).re += mixture[j] * normal(normal.rows() - 1, i)[0];
            const double spread = 0.5 * normal(i, i)[0] * mixture[j];
            for (int k = j; k <= i; ++k) covariance_(k, j) += spread * mixture[k];
        }
    }
}

// What the parameters make of the channel, and the linear estimate from what they leave.
void Posterior::find_mean(double strength, int used, Scalar* mean) {
    const CMatrix<double>& columns = evidence_.columns;
    combine(slopes_.col(0), slopes_.rows(), used, parameters_.col(0), 1, mean);
    if (strength == 0) return;
    remainder_.resize(columns.rows(), 1);
    combine(columns.col(0), columns.rows(), used, parameters_.col(0), 1, remainder_.col(0));
    for (int i = 0; i < columns.rows(); ++i) {
        const Scalar left = columns(i, columns.cols() - 1) - remainder_(i);
        remainder_(i) = left * (strength * evidence_.weights(i)[0]);
    }
    along_axes(evidence_.cross, remainder_, scratch_);
    add_scaled(mean, Scalar::one(), remainder_.col(0), slopes_.rows());
}

double Posterior::remainder_variance(double strength) {
    for (int axis = 0; axis < 3; ++axis) {
        const CMatrix<double>& cross = *evidence_.cross[axis];
        seen_[axis].resize(cross.cols(), 1);
        for (int i = 0; i < cross.cols(); ++i) {
            seen_[axis](i) = {energy(cross.col(i), cross.rows()), 0};
        }
    }
    double unseen = evidence_.power;
    for_outer({seen_, seen_ + 1, seen_ + 2}, 0,
              [&](int i, Scalar seen) { unseen -= strength * evidence_.weights(i)[0] * seen.re; });
    return std::max(strength * unseen, 0.0);
}

// A parameter's error moves the channel by its slope s, less C t: the remainder gives back the part
// t that it had taken of it. So two errors overlap by s^H s - 2 t^H (C^H s) + t^H (C^H C) t.
double Posterior::parameter_variance(double strength, int used) {
    double variance = 0;
    auto add = [&](int i, int j, double overlap) {
        variance += (i == j ? 1 : 2) * covariance_(i, j) * overlap;
    };
    for (int j = 0; j < used; ++j) {
        for (int i = j; i < used; ++i) add(i, j, overlaps_(i, j).re);
    }
    if (strength == 0 || used == 0) return std::max(variance, 0.0);
    const int size = plan_.frame_size();
    taken_.resize(size, used);
    for (int j = 0; j < used; ++j) {
        for (int i = 0; i < size; ++i) {
            taken_(i, j) = evidence_.columns(i, j) * (strength * evidence_.weights(i)[0]);
        }
    }
    CMatrix<double> squares[3], jacobian[3];
    for (int axis = 0; axis < 3; ++axis) {
        squares[axis] = inner(*evidence_.cross[axis], *evidence_.cross[axis], true);
        jacobian[axis] = inner(*evidence_.cross[axis], evidence_.factors[axis]);
    }
    returned_ = taken_;
    along_axes({squares, squares + 1, squares + 2}, returned_, scratch_);
    for (int j = 0; j < used; ++j) {
        for_outer({jacobian, jacobian + 1, jacobian + 2}, j,
                  [out = returned_.col(j)](int i, Scalar slope) { out[i] = out[i] - slope * 2; });
    }
    // Only the symmetric part of these products counts, so each triangle gives half.
    Matrix<double> products(used, used);
    for (const auto& [a, b] : {std::pair(&taken_, &returned_), std::pair(&returned_, &taken_)}) {
        lower_real_inner(*a, *b, [&](int i, int j, double sum) { products(i, j) = sum; });
        for (int j = 0; j < used; ++j) {
            for (int i = j; i < used; ++i) add(i, j, products(i, j) / 2);
        }
    }
    return std::max(variance, 0.0);
}

}  // namespace gr::rice
