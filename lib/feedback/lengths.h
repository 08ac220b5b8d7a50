// How many bits the codes of python/rice/feedback/bits.py take, and what a packet leaves free.
#pragma once

#include <gnuradio/rice/feedback.h>

#include <algorithm>
#include <numeric>

namespace gr::rice {

constexpr int kFieldsPerPath = 5, kMaxWidth = 24, kLevels = 256, kUnitLevel = 128;
constexpr int kPrecisionStep = 4, kMaxPrecision = kFieldsPerPath * kMaxWidth;
// The low bits of the codes for these fields.
constexpr int kCountBits = 1, kLevelBits = 3, kPrecisionBits = 3, kExponentBits = 5,
              kArrivalWidthBits = 2;

inline int bit_length(unsigned long long value) { return value ? 64 - __builtin_clzll(value) : 0; }

inline int growing_length(int value, int low_bits) {
    return 2 * bit_length(value + (1 << low_bits)) - 1 - low_bits;
}

// 0, -1, 1, -2 and so on, as 0, 1, 2, 3.
inline int folded(int value) { return value >= 0 ? 2 * value : -2 * value - 1; }

inline int signed_length(int value, int low_bits) {
    return growing_length(folded(value), low_bits);
}

// How sparse.py codes these values.
struct SparseCode {
    int count = 0;  // Of those that are not 0.
    int gap_bits = 0, size_bits = 0;
    bool lists_zeros = false;

    explicit SparseCode(const std::vector<int>& values) {
        const int size = values.size();
        long long total = 0;
        for (const int value : values) count += value != 0, total += std::abs(value);
        const int fewer = std::min(count, size - count);
        gap_bits = low_bits(size - fewer, fewer);
        size_bits = low_bits(total - count, count);
        lists_zeros = 2 * count > size;
    }
    // Whether this value's place is sent.
    bool lists(int value) const { return (value == 0) == lists_zeros; }

private:
    static int low_bits(long long total, int numbers) {
        return std::max(bit_length(4 * total / (3 * std::max(numbers, 1))) - 1, 0);
    }
};

inline int sum_of(const std::vector<int>& values) {
    return std::accumulate(values.begin(), values.end(), 0);
}

inline int room_for_paths(int bits, const std::vector<int>& levels) {
    constexpr int kFixedBits = 40;  // All of packet.py's header and checksum but what follows.
    const int count = levels.size(), room = bits - kFixedBits - growing_length(count, kCountBits);
    if (count == 0) return room;
    const int drops = levels.front() - levels.back() + count - 1;
    return room - signed_length(levels.front() - kUnitLevel, kLevelBits) - drops;
}

inline int room_for_remainder(int bits, const PathFields& paths) {
    const int count = paths.levels.size(), used = sum_of(paths.widths);
    const int precision =
        count ? growing_length(used / (count * kPrecisionStep), kPrecisionBits) : 0;
    return room_for_paths(bits, paths.levels) - 1 - precision - used;
}

}  // namespace gr::rice
