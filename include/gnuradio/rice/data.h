// Between a block's bytes and its QAM values. code.py and decisions.py in python/rice/data hold the
// NumPy reference, and explain it. Arguments that do not fit throw std::invalid_argument.
#pragma once

#include <complex>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace gr::rice {

// Which coded bit each bit of each value carries.
struct Mapping {
    std::size_t values, bytes;
    int bits;                     // Of a value: 2, 4, 6 or 8.
    const std::int32_t* sources;  // Row-major [values, bits]. Any beyond the code's bits send 0.
    const std::uint8_t* masks;    // [values]: bit k of each flips that value's bit k.
};

// `points` has the constellation by word, and `values` room for the mapping's.
void encode_block(const Mapping& mapping, std::string_view block, const std::complex<float>* points,
                  std::complex<float>* values);

// The likeliest block. `precisions` are the inverse noise variances of the values. A value or a
// precision that is NaN, or a precision of zero, counts as an erasure.
std::string decode_block(const Mapping& mapping, const std::complex<float>* values,
                         const float* precisions);

// What is known of a block's values before they are compared with their constellation.
struct Decisions {
    int bits, rows;
    std::vector<double> sinr;  // Of each subcarrier.
    std::vector<int> others;   // The places of values that are not of the constellation.
    // The mean squared distance to the nearest point in each variance, and factors on a variance.
    std::vector<double> variances, distances, factors;
};

// Puts each symbol's phase right, and gives each value's precision. Both are [rows, subcarriers].
void refine(Decisions given, std::complex<float>* values, float* precisions);

}  // namespace gr::rice
