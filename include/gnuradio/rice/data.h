// Between a block's bytes and its QAM values. python/rice/data/code.py holds the NumPy reference,
// and explains the code. Arguments that do not fit each other throw std::invalid_argument.
#pragma once

#include <complex>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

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

}  // namespace gr::rice
