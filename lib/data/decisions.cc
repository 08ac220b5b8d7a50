// python/rice/data/decisions.py explains these steps.
#include <gnuradio/rice/data.h>

#include <numeric>
#include <stdexcept>

#include "air/band.h"

namespace gr::rice {
namespace {

constexpr double kHit = 3.5, kMostWeight = 6, kLeastPower = 0.6, kSilenceNoise = 20,
                 kPhaseMargin = 2;
constexpr int kPhaseRounds = 3;

using Reals = std::vector<double>;
using Levels = int __attribute__((vector_size(sizeof(Run))));

// For `from` in rising order. It holds the ends beyond them.
double interpolated(double x, const Reals& from, const Reals& to) {
    const std::size_t last = std::upper_bound(from.begin(), from.end(), x) - from.begin();
    if (last == 0 || last == from.size()) return to[last - (last > 0)];
    return to[last - 1] +
           (to[last] - to[last - 1]) * (x - from[last - 1]) / (from[last] - from[last - 1]);
}

double quantile(Reals values, double share) {
    for (double& value : values) value = std::isnan(value) ? INFINITY : value;
    std::sort(values.begin(), values.end());
    const double place = share * (values.size() - 1), below = values[static_cast<int>(place)];
    return below +
           (values[static_cast<int>(std::ceil(place))] - below) * (place - std::floor(place));
}

class Refiner {
public:
    Refiner(const Decisions& given, Sample* values, float* ratios)
        : given_(given),
          rows_(given.rows),
          width_(given.sinr.size()),
          values_(values),
          ratios_(ratios),
          usual_(width_),
          weights_(width_),
          pulls_(rows_),
          means_(rows_) {
        for (int f = 0; f < width_; ++f) {
            usual_[f] = distance(1 / given.sinr[f]);
            weights_[f] = sample({1 / usual_[f], 1 / usual_[f]});
            weight_ += 1 / usual_[f];
        }
    }

    void turn() {
        const double chance = 0.5 / weight_;
        for (int round = 0;; ++round) {
            measure();
            Reals squares;
            for (double pull : pulls_) squares.push_back(4 * chance * pull * pull);
            const double scatter = quantile(squares, 0.5) / 0.45;
            if (round == kPhaseRounds || !(scatter > kPhaseMargin)) return;
            for (int r = 0; r < rows_; ++r) {
                const Sample factor = sample(phasor(-2 * chance * pulls_[r] * (1 - 1 / scatter)));
                scale(values_ + r * width_, factor, width_, values_ + r * width_);
            }
        }
    }

    // Puts the precisions in place of the ratios.
    void weigh() {
        const double level = std::max(quantile(means_, 0.25) * (1 + 0.7 / std::sqrt(width_)), 1.0);
        find_hits(level);
        const Reals curve = mean_ratios();
        const double common = interpolated(level, curve, given_.factors);
        std::vector<float> by_column(width_), sinr(given_.sinr.begin(), given_.sinr.end());
        for (int f = 0; f < width_; ++f) {
            if (!hit_columns_[f]) continue;
            double sum = 0;
            for (int r = 0; r < rows_; ++r) sum += hit_rows_[r] ? 0 : ratios_[r * width_ + f];
            const double noise =
                interpolated(sum / clean_ * usual_[f], given_.distances, given_.variances);
            by_column[f] = std::max(noise * sinr[f] - common, 0.0);
        }
        for (int r = 0; r < rows_; ++r) {
            const float by_row = hit_rows_[r] ? of_hit_row(r, curve, common) : common;
            for (int f = 0; f < width_; ++f)
                ratios_[r * width_ + f] = sinr[f] / (by_row + by_column[f]);
        }
    }

private:
    double distance(double variance) const {
        return interpolated(variance, given_.variances, given_.distances);
    }

