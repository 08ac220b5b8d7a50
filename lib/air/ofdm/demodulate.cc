#include <numeric>
#include <stdexcept>
#include <utility>

#include "symbols.h"
#include "tones.h"

namespace gr::rice {
namespace {

constexpr int kPreambleSymbols = 7, kToneSteps = 3, kMostTones = 4;
constexpr double kUsualClockError = 50e-6, kTonePeak = 3, kLeastHum = 1e-5, kNoisePeak = 20;

using Reals = std::vector<double>;

double median(Reals values) {
    const auto middle = values.begin() + values.size() / 2;
    std::nth_element(values.begin(), middle, values.end());
    return values.size() % 2 ? *middle : (*middle + *std::max_element(values.begin(), middle)) / 2;
}

// The weighted sums of runs of values, which are mirrored at their ends.
Reals filtered(const Reals& values, const Reals& taps) {
    const int count = values.size(), reach = taps.size() / 2;
    Reals padded, sums(count);
    for (int i = -reach; i < count + reach; ++i) {
        const int folded = (i + 2 * count * (reach + 1)) % (2 * count);
        padded.push_back(values[folded < count ? folded : 2 * count - 1 - folded]);
    }
    for (std::size_t k = 0; k < taps.size(); ++k)
        for (int i = 0; i < count; ++i) sums[i] += taps[k] * padded[i + k];
    return sums;
}

class Demodulator {
public:
    Demodulator(const OfdmLayout& layout, const Samples& samples, const Sample* waves,
                double offset)
        : layout_(layout),
          symbols_(layout.symbols),
          samples_(samples),
          waves_(waves),
          analyser_(symbols_),
          antennas_(samples.antennas),
          count_(layout.known.size() + layout.pilots.size()),
          known_(layout.known.size()),
          width_(layout.width),
          size_(symbols_.size),
          period_(symbols_.period()),
          body_(std::ptrdiff_t{count_} * period_),
          window_{symbols_.margin() + symbols_.guard() / 2, {offset, 0}},
          all_(count_),
          inverses_(known_ * width_),
          heard_((antennas_ + 1) * known_ * width_),
          spectra_(std::size_t(antennas_ + 1) * count_ * size_) {
        if (antennas_ < 1 || samples.count < body_)
            throw std::invalid_argument("the frame is cut short");
        std::iota(all_.begin(), all_.end(), 0);
        for (int i = 0; i < known_ * width_; ++i)
            inverses_[i] = std::conj(waves[i]) / std::norm(waves[i]);
        for (int k = 0; k < known_; ++k) weights_.push_back(norm(scalar(waves[k * width_])));
        for (int bin = -size_ / 2; bin < size_ - size_ / 2; ++bin)
            if (bin < offset_of(0, width_) || bin > offset_of(width_ - 1, width_))
                empty_.push_back(bin_of(bin, size_));
        for (int a = 0; a < antennas_; ++a) dc_.push_back(sample(mean_of(samples.row(a), body_)));
    }

    std::optional<OfdmHeard> run(Sample* payload) {
        if (!note_peak()) return {};
        const Analyser::Window first_guess = window_;
        ToneCanceller canceller(samples_, fitted_samples());
        synchronise();
        if (!take_dc_out()) take_tones_out(canceller, first_guess);
        // Delays count from a margin before the strongest path, wherever the window has been put.
        window_.tilt = -2 * M_PI * (window_.first - symbols_.guard()) / size_;
        window_.is_exact = true;
        analyse();
        const Drift before = window_.drift;
        follow();
        measure({window_.drift.offset - before.offset, window_.drift.slope - before.slope});
        if (!std::isfinite(std::accumulate(found_.beside.begin(), found_.beside.end(), 0.0)))
            return {};

        std::vector<int> places(payload ? layout_.payload_symbols : 0);
        std::iota(places.begin(), places.end(), count_);
        window_.gain = std::sqrt(unit());
        for (int a = 0; a < antennas_ && payload; ++a)
            analyser_.spectra(samples_.row(a), samples_.count, dc_[a], window_, places,
                              symbols_.width, payload + a * places.size() * symbols_.width);
        return std::move(found_);
    }

private:
    double unit() const { return double(symbols_.width) / size_; }
    Sample* known(int antenna, int k) { return &heard_[(antenna * known_ + k) * width_]; }
    Sample* spectrum(int antenna, int symbol) {
        return &spectra_[(std::size_t(antenna) * count_ + symbol) * size_];
    }

