// Between samples and the bins of OFDM symbols. Each SIMD lane transforms a symbol of its own.
#pragma once

#include <gnuradio/rice/ofdm.h>

#include "air/band.h"

namespace gr::rice {

using Bins = Complex<Run>;
constexpr int kSymbols = sizeof(Run) / sizeof(float);

// A Stockham FFT of any size, without scaling.
class LaneFft {
public:
    explicit LaneFft(int size);

    Bins* input() { return data_.data(); }
    // The result stays valid until `input` is written again.
    const Bins* forward();

private:
    std::vector<Sample> roots_;
    std::vector<Bins> data_, scratch_;
};

// The frequency offset, in radians per sample, and what a clock error adds to it for each bin.
struct Drift {
    double offset, slope;
};

// Gives the spectra of one antenna's symbols, without the drift, and with the carrier in the
// middle.
class Analyser {
public:
    explicit Analyser(const Numerology& symbols);

    struct Window {
        int first;  // The sample at which symbol 0 is cut.
        Drift drift;
        double tilt = 0, gain = 1;  // Each bin is also turned by `tilt` times its offset.
        bool is_exact = false;      // Also undoes that a clock error moves each bin a little.
    };

    // Writes `width` subcarriers of each symbol at `places`, or all bins for a width of 0. Samples
    // beyond the row repeat its last.
    void spectra(const Sample* row, std::ptrdiff_t length, Sample dc, const Window& window,
                 const std::vector<int>& places, int width, Sample* out);

private:
    void cut(const Sample* const* starts, Sample dc, bool by_time);

    Numerology symbols_;
    LaneFft fft_;
    std::vector<Sample> within_, turns_, padded_;
    std::vector<Bins> moved_;
};

// Where the subcarrier of this offset lies among all bins.
inline int bin_of(int offset, int size) { return size / 2 + offset; }

void check(const OfdmLayout& layout);

}  // namespace gr::rice
