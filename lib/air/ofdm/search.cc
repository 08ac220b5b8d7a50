// air/ofdm/search.py explains these steps.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "linalg/fft.h"
#include "symbols.h"

namespace gr::rice {
namespace {

constexpr int kBlock = 8;             // Samples from one place that is tried to the next.
constexpr double kQuickShare = 0.78;  // Of a match: what the quick look finds of it at the least.
constexpr double kAntennasAgree = 0.9, kHeaderLevel = 2.8, kLeastLevel = 0.1;
constexpr int kSync = 3, kHeader = 4, kShifts = 32, kTurns = 4;

// A quick look: how well any place matches the sync symbols, from 0 to 1. NaN for samples that are
// not finite, or too large or too small for single precision.
double best_share(const Samples& samples, int period) {
    const std::ptrdiff_t run = (period + kBlock / 2) / kBlock;
    const std::ptrdiff_t blocks = (samples.count - period) / kBlock, places = blocks - 2 * run;
    if (places <= 0) return 0;
    std::vector<float> matches(places);
    // Running sums over blocks: of the products one period apart, and of the power of both factors.
    std::vector<double> re(blocks + 1), im(blocks + 1), power(blocks + 1), all_power(blocks + 1);
    for (std::ptrdiff_t antenna = 0; antenna < samples.antennas; ++antenna) {
        const std::complex<float>* row = samples.row(antenna);
        Run sum{};
        for (std::ptrdiff_t n = 0; n < blocks * kBlock; n += kBlock) {
            Run part{};
            for (int i = 0; i < kBlock; i += kRun) part += load(row + n + i);
            sum += part;
        }
        const Run mean = summed(sum) / static_cast<float>(blocks * kBlock);
        for (std::ptrdiff_t block = 0; block < blocks; ++block) {
            Product product;
            Run both{};
            for (int i = 0; i < kBlock; i += kRun) {
                const std::complex<float>* at = row + block * kBlock + i;
                const Run early = load(at) - mean, late = load(at + period) - mean;
                product.add(early, late);
                both += early * early + late * late;
            }
            const Scalar total = product.total(), squares = sum_of(both);
            re[block + 1] = re[block] + total.re;
            im[block + 1] = im[block] + total.im;
            power[block + 1] = power[block] + squares.re + squares.im;
        }
        for (std::ptrdiff_t at = 0; at < places; ++at) {
            const double x = 2 * re[at + run] - re[at] - re[at + 2 * run];
            const double y = 2 * im[at + run] - im[at] - im[at + 2 * run];
            matches[at] += static_cast<float>(std::sqrt(x * x + y * y));
        }
        for (std::ptrdiff_t block = 0; block <= blocks; ++block) all_power[block] += power[block];
    }
    if (!(all_power[blocks] < 1e30 && all_power[blocks] > 1e-25)) return NAN;
    double best = 0;
    for (std::ptrdiff_t at = 0; at < places; ++at) {
        const double total = all_power[at + 2 * run] - all_power[at] + 1e-12 * all_power[blocks];
        if (2 * matches[at] > best * total) best = 2 * matches[at] / total;
    }
    return best;
}

class Finder {
public:
    Finder(const OfdmLayout& layout, const Samples& samples, int room)
        : layout_(layout),
          samples_(samples),
          period_(layout.symbols.period()),
          count_(std::min<std::ptrdiff_t>(samples.count, room + (kSync + 2) * period_)),
          products_(count_ - period_ + 1, samples.antennas),
          sizes_(count_ - 3 * period_ + 1) {
        std::vector<double> power(count_ + 1);
        for (int a = 0; a < samples.antennas; ++a) {
            const Sample* row = samples.row(a);
            dc_.push_back(mean_of(row, samples.count));
            for (int n = 0; n < count_; ++n) power[n + 1] += norm(at(a, n));
            for (int n = 0; n + period_ < count_; ++n)
                products_(n + 1, a) = products_(n, a) + at(a, n + period_) * conj(at(a, n));
            for (std::size_t n = 0; n < sizes_.size(); ++n)
                sizes_[n] += std::sqrt(norm(match(a, n)));
        }
        std::partial_sum(power.begin(), power.end(), power.begin());
        for (std::size_t n = 0; n < sizes_.size(); ++n) {
            const double both =
                power[n + 2 * period_] - power[n] + power[n + 3 * period_] - power[n + period_];
            shares_.push_back(2 * sizes_[n] / (both + 1e-9 * power[count_] + 1e-300));
        }
    }

    // The first place above the level that is the highest around it, or -1.
    int candidate(int from, int room, double level) const {
        const int count = shares_.size(), before = 5 * period_ / 4,
                  after = 5 * period_ / 2 - before;
        for (int place = from; place < std::min(period_ + room, count); ++place) {
            if (!(shares_[place] > level)) continue;
            const auto first = shares_.begin();
            const int highest = std::max_element(first + std::max(place - before, 0),
                                                 first + std::min(place + after, count)) -
                                first;
            if (shares_[highest] == shares_[place]) return place;
            place = highest > place ? highest - 1 : std::max(place, highest + before);
        }
        return -1;
    }

