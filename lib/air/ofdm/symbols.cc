#include "symbols.h"

#include <numeric>
#include <stdexcept>
#include <utility>

namespace gr::rice {
namespace {

// A clock error that moves the outer subcarriers by less than this share of a bin is left alone.
constexpr double kLeastMove = 1e-3;

inline Bins turned(Bins z, Sample by) {
    return {z.re * by.real() - z.im * by.imag(), z.re * by.imag() + z.im * by.real()};
}

using Quad = float __attribute__((vector_size(16)));  // Two samples.

// Transposes each 4x4 block of floats.
inline void transpose(Run (&rows)[4]) {
#ifdef __AVX2__
    const auto low = [](Run a, Run b) { return shuffled<0, 8, 1, 9, 4, 12, 5, 13>(a, b); };
    const auto high = [](Run a, Run b) { return shuffled<2, 10, 3, 11, 6, 14, 7, 15>(a, b); };
#else
    const auto low = [](Run a, Run b) { return shuffled<0, 4, 1, 5>(a, b); };
    const auto high = [](Run a, Run b) { return shuffled<2, 6, 3, 7>(a, b); };
#endif
    const Run a = low(rows[0], rows[2]), b = low(rows[1], rows[3]), c = high(rows[0], rows[2]),
              d = high(rows[1], rows[3]);
    rows[0] = low(a, b), rows[1] = high(a, b), rows[2] = low(c, d), rows[3] = high(c, d);
}

// Calls take(n, bins) with the n-th sample of each lane's own row, for n up to `count`.
template <class Take>
void from_rows(const Sample* const* rows, int count, Take take) {
    int n = 0;
    for (; n + 2 <= count; n += 2) {
        Run parts[4];
        for (int i = 0; i < 4; ++i) {
            Quad low, high;
            std::memcpy(&low, rows[i] + n, sizeof low);
            std::memcpy(&high, rows[(i + 4) % kSymbols] + n, sizeof high);
#ifdef __AVX2__
            parts[i] = Run{low[0], low[1], low[2], low[3], high[0], high[1], high[2], high[3]};
#else
            parts[i] = low;
#endif
        }
        transpose(parts);
        take(n, Bins{parts[0], parts[1]}), take(n + 1, Bins{parts[2], parts[3]});
    }
    Bins last;
    for (int i = 0; n < count && i < kSymbols; ++i)
        last.re[i] = rows[i][n].real(), last.im[i] = rows[i][n].imag();
    if (n < count) take(n, last);
}

// The reverse: each lane of give(n) becomes the n-th sample of its row.
template <class Give>
void to_rows(Sample* const* rows, int count, Give give) {
    int n = 0;
    for (; n + 2 <= count; n += 2) {
        const Bins first = give(n), second = give(n + 1);
        Run parts[4] = {first.re, first.im, second.re, second.im};
        transpose(parts);
#pragma GCC unroll 8
        for (int i = 0; i < kSymbols; ++i) {
            const Run& part = parts[i % 4];
            const Quad two{part[i / 4 * 4], part[i / 4 * 4 + 1], part[i / 4 * 4 + 2],
                           part[i / 4 * 4 + 3]};
            std::memcpy(static_cast<void*>(rows[i] + n), &two, sizeof two);
        }
    }
    for (int i = 0; n < count && i < kSymbols; ++i) rows[i][n] = {give(n).re[i], give(n).im[i]};
}

// Rows that lie `step` apart. Lanes beyond `count` repeat the last.
template <class Pointer>
std::array<Pointer, kSymbols> rows_of(Pointer first, std::ptrdiff_t step, int count) {
    std::array<Pointer, kSymbols> rows;
    for (int i = 0; i < kSymbols; ++i) rows[i] = first + step * std::min(i, count - 1);
    return rows;
}

void pass_of_two(const Bins* x, Bins* y, int half) {
    for (int q = 0; q < half; ++q) {
        const Bins a = x[q], b = x[q + half];
        y[q] = a + b, y[q + half] = a - b;
    }
}

void pass_of_four(const Bins* x, Bins* y, int length, int stride, const Sample* roots) {
    const int quarter = length / 4 * stride;
    for (int p = 0; p < quarter; p += stride) {
        const Sample once = roots[p], twice = roots[2 * p], thrice = roots[3 * p];
        for (int q = 0; q < stride; ++q) {
            const Bins *in = x + p + q, a = in[0], b = in[quarter], c = in[2 * quarter],
                       d = in[3 * quarter];
            const Bins even = a + c, odd = b + d, near = a - c, far = b - d, side{far.im, -far.re};
            Bins* out = y + 4 * p + q;
            out[0] = even + odd;
            out[stride] = turned(near + side, once);
            out[2 * stride] = turned(even - odd, twice);
            out[3 * stride] = turned(near - side, thrice);
        }
    }
}

void pass_of(int radix, const Bins* x, Bins* y, int length, int stride, const Sample* roots) {
    const int part = length / radix * stride;
    for (int p = 0; p < part; p += stride)
        for (int k = 0; k < radix; ++k)
            for (int q = 0; q < stride; ++q) {
                Bins sum = x[p + q];
                for (int j = 1, root = k; j < radix; ++j, root -= (root + k >= radix) * radix - k)
                    sum = sum + turned(x[p + q + j * part], roots[root * part]);
                y[radix * p + k * stride + q] = turned(sum, roots[k * p]);
            }
}

void check(const Numerology& symbols) {
    if (symbols.width < 2 || symbols.size < 16 || symbols.width + 2 > symbols.size ||
        symbols.prefix < 0 || symbols.guard() > symbols.size)
        throw std::invalid_argument("not the sizes of an OFDM symbol");
}

}  // namespace

void check(const OfdmLayout& layout) {
    check(layout.symbols);
    check(Numerology{layout.width, layout.symbols.size, layout.symbols.prefix});
    const int count = layout.known.size() + layout.pilots.size();
    const auto is_outside = [&](int place) { return place < 0 || place >= count; };
    if (layout.known.size() < 8 || layout.repeats < 1 || layout.pilots.size() % layout.repeats ||
        layout.payload_symbols < 0 ||
        std::any_of(layout.known.begin(), layout.known.end(), is_outside) ||
        std::any_of(layout.pilots.begin(), layout.pilots.end(), is_outside) ||
        int(layout.sync_wave.size()) != layout.width ||
        int(layout.header_wave.size()) != layout.width ||
        int(layout.pilot_wave.size()) != layout.symbols.width)
        throw std::invalid_argument("not the layout of an OFDM frame");
}

LaneFft::LaneFft(int size) : roots_(size), data_(size), scratch_(size) {
    ramp(1, 0, -2 * M_PI / size, size, roots_.data());
}

const Bins* LaneFft::forward() {
    Bins *from = data_.data(), *to = scratch_.data();
    for (int length = data_.size(), stride = 1, radix = 4; length > 1;
         length /= radix, stride *= radix) {
        if (length % 4)
            for (radix = 2; length % radix;) ++radix;
        if (radix == 4)
            pass_of_four(from, to, length, stride, roots_.data());
        else if (length == 2)
            pass_of_two(from, to, stride);
        else
            pass_of(radix, from, to, length, stride, roots_.data());
        std::swap(from, to);
    }
    return from;
}

Analyser::Analyser(const Numerology& symbols)
    : symbols_(symbols), fft_(symbols.size), within_(symbols.size), turns_(symbols.size) {}

void Analyser::cut(const Sample* const* starts, Sample dc, bool by_time) {
    const Bins level{Run{} + dc.real(), Run{} + dc.imag()};
    Bins* input = fft_.input();
    from_rows(starts, symbols_.size, [&](int n, Bins samples) {
        input[n] =
            turned(samples - level, within_[n] * (by_time ? n - (symbols_.size - 1) / 2.f : 1));
    });
}

void Analyser::spectra(const Sample* row, std::ptrdiff_t length, Sample dc, const Window& window,
                       const std::vector<int>& places, int width, Sample* out) {
    const int size = symbols_.size, period = symbols_.period(), count = width ? width : size;
    const double offset = window.drift.offset, slope = window.drift.slope;
    const bool moves =
        window.is_exact && std::abs(slope) * size * symbols_.width > 4 * M_PI * kLeastMove;
    const auto offset_at = [&](int i) { return width ? offset_of(i, width) : i - size / 2; };
    ramp(window.gain / std::sqrt(size), offset * (size - 1) / 2, -offset, size, within_.data());
    for (std::size_t done = 0; done < places.size(); done += kSymbols) {
        const int lanes = std::min<int>(kSymbols, places.size() - done);
        const Sample* starts[kSymbols];
        for (int i = 0; i < kSymbols; ++i) {
            const std::ptrdiff_t start =
                window.first + std::ptrdiff_t{period} * places[done + std::min(i, lanes - 1)];
            starts[i] = row + std::min(start, length);
            if (start + size <= length) continue;
            padded_.resize(kSymbols * size);
            for (int n = 0; n < size; ++n)
                padded_[i * size + n] = row[std::min(start + n, length - 1)];
            starts[i] = &padded_[i * size];
        }
        if (moves) {
            cut(starts, dc, true);
            const Bins* bins = fft_.forward();
            moved_.assign(bins, bins + size);
        }
        cut(starts, dc, false);
        const Bins* bins = fft_.forward();
        to_rows(rows_of(out + done * count, count, lanes).data(), count, [&](int i) {
            const int bin = offset_at(i), at = bin + (bin < 0) * size;
            return moves ? bins[at] + turned(moved_[at], Sample(0, -slope * bin)) : bins[at];
        });
        for (int lane = 0; lane < lanes; ++lane) {
            const double time = double(period) * places[done + lane],
                         tilt = window.tilt - slope * time;
            if (width)
                band_ramp(1, -offset * time, tilt, width, turns_.data());
            else
                ramp(1, -offset * time - tilt * (size / 2), tilt, size, turns_.data());
            multiply(out + (done + lane) * count, turns_.data(), count);
        }
    }
}

void demodulate(const Numerology& symbols, const Sample* samples, int length, int first, int count,
                Sample* values) {
    check(symbols);
    if (length < 1 || first < 0) throw std::invalid_argument("the symbols lie before the samples");
    std::vector<int> places(count);
    std::iota(places.begin(), places.end(), 0);
    Analyser(symbols).spectra(samples, length, 0, {first, {0, 0}}, places, symbols.width, values);
}

float modulate(const Numerology& symbols, const Sample* values, int count, int streams,
               const Sample* weights, int ports, Sample* samples) {
    check(symbols);
    if (streams < 1 || (!weights && streams != ports))
        throw std::invalid_argument("each port needs a stream, or weights");
    const int size = symbols.size, width = symbols.width, guard = symbols.guard(),
              period = symbols.period();
    const float gain = 1 / std::sqrt(width);
    LaneFft fft(size);
    std::vector<Bins> packed(width * streams), waves(size * ports);
    Run peak{};
    for (int done = 0; done < count; done += kSymbols) {
        const int lanes = std::min(kSymbols, count - done);
        for (int s = 0; s < streams; ++s)
            from_rows(
                rows_of(values + (std::ptrdiff_t{s} * count + done) * width, width, lanes).data(),
                width, [&](int f, Bins some) { packed[f * streams + s] = some * (Run{} + gain); });
        for (int port = 0; port < ports; ++port) {
            // With the bins in reverse, the forward transform is the inverse one.
            Bins* input = fft.input();
            std::fill_n(input, size, Bins{});
            for (int f = 0; f < width; ++f) {
                Bins sum = weights ? Bins{} : packed[f * streams + port];
                for (int s = 0; weights && s < streams; ++s)
                    sum = sum + turned(packed[f * streams + s],
                                       weights[(f * streams + s) * ports + port]);
                const int bin = -offset_of(f, width);
                input[bin + (bin < 0) * size] = sum;
            }
            const Bins* wave = fft.forward();
            for (int n = 0; n < size; ++n) {
                peak = larger(norm(wave[n]), peak);
                waves[n * ports + port] = wave[n];
            }
        }
        Sample* first = samples + (std::ptrdiff_t{done} * period + guard) * ports;
        to_rows(rows_of(first, std::ptrdiff_t{period} * ports, lanes).data(), size * ports,
                [&](int i) { return waves[i]; });
        for (int lane = 0; lane < lanes; ++lane) {
            Sample* symbol = first + lane * period * ports;
            std::copy_n(symbol + (size - guard) * ports, guard * ports, symbol - guard * ports);
        }
    }
    for (int i = 1; i < kSymbols; ++i) peak[0] = std::max(peak[0], peak[i]);
    return std::sqrt(peak[0]);
}

}  // namespace gr::rice
