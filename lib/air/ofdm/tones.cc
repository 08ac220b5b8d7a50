#include "tones.h"

namespace gr::rice {
namespace {

// DC and the leak are one wave if there is no offset. This share of each one's energy parts them.
constexpr double kRidge = 1e-6;
constexpr double kSettled = 1e-3;  // Radians over the fitted samples: no further step pays.
constexpr int kCarriers = 2;
// A tone is sought in so many bins on either side of the fullest, on a grid so many times finer
// than the frame resolves.
constexpr int kNearBins = 2, kOversampling = 16;

// [columns, rows]: the least-squares weight of each column in each row.
CMatrix<double> weights_of(const std::vector<std::vector<Sample>>& columns,
                           const std::vector<std::vector<Sample>>& rows) {
    const int count = columns.size();
    const std::ptrdiff_t length = columns[0].size();
    CMatrix<double> gram(count, count), weights(count, rows.size());
    for (int j = 0; j < count; ++j) {
        for (int i = 0; i <= j; ++i)
            gram(i, j) = inner(columns[i].data(), columns[j].data(), length);
        gram(j, j).re += kRidge * (gram(j, j).re + 1);
    }
    cholesky(gram);
    for (int a = 0; a < weights.cols(); ++a) {
        for (int j = 0; j < count; ++j)
            weights(j, a) = inner(columns[j].data(), rows[a].data(), length);
        forward_solve(gram, weights.col(a));
        back_solve(gram, weights.col(a));
    }
    return weights;
}

// What a tone at `omega` from the frame's carrier explains of the bins around the `fullest`.
double tone_energy(const Numerology& symbols, const Leftover& left, int fullest, double omega) {
    const int size = symbols.size;
    std::vector<Scalar> matches(left.antennas);
    double visible = 1e-300;
    for (int near = fullest - kNearBins; near <= fullest + kNearBins; ++near) {
        // What the tone gives this bin: the Dirichlet kernel, turned on from symbol to symbol.
        const int bin = (near + size) % size;
        const double apart = omega - 2 * M_PI * (near - size / 2) / size + 1e-12;
        const Scalar turn =
            phasor((omega - left.drift.slope * (bin - size / 2)) * symbols.period());
        Scalar given =
            phasor(apart * (size - 1) / 2) * (std::sin(apart * size / 2) / std::sin(apart / 2));
        Scalar hidden;
        double of_waves = 1e-300;
        for (int symbol = 0; symbol < left.count; ++symbol, given = given * turn) {
            const std::ptrdiff_t at = std::ptrdiff_t{symbol} * size + bin;
            bool is_seen = false;
            for (int a = 0; a < left.antennas; ++a) {
                const Sample cell = left.spectra[std::ptrdiff_t{a} * left.count * size + at];
                matches[a].add(conj(given), scalar(cell));
                is_seen |= cell != 0.f;
            }
            visible += norm(given) * is_seen;
            hidden.add(conj(scalar(left.waves[at])), given * double(is_seen));
            of_waves += std::norm(left.waves[at]);
        }
        visible -= norm(hidden) / of_waves;
    }
    return energy(matches.data(), left.antennas) / visible;
}

}  // namespace

Tone strongest_tone(const Numerology& symbols, const Leftover& left) {
    const int size = symbols.size;
    std::vector<double> power(size);
    for (std::ptrdiff_t row = 0; row < std::ptrdiff_t{left.antennas} * left.count; ++row)
        for (int bin = 0; bin < size; ++bin)
            power[bin] += std::norm(left.spectra[row * size + bin]);
    const int fullest = std::max_element(power.begin(), power.end()) - power.begin();
    const double spacing = 2 * M_PI / size,
                 step = 2 * M_PI / symbols.period() / left.count / kOversampling;
    Tone best{0, 0};
    for (double beside = -spacing; beside < spacing; beside += step) {
        const double omega = spacing * (fullest - size / 2) + beside;
        if (const double found = tone_energy(symbols, left, fullest, omega); found > best.energy)
            best = {omega + left.drift.offset, found};
    }
    return best;
}

// With `by_time`, it is multiplied by a time that runs from -1 to 1.
std::vector<Sample> ToneCanceller::wave(double omega, bool by_time) const {
    std::vector<Sample> samples(count_);
    ramp(1, 0, omega, count_, samples.data());
    for (std::ptrdiff_t n = 0; by_time && n < count_; ++n) samples[n] *= 2.f * n / count_ - 1;
    return samples;
}

void ToneCanceller::fit(const Visible& visible, double offset, int steps) {
    Rows heard, columns{visible(wave(0, false).data()), visible(wave(offset, false).data())};
    for (int a = 0; a < raw_.antennas; ++a) heard.push_back(visible(raw_.row(a)));
    while (steps-- > 0 && step(heard, columns, visible)) continue;
    omegas_ = {0, offset};
    for (double tone : tones_) {
        omegas_.push_back(tone);
        columns.push_back(visible(wave(tone, false).data()));
    }
    levels_ = weights_of(columns, heard);
}

// False once the frequencies have settled.
bool ToneCanceller::step(const Rows& heard, Rows columns, const Visible& visible) {
    for (double tone : tones_)
        for (bool by_time : {false, true}) columns.push_back(visible(wave(tone, by_time).data()));
    const CMatrix<double> weights = weights_of(columns, heard);
    bool moves = false;
    for (std::size_t k = 0; k < tones_.size(); ++k) {
        double across = 0, power = 1e-300;
        for (int a = 0; a < weights.cols(); ++a) {
            const Scalar level = weights(kCarriers + 2 * k, a),
                         slope = weights(kCarriers + 2 * k + 1, a);
            across += (conj(level) * slope).im, power += norm(level);
        }
        if (!std::isfinite(across / power)) continue;
        const double turn = std::clamp(across / power, -1.0, 1.0);
        tones_[k] += 2 * turn / count_;
        moves |= std::abs(turn) > kSettled;
    }
    return moves;
}

Samples ToneCanceller::cleaned(std::ptrdiff_t length) {
    constexpr int kStretch = 1024;
    cleaned_.resize(raw_.antennas * length);
    Sample turns[kStretch];
    for (int a = 0; a < raw_.antennas; ++a) std::copy_n(raw_.row(a), length, &cleaned_[a * length]);
    for (std::ptrdiff_t at = 0; at < length; at += kStretch) {
        const int some = std::min<std::ptrdiff_t>(kStretch, length - at);
        for (std::size_t k = 0; k < omegas_.size(); ++k) {
            ramp(1, omegas_[k] * at, omegas_[k], some, turns);
            for (int a = 0; a < raw_.antennas; ++a) {
                const Run level = repeated(sample(levels_(k, a)));
                Sample* row = &cleaned_[a * length + at];
                for (int n = 0; n < some; n += kRun)
                    store(row + n,
                          load(row + n, some - n) - times(load(turns + n, some - n), level),
                          some - n);
            }
        }
    }
    return {cleaned_.data(), raw_.antennas, length, length};
}

}  // namespace gr::rice
