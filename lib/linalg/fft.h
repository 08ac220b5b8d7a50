// A radix-2 FFT across the columns of a matrix, vectorised along them.
#pragma once

#include "matrix.h"

namespace gr::rice {

// `count` is a power of two.
inline int bit_reversed(int index, int count) {
    int reversed = 0;
    for (int bit = 1; bit < count; bit *= 2, index /= 2) reversed = 2 * reversed + index % 2;
    return reversed;
}

// In place and without scaling, for `count` columns of `size` values in bit-reversed order.
inline void inverse_fft(Scalar* columns, int size, int count) {
    if (count == 1) return;
    const int half = count / 2;
    Scalar* upper = columns + static_cast<std::ptrdiff_t>(half) * size;
    inverse_fft(columns, size, half);
    inverse_fft(upper, size, half);
    const Scalar step = phasor(M_PI / half);
    Scalar turn = Scalar::one();
    for (int j = 0; j < half; ++j, turn = turn * step, columns += size, upper += size) {
        int i = 0;
        for (; i + kPerPack <= size; i += kPerPack) {
            const Pack even = load(columns + i), odd = load(upper + i);
            const Pack turned = turn.re * odd + turn.im * times_j(odd);
            store(columns + i, even + turned);
            store(upper + i, even - turned);
        }
        for (; i < size; ++i) {
            const Scalar turned = turn * upper[i];
            upper[i] = columns[i] - turned;
            columns[i] = columns[i] + turned;
        }
    }
}

}  // namespace gr::rice
