// Finds, demodulates and renders OFDM frames. python/rice/air/ofdm holds the NumPy reference of
// each step, and explains it. Sizes that do not fit throw std::invalid_argument.
#pragma once

#include <gnuradio/rice/sync.h>

#include <optional>

namespace gr::rice {

// The FFT is quick for sizes whose prime factors are small.
struct Numerology {
    int width, size, prefix;

    int margin() const { return size / 16; }
    int guard() const { return prefix + margin(); }
    int period() const { return size + guard(); }
};

// What the symbols of a frame hold.
struct OfdmLayout {
    Numerology symbols;
    int width;  // Of the symbols that are no pilots.
    int repeats, payload_symbols;
    std::vector<int> known, pilots;  // Their places.
    std::vector<std::complex<float>> sync_wave, header_wave, pilot_wave;
};

// Writes row-major [count * period, ports] samples for [streams, count, width] values, through
// [width, streams, ports] weights. Without weights, a stream is a port. Returns the peak magnitude.
float modulate(const Numerology& symbols, const std::complex<float>* values, int count, int streams,
               const std::complex<float>* weights, int ports, std::complex<float>* samples);

// The reverse for one antenna's `length` samples: writes row-major [count, width] values, of the
// symbols that are cut from sample `first` on. Samples beyond the last repeat it.
void demodulate(const Numerology& symbols, const std::complex<float>* samples, int length,
                int first, int count, std::complex<float>* values);

struct OfdmPreamble {
    int start;
    double offset;
    bool is_plain;  // Otherwise the rest is not known, and the careful search must look.
    std::array<int, 4> shifts, turns;
};

// The first sync word that starts within `room` samples once a symbol has passed, with its header
// as it reads at the frequency offset that is nearest to `last_offset`. With `only_plain`, others
// are passed.
std::optional<OfdmPreamble> find_ofdm_preamble(const OfdmLayout& layout, const Samples& samples,
                                               int room, double level, bool only_plain,
                                               double last_offset);

struct OfdmHeard {
    std::vector<std::complex<double>> snapshots;  // Row-major [subcarriers, antennas, columns]
    std::vector<double> misfit;                   // Row-major [antennas, known symbols]
    std::vector<double> noise, signal, floor;     // [antennas]
    std::vector<double> beside;                   // [symbols]
    double uncovered = 0, unrepeated = 0, offset = 0, clock = 0, jump = 0, peak = 0;
    int ties = 0;
    std::vector<double> tones;  // That were taken out, in radians per sample.
};

// For samples that begin a margin before the frame, whose known symbols carry row-major `waves`.
// `payload`, unless null, gets [antennas, symbols, subcarriers]. Nothing for samples that are not
// finite, or beyond single precision.
std::optional<OfdmHeard> read_ofdm_frame(const OfdmLayout& layout, const Samples& samples,
                                         const std::complex<float>* waves, double offset,
                                         std::complex<float>* payload);

}  // namespace gr::rice