    // Those that the symbols before the payload can be cut from.
    std::ptrdiff_t fitted_samples() const {
        return std::min<std::ptrdiff_t>(samples_.count, body_ + 2 * symbols_.margin());
    }

    // Finds the drift and the window.
    void synchronise() {
        for (int a = 0; a < antennas_; ++a) {
            analyser_.spectra(samples_.row(a), samples_.count, dc_[a], window_, layout_.known,
                              width_, known(a, 0));
            multiply(known(a, 0), inverses_.data(), known_ * width_);
        }
        follow();
        place_window();
    }

    // The samples are then the canceller's, if there are any tones.
    void take_tones_out(ToneCanceller& canceller, const Analyser::Window& first_guess) {
        const Samples raw = samples_;
        const std::ptrdiff_t count = fitted_samples(), cells = std::ptrdiff_t{count_} * size_;
        const auto as_it_is = [&](const Sample* row) { return std::vector(row, row + count); };
        const auto unexplained = [&](const Sample* row) {
            analyse_row(antennas_, row, count, 0);
            keep_unexplained(antennas_, true);
            return std::vector(spectrum(antennas_, 0), spectrum(antennas_, 0) + cells);
        };
        const double known_cells = known_ * size_,
                     least = kLeastHum * preamble_power() * known_cells;
        std::vector<Sample> waves(cells);
        for (int k = 0; k < known_; ++k)
            for (int f = 0; f < width_; ++f)
                waves[layout_.known[k] * size_ + bin_of(offset_of(f, width_), size_)] =
                    waves_[k * width_ + f];
        const std::vector<Sample> dc = std::exchange(dc_, std::vector<Sample>(antennas_));
        canceller.fit(unexplained, window_.drift.offset, 0);
        while (canceller.tones().size() < kMostTones) {
            samples_ = canceller.cleaned(count);
            analyse();
            for (int a = 0; a < antennas_; ++a) keep_unexplained(a, true);
            const Sample* left = spectrum(0, 0);
            const double noise = inner(left, left, antennas_ * cells).re / known_cells;
            const Tone tone =
                strongest_tone(symbols_, {left, waves.data(), antennas_, count_, window_.drift});
            if (!(tone.energy > std::max(kNoisePeak * noise, least))) break;
            // A tone spoils the drift, without which it cannot be told from the frame. So the first
            // fit takes the frame for noise, and each further one has a better drift.
            canceller.add(tone.omega);
            window_ = first_guess;
            canceller.fit(as_it_is, window_.drift.offset, 0);
            for (int round = 0; round < 2; ++round) {
                samples_ = canceller.cleaned(count);
                synchronise();
                canceller.fit(unexplained, window_.drift.offset, kToneSteps);
            }
        }
        found_.tones = canceller.tones();
        if (found_.tones.empty()) {
            samples_ = raw, dc_ = dc;
            return;
        }
        samples_ = canceller.cleaned(raw.count);
        place_window();
    }

    // Summed over the antennas.
    double preamble_power() const {
        double sum = 0;
        for (int a = 0; a < antennas_; ++a)
            sum += power_of(samples_.row(a), kPreambleSymbols * period_, dc_[a]);
        return sum;
    }

    // False if the samples are too large or too small for single precision.
    bool note_peak() {
        Run peaks{}, ties{};
        const auto each_size = [&](auto take) {
            for (int a = 0; a < antennas_; ++a)
                for (std::ptrdiff_t n = 0; n < body_; n += kRun) {
                    const Run parts =
                        load(samples_.row(a) + n, std::min<std::ptrdiff_t>(body_ - n, kRun));
                    take(larger(parts, -parts));
                }
        };
        each_size([&](Run sizes) { peaks = larger(sizes, peaks); });
        for (int i = 0; i < kSymbols; ++i) found_.peak = std::max<double>(found_.peak, peaks[i]);
        each_size([&](Run sizes) { ties += sizes == float(found_.peak) ? Run{} + 1 : Run{}; });
        for (int i = 0; i < kSymbols; ++i) found_.ties += ties[i];
        double level = 0;
        for (Sample dc : dc_) level += std::abs(dc);
        return found_.peak > 1e-9 && found_.peak < 1e9 && std::isfinite(level);
    }

