// Chooses what a feedback packet of version 2 holds, and writes it. python/rice/feedback holds the
// NumPy reference of each step, and explains it.
#pragma once

#include <array>
#include <complex>
#include <optional>
#include <string>
#include <vector>

namespace gr::rice {

struct PathFields {
    std::vector<int> levels, widths, values, sources;
};

struct Arrival {
    int width = 0;
    int largest = 0;
    std::vector<int> values;
};

struct Remainder {
    std::optional<Arrival> arrival;
    int exponent = 0;
    std::vector<int> values;
};

struct Contents {
    double error = 0;  // Mean square per element.
    PathFields paths;
    std::optional<Remainder> remainder;
    double left = 0;  // The error that all the given paths leave, with their gains refitted.
};

struct Path {
    std::array<double, 3> omegas{};
    std::complex<double> gain;
    int source = 0;  // Its place among the paths that were given.
};

// `elements` is Mr, Mx, My, and `channel` is row-major [Mr, Mx*My], with magnitudes below 2^63.
// The plain matrix takes the place of paths if it saves `keep` of their error plus `known_error`.
Contents spend_bits(const std::array<int, 3>& elements, int bits, const std::vector<Path>& paths,
                    const std::complex<double>* channel, double keep, double known_error);

struct Heading {
    int seed = 0;  // Of the checksum. It stands for the link.
    int sequence = 0;
    bool trusted = false;
    int error = 0;  // An index into packet.py's ERRORS_DB.
};

// The bytes of a packet without Doppler shifts, for a receiver with `rx` antennas.
std::string write_packet(const Heading& heading, const Contents& contents, int rx);

}  // namespace gr::rice
