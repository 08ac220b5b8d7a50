#include <gnuradio/rice/sync.h>

#include <stdexcept>

#include "linalg/matrix.h"
#include "samples.h"

namespace gr::rice {
namespace {

constexpr int kBlock = 8, kSymbol = 32, kBlocks = kSymbol / kBlock;
constexpr int kSyncSymbols = 32, kChanges = kSyncSymbols - 1, kSymbols = 80;
constexpr int kStarts = 2 * kSymbol;  // That read_preamble chooses from.
constexpr double kThreshold = 0.65;

constexpr float sync_sign(int i) { return 0xae48668fu >> (31 - i) & 1 ? -1 : 1; }
constexpr float sync_change(int i) { return sync_sign(i) * sync_sign(i + 1); }

// Block `index + kBlocks` against block `index`, both less their means, over all antennas.
Scalar block_product(const Samples& samples, std::ptrdiff_t index) {
    Product product;
    for (std::ptrdiff_t antenna = 0; antenna < samples.antennas; ++antenna) {
        const auto *early = samples.row(antenna) + index * kBlock, *late = early + kSymbol;
        auto mean = [](const std::complex<float>* block) {
            const Two sum = (load(block) + load(block + 2)) + (load(block + 4) + load(block + 6));
            return (sum + Two{sum[2], sum[3], sum[0], sum[1]}) / kBlock;
        };
        const Two early_mean = mean(early), late_mean = mean(late);
        for (int i = 0; i < kBlock; i += 2) {
            product.add(load(early + i) - early_mean, load(late + i) - late_mean);
        }
    }
    return product.total();
}

// A copy, [sample, antenna], without DC and with zeros for what is not finite.
void clean(const Samples& samples, Matrix<std::complex<float>>& copy) {
    copy.resize(kStarts + kSymbols * kSymbol, samples.antennas);
    for (int antenna = 0; antenna < copy.cols(); ++antenna) {
        std::complex<float>* out = copy.col(antenna);
        Two sum{};
        for (int i = 0; i < copy.rows(); i += 2) {
            const Two in = load(samples.row(antenna) + i);
            const Two kept = 0 * in + 0 * Two{in[1], in[0], in[3], in[2]} == 0 ? in : Two{};
            store(out + i, kept);
            sum += kept;
        }
        const Two mean =
            (sum + Two{sum[2], sum[3], sum[0], sum[1]}) / static_cast<float>(copy.rows());
        for (int i = 0; i < copy.rows(); i += 2) store(out + i, load(out + i) - mean);
    }
}

// The start of the sync word, and the phase by which each symbol leads the one before.
std::pair<int, double> align(const Matrix<std::complex<float>>& samples) {
    CMatrix<double> match;
    match.resize(kStarts, samples.cols());
    double height[kStarts]{};
    for (int antenna = 0; antenna < samples.cols(); ++antenna) {
        Scalar folded[kStarts + kSymbol], sum;
        for (int n = 0; n < kStarts + kSymbol; n += 2) {
            Product product;
            for (int i = 0; i < kChanges; ++i) {
                const auto* early = &samples(n + i * kSymbol, antenna);
                product.add(sync_change(i) * load(early), load(early + kSymbol));
            }
            for (int i : {0, 1}) folded[n + i] = product.half(i);
        }
        for (int n = 0; n < kSymbol; ++n) sum = sum + folded[n];
        for (int n = 0; n < kStarts; ++n) {
            match(n, antenna) = sum = sum + folded[n + kSymbol] - folded[n];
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
    Two shape[kSymbol / 2]{};
    for (int i = 0; i < kSyncSymbols; ++i) {
        const float re = weights[i].re, im = weights[i].im;
        for (int n = 0; n < kSymbol / 2; ++n) {
            const Two x = load(symbols + i * kSymbol + 2 * n);
            shape[n] += re * x + Two{-im, im, -im, im} * Two{x[1], x[0], x[3], x[2]};
        }
    }
    for (int i = 0; i < kSymbols; ++i) {
        Product product;
        for (int n = 0; n < kSymbol / 2; ++n)
            product.add(shape[n], load(symbols + i * kSymbol + 2 * n));
        soft[i] = soft[i] + product.total();
    }
}

// The turn per symbol that lines up the squares of the symbols best.
double remaining_turn(const Scalar* soft) {
    constexpr int kTried = 31;
    Scalar steps[kTried], sums[kTried];
    auto tried = [](int t) { return 0.01 * (t - kTried / 2); };
    for (int t = 0; t < kTried; ++t) steps[t] = phasor(-2 * tried(t));
    for (int i = kSymbols - 1; i >= 0; --i) {
        for (int t = 0; t < kTried; ++t) sums[t] = sums[t] * steps[t] + soft[i] * soft[i];
    }
    auto weaker = [](Scalar a, Scalar b) { return norm(a) < norm(b); };
    return tried(std::max_element(sums, sums + kTried, weaker) - sums);
}

}  // namespace

std::ptrdiff_t find_sync(const Samples& samples) {
    constexpr int kSpan = kBlocks * (kChanges - 1), kTile = 64;
    const std::ptrdiff_t phasors = samples.count / kBlock - 2 * kBlocks + 1,
                         starts = phasors - kSpan;
    if (starts <= 0) return -1;
    std::vector<float> re(phasors + kTile), im(phasors + kTile);
    Scalar recent[kBlocks];
    for (int i = 0; i < kBlocks - 1; ++i) recent[i] = block_product(samples, i);
    for (std::ptrdiff_t first = 0, ready = 0; first < starts; first += kTile) {
        for (; ready < std::min(first + kTile + kSpan, phasors); ++ready) {
            recent[(ready + kBlocks - 1) % kBlocks] = block_product(samples, ready + kBlocks - 1);
            const Scalar sum = recent[0] + recent[1] + recent[2] + recent[3];
            const double inverse = 1 / std::sqrt(norm(sum));
            if (inverse > 0 && std::isfinite(inverse)) {
                re[ready] = static_cast<float>(sum.re * inverse);
                im[ready] = static_cast<float>(sum.im * inverse);
            }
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
    if (samples.count != kStarts + kSymbols * kSymbol)
        throw std::invalid_argument("not a preamble");
    thread_local Matrix<std::complex<float>> copy;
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