    // All bins of the symbols before the payload, as row `a`. There is one beyond the antennas.
    void analyse_row(int a, const Sample* row, std::ptrdiff_t length, Sample dc) {
        analyser_.spectra(row, length, dc, window_, all_, 0, spectrum(a, 0));
        for (int k = 0; k < known_; ++k)
            for (int f = 0; f < width_; ++f)
                known(a, k)[f] = spectrum(a, layout_.known[k])[bin_of(offset_of(f, width_), size_)];
        multiply(known(a, 0), inverses_.data(), known_ * width_);
    }

    void analyse() {
        for (int a = 0; a < antennas_; ++a) analyse_row(a, samples_.row(a), samples_.count, dc_[a]);
    }

    // The column that the first `count` of these [known symbols, width] values show.
    std::vector<Sample> column(const Sample* values, int count) const {
        std::vector<Sample> mean(width_);
        const double all = std::accumulate(weights_.begin(), weights_.begin() + count, 0.0);
        for (int k = 0; k < count; ++k)
            for (int f = 0; f < width_; ++f)
                mean[f] += values[k * width_ + f] * float(weights_[k] / all);
        return mean;
    }

    // Per subcarrier, between an antenna's first two known symbols.
    double sync_noise(int a) {
        double sum = 0;
        for (int f = 0; f < width_; ++f) sum += norm(scalar(known(a, 0)[f] - known(a, 1)[f]));
        return sum / width_ / 2;
    }

    // Newton's method on the preamble, and then on ever more anchors.
    void follow() {
        double noise = 0;
        for (int a = 0; a < antennas_; ++a)
            noise += (sync_noise(a) + 1e-12 * power_of(known(a, 0), known_ * width_)) / antennas_;
        const double prior = noise / 2 / std::pow(2 * M_PI * kUsualClockError / size_, 2);
        const int anchors = known_ - kPreambleSymbols;
        Drift rates{0, 0};
        found_.jump = 0;
        for (int more = 0;; more = std::min(std::max(2 * more, 1), anchors)) {
            const int count = kPreambleSymbols + more;
            const Drift before = rates;
            for (int step = 0; step < 4 && newton(count, prior, rates) >= 0.01 * noise;) ++step;
            double squares = 0;
            for (int f = 0; f < width_; ++f)
                squares += std::pow(rates.offset - before.offset +
                                        (rates.slope - before.slope) * offset_of(f, width_),
                                    2);
            if (more)
                found_.jump = std::max(
                    found_.jump, std::sqrt(squares / width_) * period_ * layout_.known[count - 1]);
            if (more == anchors) break;
        }
        window_.drift = {window_.drift.offset + rates.offset, window_.drift.slope + rates.slope};
    }

    // One step on the first `count` known symbols. Returns what it gains.
    double newton(int count, double prior, Drift& rates) {
        double all = 0, middle = 0, spread = 0;
        for (int k = 0; k < count; ++k)
            all += weights_[k], middle += weights_[k] * period_ * layout_.known[k];
        const auto time = [&](int k) { return double(period_) * layout_.known[k] - middle / all; };
        for (int k = 0; k < count; ++k) spread += weights_[k] * time(k) * time(k);
        CMatrix<double> means(width_, antennas_), moments(width_, antennas_);
        std::vector<Sample> turns(width_);
        for (int k = 0; k < count; ++k) {
            band_ramp(weights_[k], -time(k) * rates.offset, -time(k) * rates.slope, width_,
                      turns.data());
            const double lever = time(k);
            for (int a = 0; a < antennas_; ++a) {
                const Sample* values = known(a, k);
                for (int f = 0; f < width_; ++f) {
                    const Scalar turned = scalar(values[f]) * scalar(turns[f]);
                    means(f, a) = means(f, a) + turned;
                    moments(f, a) = moments(f, a) + turned * lever;
                }
            }
        }
        double pull = 0, tilt = -prior * (rates.slope + window_.drift.slope), level = 1e-300,
               cross = 0, stiff = prior + 1e-300;
        for (int a = 0; a < antennas_; ++a)
            for (int f = 0; f < width_; ++f) {
                const Scalar mean = means(f, a) * (1 / all);
                const double across = (moments(f, a) * conj(mean)).im, power = spread * norm(mean),
                             bin = offset_of(f, width_);
                pull += across, tilt += across * bin;
                level += power, cross += power * bin, stiff += power * bin * bin;
            }
        const double slope = (tilt - cross / level * pull) / (stiff - cross * cross / level),
                     offset = (pull - cross * slope) / level;
        if (!std::isfinite(offset + slope)) return 0;
        rates = {rates.offset + offset, rates.slope + slope};
        return offset * pull + slope * tilt;
    }