    OfdmPreamble read(int place, double last_offset) const {
        OfdmPreamble found{};
        const int first = place - period_ / 2;
        if (first + period_ > int(sizes_.size()) ||
            first + (kSync + kHeader + 1) * period_ > samples_.count)
            return found;
        found.start = start(first);
        Scalar turn;
        for (int a = 0; a < samples_.antennas; ++a) turn = turn + match(a, found.start);
        const double offset = angle(turn) / period_, step = 2 * M_PI / period_;
        found.offset = offset + step * std::nearbyint((last_offset - offset) / step);
        found.is_plain =
            std::sqrt(norm(turn)) > kAntennasAgree * sizes_[found.start] && header(found);
        return found;
    }

private:
    Scalar at(int a, int n) const { return scalar(samples_.row(a)[n]) - dc_[a]; }

    Scalar match(int a, int n) const {
        return products_(n + period_, a) * 2.0 - products_(n, a) - products_(n + 2 * period_, a);
    }

    // Each symbol's guard is repeated too, which sharpens the timing.
    int start(int first) const {
        const int guard = layout_.symbols.guard(), size = layout_.symbols.size;
        std::vector<Scalar> sums(period_ + guard + 1);
        for (int a = 0; a < samples_.antennas; ++a)
            for (int from = first; from < first + (kSync + kHeader) * period_; from += period_)
                for (int n = 0; n < period_ + guard - 1; ++n)
                    sums[n + 1].add(at(a, from + n + size), conj(at(a, from + n)));
        std::partial_sum(sums.begin(), sums.end(), sums.begin());
        std::vector<double> scores;
        for (int n = 0; n < period_; ++n)
            scores.push_back(std::sqrt(norm(sums[n + guard] - sums[n])) + sizes_[first + n]);
        return first + (std::max_element(scores.begin(), scores.end()) - scores.begin());
    }

    // Fills in its digits. False if it is not heard.
    bool header(OfdmPreamble& found) const {
        const int width = layout_.width;
        const Analyser::Window window{found.start + layout_.symbols.guard() / 2, {found.offset, 0}};
        Analyser analyser(layout_.symbols);
        std::vector<Sample> bins((kSync + kHeader) * width);
        // Subcarriers that lie kShifts apart are turned alike by every shift.
        CMatrix<double> folded(kShifts, kHeader);
        double of_column = 0, of_header[kHeader] = {};
        for (int a = 0; a < samples_.antennas; ++a) {
            analyser.spectra(samples_.row(a), samples_.count, sample(dc_[a]), window,
                             {0, 1, 2, 3, 4, 5, 6}, width, bins.data());
            for (int f = 0; f < width; ++f) {
                const Scalar column = scalar(bins[f] + bins[width + f] - bins[2 * width + f]) *
                                      conj(scalar(layout_.sync_wave[f]));
                of_column += norm(column);
                for (int k = 0; k < kHeader; ++k) {
                    const Scalar heard = scalar(bins[(kSync + k) * width + f]) *
                                         (layout_.header_wave[f].real() > 0 ? 1.0 : -1.0);
                    of_header[k] += norm(heard);
                    folded(offset_of(f, width) & (kShifts - 1), k).add(heard, conj(column));
                }
            }
        }
        double level = 0, before = 0;
        for (int k = 0; k < kHeader; ++k) {
            Scalar matches[kShifts];
            for (int i = 0; i < kShifts; ++i) matches[bit_reversed(i, kShifts)] = folded(i, k);
            inverse_fft(matches, 1, kShifts);
            const Scalar* best = std::max_element(
                matches, matches + kShifts, [](Scalar a, Scalar b) { return norm(a) < norm(b); });
            level += std::sqrt(norm(*best) / (of_column * of_header[k] + 1e-300)) / kHeader;
            found.shifts[k] = best - matches;
            found.turns[k] =
                std::lround((angle(*best) - before) * kTurns / (2 * M_PI)) & (kTurns - 1);
            before = angle(*best);
        }
        return level > std::max(kHeaderLevel / std::sqrt(width), kLeastLevel);
    }

    const OfdmLayout& layout_;
    const Samples& samples_;
    const int period_, count_;
    std::vector<Scalar> dc_;
    CMatrix<double> products_;  // Running sums, of samples one symbol apart.
    std::vector<double> sizes_, shares_;
};

}  // namespace

std::optional<OfdmPreamble> find_ofdm_preamble(const OfdmLayout& layout, const Samples& samples,
                                               int room, double level, bool only_plain,
                                               double last_offset) {
    check(layout);
    const int period = layout.symbols.period();
    if (room < 0 || samples.antennas < 1 || samples.count < (kSync + 1) * period)
        return OfdmPreamble{};
    Samples near = samples;
    near.count = std::min<std::ptrdiff_t>(samples.count, room + (kSync + 2) * period);
    const double best = best_share(near, period);
    if (best < kQuickShare * level) return {};
    // Zeros that stand in for what came before the stream have no DC.
    if (std::isnan(best) || (samples.row(0)[0] == 0.f && !only_plain) ||
        !std::isfinite(norm(mean_of(samples.row(0), samples.count))))
        return OfdmPreamble{};
    const Finder finder(layout, samples, room);
    for (int place = period; (place = finder.candidate(place, room, level)) >= 0; place += period) {
        const OfdmPreamble found = finder.read(place, last_offset);
        if (found.is_plain || !only_plain) return found;
    }
    return {};
}

}  // namespace gr::rice
