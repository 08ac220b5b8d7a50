#include <gnuradio/rice/sync.h>

#include <stdexcept>

#include "linalg/matrix.h"
#include "samples.h"

namespace gr::rice {
namespace {

constexpr int kBlock = 8, kSymbol = 32, kBlocks = kSymbol / kBlock;
constexpr int kSyncSymbols = 32, kChanges = kSyncSymbols - 1, kSymbols = 80;
constexpr int kStarts = 2 * kSymbol;  // That read_preamble chooses from.
constexpr int kLength = kStarts + kSymbols * kSymbol;
constexpr int kTile = 64;  // The starts that find_sync tries at once.
constexpr double kThreshold = 0.65;

constexpr float sync_sign(int i) { return 0xae48668fu >> (31 - i) & 1 ? -1 : 1; }
constexpr float sync_change(int i) { return sync_sign(i) * sync_sign(i + 1); }

// A block of samples, less their mean.
struct Centred {
    Run runs[kBlock / kRun];

    explicit Centred(const std::complex<float>* block) {
        Run sum = runs[0] = load(block);
        for (int i = 1; i < kBlock / kRun; ++i) sum += runs[i] = load(block + i * kRun);
        for (Run& run : runs) run -= summed(sum) * (1.0f / kBlock);
    }
};

// Block `index + kBlocks` against block `index`, over all antennas.
inline Scalar block_product(const Samples& samples, std::ptrdiff_t index) {
    Product product;
    for (std::ptrdiff_t antenna = 0; antenna < samples.antennas; ++antenna) {
        const auto* block = samples.row(antenna) + index * kBlock;
        const Centred early(block), late(block + kSymbol);
        for (int i = 0; i < kBlock / kRun; ++i) product.add(early.runs[i], late.runs[i]);
    }
    return product.total();
}

// The directions of `count` sums of products, each a symbol long, from block `first` on; else 0.
void find_phasors(const Samples& samples, std::ptrdiff_t first, int count, float* re, float* im) {
    double x[kTile + kBlocks], y[kTile + kBlocks];
    for (int i = 0; i < count + kBlocks - 1; ++i) {
        const Scalar product = block_product(samples, first + i);
        x[i] = product.re;
        y[i] = product.im;
    }
    for (int i = 0; i < count; ++i) {
        const Scalar sum{x[i] + x[i + 1] + x[i + 2] + x[i + 3],
                         y[i] + y[i + 1] + y[i + 2] + y[i + 3]};
        const double inverse = 1 / std::sqrt(norm(sum));
        re[i] = static_cast<float>(sum.re * inverse);
        im[i] = static_cast<float>(sum.im * inverse);
    }
    for (int i = 0; i < count; ++i) {
        if (std::isnan(re[i] + im[i])) re[i] = im[i] = 0;
    }
}

// A copy, [sample, antenna], without DC and with zeros for what is not finite.
void clean(const Samples& samples, Matrix<std::complex<float>>& copy) {
    copy.resize(kLength, samples.antennas);
    for (int antenna = 0; antenna < copy.cols(); ++antenna) {
        std::complex<float>* out = copy.col(antenna);
        Run sums[kSymbol / kRun]{}, sum{};
        for (int first = 0; first < kLength; first += kSymbol) {
            for (int i = 0; i < kSymbol / kRun; ++i) {
                const Run in = load(samples.row(antenna) + first + i * kRun);
                const Run kept = 0 * in * swapped(in) == 0 ? in : Run{};
                store(out + first + i * kRun, kept);
                sums[i] += kept;
            }
        }
        for (const Run part : sums) sum += part;
        const Run mean = summed(sum) / static_cast<float>(kLength);
        for (int i = 0; i < kLength; i += kRun) store(out + i, load(out + i) - mean);
    }
}

// The start of the sync word, and the phase by which each symbol leads the one before.
std::pair<int, double> align(const Matrix<std::complex<float>>& samples) {
    constexpr int kTogether = 4;  // Sums that do not wait for each other.
    CMatrix<double> match;
    match.resize(kStarts, samples.cols());
    double height[kStarts]{};
    for (int antenna = 0; antenna < samples.cols(); ++antenna) {
        std::complex<float> folded[kStarts + kSymbol];
        for (int n = 0; n < kStarts + kSymbol; n += kTogether * kRun) {
            Product products[kTogether];
            for (int i = 0; i < kChanges; ++i) {
                for (int k = 0; k < kTogether; ++k) {
                    const auto* early = &samples(n + k * kRun + i * kSymbol, antenna);
                    products[k].add(sync_change(i) * load(early), load(early + kSymbol));
                }
            }
            for (int k = 0; k < kTogether; ++k) store(folded + n + k * kRun, products[k].lanes());
        }
        Scalar sum;
        for (int n = 0; n < kSymbol; ++n) sum = sum + scalar(folded[n]);
        for (int n = 0; n < kStarts; ++n) {
            match(n, antenna) = sum = sum + (scalar(folded[n + kSymbol]) - scalar(folded[n]));
            height[n] += std::sqrt(norm(sum));
        }
    }
    const int best = std::max_element(height, height + kStarts) - height;
    Scalar sum;
    double across = 0;
    for (int antenna = 0; antenna < samples.cols(); ++antenna) {
        sum = sum + match(best, antenna);
        across += std::abs(match(best, antenna).im);
    }
    return {best + 1, std::atan2(std::copysign(across, sum.im), sum.re)};
}

// values[i] *= exp(-j angle i)
void unturn(Scalar* values, int count, double angle) {
    const Scalar step = phasor(-angle);
    Scalar factor = Scalar::one();
    for (int i = 0; i < count; ++i, factor = factor * step) values[i] = values[i] * factor;
}

// Adds each symbol's match with the sync word's mean symbol.
void despread(const std::complex<float>* symbols, const Scalar* weights, Scalar* soft) {
    Run shape[kSymbol / kRun]{};
    for (int i = 0; i < kSyncSymbols; ++i) {
        const float re = weights[i].re, im = weights[i].im;
        for (int n = 0; n < kSymbol / kRun; ++n) {
            const Run x = load(symbols + i * kSymbol + n * kRun);
            shape[n] += re * x - im * kConjugate * swapped(x);
        }
    }
    for (int i = 0; i < kSymbols; ++i) {
        Product product;
        for (int n = 0; n < kSymbol / kRun; ++n) {
            product.add(shape[n], load(symbols + i * kSymbol + n * kRun));
        }
        soft[i] = soft[i] + product.total();
    }
}

// The turn per symbol that lines up the squares of the symbols best.
double remaining_turn(const Scalar* soft) {
    constexpr int kTried = 31, kPacks = (kTried + kLanes<Pack> - 1) / kLanes<Pack>;
    auto tried = [](int t) { return 0.01 * (t - kTried / 2); };
    static const auto steps = [&] {
        std::array<Complex<Pack>, kPacks> made;
        for (int t = 0; t < kTried; ++t) {
            set_lane(made[t / kLanes<Pack>], t % kLanes<Pack>, phasor(-2 * tried(t)));
        }
        return made;
    }();
    Complex<Pack> sums[kPacks];
    for (int i = kSymbols - 1; i >= 0; --i) {
        const auto square = Complex<Pack>::from(soft[i] * soft[i]);
        for (int p = 0; p < kPacks; ++p) sums[p] = sums[p] * steps[p] + square;
    }
    double heights[kTried];
    for (int t = 0; t < kTried; ++t) heights[t] = norm(sums[t / kLanes<Pack>])[t % kLanes<Pack>];
    return tried(std::max_element(heights, heights + kTried) - heights);
}

}  // namespace

std::ptrdiff_t find_sync(const Samples& samples) {
    constexpr int kSpan = kBlocks * (kChanges - 1);
    const std::ptrdiff_t phasors = samples.count / kBlock - 2 * kBlocks + 1,
                         starts = phasors - kSpan;
    if (starts <= 0) return -1;
    std::vector<float> re(phasors + kTile), im(phasors + kTile);
    std::ptrdiff_t ready = 0;
    for (std::ptrdiff_t first = 0; first < starts; first += kTile) {
        for (; ready < std::min(first + kTile + kSpan, phasors); ready += kTile) {
            find_phasors(samples, ready, std::min<std::ptrdiff_t>(kTile, phasors - ready),
                         &re[ready], &im[ready]);
        }
        float match_re[kTile]{}, match_im[kTile]{};
        for (int c = 0; c < kChanges; ++c) {
            for (int i = 0; i < kTile; ++i) {
                match_re[i] += sync_change(c) * re[first + kBlocks * c + i];
                match_im[i] += sync_change(c) * im[first + kBlocks * c + i];
            }
        }
        for (int i = 0; i < kTile && first + i < starts; ++i) {
            const float power = match_re[i] * match_re[i] + match_im[i] * match_im[i];
            if (power > std::pow(kThreshold * kChanges, 2)) return (first + i) * kBlock;
        }
    }
    return -1;
}

Preamble read_preamble(const Samples& samples) {
    if (samples.count != kLength) throw std::invalid_argument("not a preamble");
    thread_local Matrix<std::complex<float>> storage;
    auto& copy = storage;
    clean(samples, copy);
    const auto [start, turn] = align(copy);
    Scalar weights[kSyncSymbols], soft[kSymbols], reference;
    for (int i = 0; i < kSyncSymbols; ++i) weights[i] = {sync_sign(i), 0};
    unturn(weights, kSyncSymbols, turn);
    for (int antenna = 0; antenna < copy.cols(); ++antenna) {
        despread(&copy(start, antenna), weights, soft);
    }
    unturn(soft, kSymbols, turn);
    const double rest = remaining_turn(soft);
    unturn(soft, kSymbols, rest);
    for (int i = 0; i < kSyncSymbols; ++i) reference = reference + soft[i] * sync_sign(i);

    Preamble preamble{start, 0, {}};
    double moment = 0, inertia = 0;
    for (int i = 0; i < kSymbols; ++i) {
        const Scalar symbol = soft[i] * conj(reference);
        const int bit = i - kSyncSymbols;
        if (bit >= 0 && symbol.re < 0) preamble.header[bit / 8] |= 0x80 >> bit % 8;
        const double lever = i - (kSymbols - 1) / 2.0;
        moment += symbol.re == 0 ? 0 : lever * std::atan(symbol.im / symbol.re);
        inertia += lever * lever;
    }
    preamble.offset = (turn + rest + moment / inertia) / kSymbol;
    return preamble;
}

}  // namespace gr::rice
