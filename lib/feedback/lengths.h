// How many bits the codes of python/rice/feedback/bits.py take, and what a packet leaves free.
#pragma once

#include <gnuradio/rice/feedback.h>

#include <numeric>

namespace gr::rice {

constexpr int kFieldsPerPath = 5, kMaxWidth = 24, kLevels = 256, kUnitLevel = 128;
constexpr int kPrecisionStep = 4, kMaxPrecision = kFieldsPerPath * kMaxWidth;

inline int bit_length(unsigned long long value) { return value ? 64 - __builtin_clzll(value) : 0; }

inline int growing_length(int value, int low_bits) {
    return 2 * bit_length(value + (1 << low_bits)) - 1 - low_bits;
}

inline int signed_length(int value, int low_bits) {
    return growing_length(value >= 0 ? 2 * value : -2 * value - 1, low_bits);
}

inline int sum_of(const std::vector<int>& values) {
    return std::accumulate(values.begin(), values.end(), 0);
}

inline int room_for_paths(int bits, const std::vector<int>& levels) {
    constexpr int kFixedBits = 40;  // All of packet.py's header and checksum but what follows.
    const int count = levels.size(), room = bits - kFixedBits - growing_length(count, 1);
    if (count == 0) return room;
    const int drops = levels.front() - levels.back() + count - 1;
    return room - signed_length(levels.front() - kUnitLevel, 3) - drops;
}

inline int room_for_remainder(int bits, const PathFields& paths) {
    const int count = paths.levels.size(), used = sum_of(paths.widths);
    const int precision = count ? growing_length(used / (count * kPrecisionStep), 3) : 0;
    return room_for_paths(bits, paths.levels) - 1 - precision - used;
}

}  // namespace gr::rice
