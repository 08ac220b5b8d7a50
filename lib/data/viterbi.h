// The convolutional code of constraint length 7, and its exact decoder.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace gr::rice {

constexpr int kMemory = 6;

// Bit k of a history is the data bit of k steps ago.
constexpr int coded_bit(unsigned history, int output) {
    return __builtin_parity(history & (output ? 79 : 109));
}

// The decoder may read this many soft bits beyond the last, so leave room for them.
constexpr int kSpareSoft = 32;
// Soft bits are held to this size, so that no path's metric can overflow.
constexpr int kMostSoft = 500;

// `soft` has two for each data bit and each of the kMemory zeros that end them, positive for a 1.
std::string viterbi(std::vector<std::int16_t> soft, std::size_t bytes);

}  // namespace gr::rice