    // |x[n + lag] - x[n]|² / 2 without the frequency offset, added to `sums` for a run of n.
    void add_apart(int a, std::ptrdiff_t start, int lag, Reals& sums) const {
        const Scalar turn = phasor(-window_.drift.offset * lag), dc = scalar(dc_[a]);
        const Sample* row = samples_.row(a);
        for (std::ptrdiff_t i = 0; i < std::ptrdiff_t(sums.size()); ++i) {
            const Scalar later = scalar(row[std::min(start + i + lag, samples_.count - 1)]) - dc;
            sums[i] +=
                norm(later * turn - (scalar(row[std::min(start + i, samples_.count - 1)]) - dc)) /
                2;
        }
    }

    void place_window() {
        const int margin = symbols_.margin();
        Reals apart(symbols_.guard() + 2 * margin), logs, bell;
        for (int a = 0; a < antennas_; ++a)
            for (int symbol = 0; symbol < count_; ++symbol)
                add_apart(a, std::ptrdiff_t{symbol} * period_, size_, apart);
        const double most = *std::max_element(apart.begin(), apart.end());
        for (double value : apart) logs.push_back(std::log(value + 1e-7 * most + 1e-300));
        for (int i = -2 * margin; i <= 2 * margin; ++i)
            bell.push_back(std::exp(-2.0 * i * i / (margin * margin)));
        const Reals smooth = filtered(logs, bell),
                    runs = filtered(apart, Reals(std::max(margin / 2, 1), 1.0));
        window_.first = std::min_element(smooth.begin(), smooth.end()) - smooth.begin();
        found_.uncovered = *std::min_element(runs.begin(), runs.end()) /
                           (std::max(margin / 2, 1) * antennas_ * count_);
    }

    // Leaves only what the frame cannot have made in a row's spectra.
    void keep_unexplained(int a, bool with_carrier) {
        const std::vector<Sample> mean = column(known(a, 0), known_);
        const int first = bin_of(offset_of(0, width_), size_);
        for (int symbol = 0; symbol < count_; ++symbol) {
            const Sample carrier = spectrum(a, symbol)[bin_of(0, size_)];
            std::fill_n(spectrum(a, symbol) + first, width_ + 1, Sample{});
            if (with_carrier) spectrum(a, symbol)[bin_of(0, size_)] = carrier;
        }
        for (int k = 0; k < known_; ++k)
            for (int f = 0; f < width_; ++f)
                spectrum(a, layout_.known[k])[bin_of(offset_of(f, width_), size_)] =
                    sample(scalar(known(a, k)[f] - mean[f]) * scalar(waves_[k * width_ + f]));
    }

    // False if there may be a tone.
    bool take_dc_out() {
        const Sample zero;
        analyse();
        analyse_row(antennas_, &zero, 1, -1);
        for (int a = 0; a <= antennas_; ++a) keep_unexplained(a, false);
        const std::ptrdiff_t cells = std::ptrdiff_t{count_} * size_;
        const Sample* ones = spectrum(antennas_, 0);
        const double seen = power_of(ones, cells) * cells + 1e-3 * size_;
        Reals power(size_);
        for (int a = 0; a < antennas_; ++a) {
            const Scalar dc = inner(ones, spectrum(a, 0), cells) * (1 / seen);
            dc_[a] += sample(dc);
            for (int symbol : layout_.known)
                for (int bin = 0; bin < size_; ++bin)
                    power[bin] += norm(scalar(spectrum(a, symbol)[bin]) -
                                       dc * scalar(spectrum(antennas_, symbol)[bin]));
        }
        const double most = *std::max_element(power.begin(), power.end());
        if (!std::isfinite(std::accumulate(power.begin(), power.end(), 0.0))) return false;
        return most < std::max(kTonePeak * (1 + 4 / std::sqrt(antennas_ * known_)) * median(power),
                               kLeastHum * preamble_power() * cells);
    }

