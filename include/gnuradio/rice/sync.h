// The receiver's inner loops. preamble.py and demodulate.py in python/rice/air hold the NumPy
// reference of each, and explain it. Samples of the wrong length throw std::invalid_argument.
#pragma once

#include <array>
#include <complex>
#include <cstddef>
#include <vector>

namespace gr::rice {

// `count` samples on each of `antennas` rows, `stride` samples apart.
struct Samples {
    const std::complex<float>* data;
    std::ptrdiff_t antennas, count, stride;

    const std::complex<float>* row(std::ptrdiff_t antenna) const { return data + antenna * stride; }
};

// The first multiple of 8 samples at which a sync word seems to start, or -1.
std::ptrdiff_t find_sync(const Samples& samples);

struct Preamble {
    int start;
    double offset;
    std::array<char, 6> header;
};

// Reads the preamble that starts within the first 64 samples.
Preamble read_preamble(const Samples& samples);

struct Pilots {
    std::vector<std::complex<double>> snapshots, slopes, images;  // Row-major [antennas, columns]
    std::vector<double> power;                // Row-major [antennas, 8 bins and 3 stretches]
    std::vector<std::complex<double>> apart;  // [antennas]
    std::vector<double> cell_noise;           // [cells]
    double hum = 0, shared = 0, offset = 0, delay = 0, signal = 0, mismatch = 0, strongest = 0,
           peak = 0;
    int ties = 0;
};

Pilots read_pilots(const Samples& samples, double offset, int repeats);

}  // namespace gr::rice
