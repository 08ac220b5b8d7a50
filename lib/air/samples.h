// Arithmetic on two complex samples at once.
#pragma once

#include <cstring>

#include "linalg/lanes.h"

namespace gr::rice {

// Two interleaved complex samples.
using Two = float __attribute__((vector_size(16)));

inline Two load(const std::complex<float>* samples) {
    Two two;
    std::memcpy(&two, samples, sizeof two);
    return two;
}

inline void store(std::complex<float>* samples, Two two) {
    std::memcpy(static_cast<void*>(samples), &two, sizeof two);
}

// Sums late * conj(early) in lanes.
struct Product {
    Two along{}, across{};

    void add(Two early, Two late) {
        along += early * late;
        across += early * Two{late[1], late[0], late[3], late[2]};
    }
    Scalar half(int i) const {
        return {along[2 * i] + along[2 * i + 1], across[2 * i] - across[2 * i + 1]};
    }
    Scalar total() const { return half(0) + half(1); }
};

}  // namespace gr::rice