    // Each value's squared distance over the usual one, and each symbol's pull on its phase.
    void measure() {
        const float step = 2 * std::sqrt(1.5f / ((1 << given_.bits) - 1)),
                    half = 1 << (given_.bits / 2 - 1);
        std::vector<Sample> misses(width_);
        auto other = given_.others.begin();
        for (int r = 0; r < rows_; ++r) {
            const Sample* row = values_ + r * width_;
            for (int f = 0, rest = width_; rest > 0; f += kRun, rest -= kRun) {
                const Run value = load(row + f, rest);
                Run level = value * (1 / step) + half;
                level = level > 0 ? level : Run{};
                level = level < 2 * half - 0.5f ? level : Run{} + (2 * half - 0.5f);
                level = __builtin_convertvector(__builtin_convertvector(level, Levels), Run);
                store(&misses[f], value - (level + (0.5f - half)) * step, rest);
            }
            for (; other != given_.others.end() && *other < (r + 1) * width_; ++other)
                misses[*other - r * width_] = 0;
            Product product;
            for (int f = 0, rest = width_; rest > 0; f += kRun, rest -= kRun) {
                const Run miss = load(&misses[f], rest);
                product.add(load(row + f, rest) - miss, miss * load(&weights_[f], rest));
            }
            pulls_[r] = product.total().im;
            float* ratios = ratios_ + r * width_;
            for (int f = 0; f < width_; ++f) {
                const float re = misses[f].real(), im = misses[f].imag();
                ratios[f] = (re * re + im * im) * weights_[f].real();
            }
            means_[r] = held_sum(ratios, INFINITY) / width_;
        }
    }

    double held_sum(const float* ratios, float most) const {
        constexpr int kStep = 16;
        float sums[kStep] = {};
        int f = 0;
        for (; f + kStep <= width_; f += kStep)
            for (int k = 0; k < kStep; ++k) sums[k] += ratios[f + k] < most ? ratios[f + k] : most;
        for (; f < width_; ++f) sums[0] += std::min(ratios[f], most);
        return std::accumulate(sums, sums + kStep, 0.0);
    }

    void find_hits(double level) {
        const float most = kMostWeight * level;
        std::vector<float> sums(width_);
        for (int r = 0; r < rows_; ++r) {
            const float* ratios = ratios_ + r * width_;
            hit_rows_.push_back(held_sum(ratios, most) / width_ >
                                level * (1 + kHit / std::sqrt(width_)));
            if (hit_rows_[r]) continue;
            for (int f = 0; f < width_; ++f) sums[f] += ratios[f] < most ? ratios[f] : most;
        }
        clean_ = std::max<int>(std::count(hit_rows_.begin(), hit_rows_.end(), false), 1);
        for (float sum : sums)
            hit_columns_.push_back(sum / clean_ > level * (1 + kHit / std::sqrt(clean_)));
    }

    Reals mean_ratios() const {
        Reals curve;
        for (double factor : given_.factors) {
            double sum = 0, count = 0;
            for (int f = 0; f < width_; f += width_ / 16 + 1, ++count)
                sum += distance(factor / given_.sinr[f]) / usual_[f];
            curve.push_back(sum / count);
        }
        return curve;
    }

    double of_hit_row(int r, const Reals& curve, double common) const {
        double sum = 0, count = 0, power = 0, sinr = 0;
        for (int f = 0; f < width_; ++f) {
            if (!hit_columns_[f]) sum += ratios_[r * width_ + f], ++count;
            power += norm(scalar(values_[r * width_ + f])) / usual_[f] / weight_;
            sinr += given_.sinr[f] / width_;
        }
        if (!count) return common;
        return interpolated(sum / count, curve, given_.factors) +
               std::max(kLeastPower - power, 0.0) * kSilenceNoise * sinr;
    }

    const Decisions& given_;
    const int rows_, width_;
    Sample* values_;
    float* ratios_;
    Reals usual_;
    std::vector<Sample> weights_;  // Each in both parts.
    Reals pulls_, means_;
    std::vector<bool> hit_rows_, hit_columns_;
    double weight_ = 0;
    int clean_ = 1;
};

}  // namespace

void refine(Decisions given, Sample* values, float* precisions) {
    std::sort(given.others.begin(), given.others.end());
    if (given.bits < 2 || given.bits > 8 || given.rows < 1 || given.sinr.empty() ||
        given.factors.empty() || given.variances.empty() ||
        given.variances.size() != given.distances.size() ||
        (!given.others.empty() && given.others[0] < 0))
        throw std::invalid_argument("these are not the values of a block");
    Refiner refiner(given, values, precisions);
    refiner.turn();
    refiner.weigh();
}

}  // namespace gr::rice