    // `rest` is the drift that the spectra still have.
    void measure(Drift rest) {
        const auto unturn = [&](int symbol, int width, double gain) {
            std::vector<Sample> turns(width);
            band_ramp(gain, -rest.offset * period_ * symbol, -rest.slope * period_ * symbol, width,
                      turns.data());
            return turns;
        };
        const double all = std::accumulate(weights_.begin(), weights_.end(), 0.0);
        found_.beside.resize(count_);
        for (int a = 0; a < antennas_; ++a) {
            for (int k = 0; k < known_; ++k)
                multiply(known(a, k), unturn(layout_.known[k], width_, 1).data(), width_);
            const std::vector<Sample> mean = column(known(a, 0), known_);
            for (int k = 0; k < known_; ++k) {
                double sum = 0;
                for (int f = 0; f < width_; ++f) sum += norm(scalar(known(a, k)[f] - mean[f]));
                found_.misfit.push_back(unit() * weights_[k] / (1 - weights_[k] / all) * sum /
                                        width_);
            }
            found_.noise.push_back(unit() * sync_noise(a));
            found_.signal.push_back(power_of(known(a, 0), 3 * width_) * width_ / size_);
            measure_beside(a);
        }
        const int width = symbols_.width, columns = layout_.pilots.size() / layout_.repeats;
        found_.snapshots.resize(std::size_t(width) * antennas_ * columns);
        for (std::size_t i = 0; i < layout_.pilots.size(); ++i) {
            const std::vector<Sample> turns =
                unturn(layout_.pilots[i], width, std::sqrt(unit()) / layout_.repeats);
            for (int a = 0; a < antennas_; ++a)
                for (int f = 0; f < width; ++f) {
                    const Scalar heard =
                        scalar(spectrum(a, layout_.pilots[i])[bin_of(offset_of(f, width), size_)]);
                    const Scalar value =
                        heard * scalar(turns[f]) * conj(scalar(layout_.pilot_wave[f]));
                    found_.snapshots[(std::size_t(f) * antennas_ + a) * columns + i % columns] +=
                        std::complex<double>(value.re, value.im);
                }
        }
        const int length = 3 * size_ / 8;
        Reals early(length), late(length);
        for (int a = 0; a < antennas_; ++a) {
            add_apart(a, 2 * symbols_.margin(), period_, early);
            add_apart(a, period_ - length, period_, late);
        }
        found_.unrepeated = std::min(std::accumulate(early.begin(), early.end(), 0.0),
                                     std::accumulate(late.begin(), late.end(), 0.0)) /
                            (antennas_ * length);
        found_.offset = window_.drift.offset;
        found_.clock = window_.drift.slope * size_ / (2 * M_PI);
    }

    void measure_beside(int a) {
        Reals by_bin(empty_.size());
        for (int symbol = 0; symbol < count_; ++symbol) {
            const Sample* bins = spectrum(a, symbol);
            double sum = 0;
            for (std::size_t i = 0; i < empty_.size(); ++i) {
                const double power = unit() * norm(scalar(bins[empty_[i]]));
                by_bin[i] += power / count_, sum += power;
            }
            found_.beside[symbol] += sum / (antennas_ * empty_.size());
        }
        found_.floor.push_back(median(by_bin));
    }

    const OfdmLayout& layout_;
    const Numerology symbols_;
    Samples samples_;
    const Sample* waves_;
    Analyser analyser_;
    const int antennas_, count_, known_, width_, size_, period_;
    const std::ptrdiff_t body_;
    Analyser::Window window_;
    std::vector<int> all_, empty_;
    Reals weights_;
    std::vector<Sample> inverses_, heard_, spectra_, dc_;
    OfdmHeard found_;
};

}  // namespace

std::optional<OfdmHeard> read_ofdm_frame(const OfdmLayout& layout, const Samples& samples,
                                         const Sample* waves, double offset, Sample* payload) {
    check(layout);
    return Demodulator(layout, samples, waves, offset).run(payload);
}

}  // namespace gr::rice
