// Arithmetic on several complex samples at once.
#pragma once

#include <algorithm>
#include <cstring>

#include "linalg/lanes.h"

namespace gr::rice {

// As many interleaved complex samples as fill a register: kRun of them.
using Run = float __attribute__((vector_size(sizeof(Pack))));
constexpr int kRun = sizeof(Run) / sizeof(std::complex<float>);

inline Run load(const std::complex<float>* samples) {
    Run run;
    std::memcpy(&run, samples, sizeof run);
    return run;
}

inline void store(std::complex<float>* samples, Run run) {
    std::memcpy(static_cast<void*>(samples), &run, sizeof run);
}

// `swapped` exchanges each sample's I and Q. `summed` puts the sum of all samples in every place.
#ifdef __AVX2__
inline Run swapped(Run x) { return Run{x[1], x[0], x[3], x[2], x[5], x[4], x[7], x[6]}; }
inline Run summed(Run x) {
    x += Run{x[4], x[5], x[6], x[7], x[0], x[1], x[2], x[3]};
    return x + Run{x[2], x[3], x[0], x[1], x[6], x[7], x[4], x[5]};
}
constexpr Run kConjugate{1, -1, 1, -1, 1, -1, 1, -1};
#else
inline Run swapped(Run x) { return Run{x[1], x[0], x[3], x[2]}; }
inline Run summed(Run x) { return x + Run{x[2], x[3], x[0], x[1]}; }
constexpr Run kConjugate{1, -1, 1, -1};
#endif

inline Scalar sum_of(Run run) {
    const Run sum = summed(run);
    return {sum[0], sum[1]};
}

// `reals` puts each sample's I in both of its places, and `imaginaries` its Q.
#ifdef __AVX2__
inline Run reals(Run x) { return Run{x[0], x[0], x[2], x[2], x[4], x[4], x[6], x[6]}; }
#else
inline Run reals(Run x) { return Run{x[0], x[0], x[2], x[2]}; }
#endif
inline Run imaginaries(Run x) { return reals(swapped(x)); }
inline Run times(Run a, Run b) { return a * reals(b) - swapped(a) * imaginaries(b) * kConjugate; }

inline Run repeated(std::complex<float> z) {
    return kConjugate > 0 ? Run{} + z.real() : Run{} + z.imag();
}

// The first `count` samples of a run, and zeros after them.
inline Run load(const std::complex<float>* samples, int count) {
    if (count >= kRun) return load(samples);
    Run run{};
    std::memcpy(&run, samples, count * sizeof *samples);
    return run;
}

inline void store(std::complex<float>* samples, Run run, int count) {
    if (count >= kRun) return store(samples, run);
    std::memcpy(static_cast<void*>(samples), &run, count * sizeof *samples);
}

// out = factor * samples
inline void scale(const std::complex<float>* samples, std::complex<float> factor, int count,
                  std::complex<float>* out) {
    const Run factors = repeated(factor);
    for (int i = 0; i < count; i += kRun)
        store(out + i, times(load(samples + i, count - i), factors), count - i);
}

// Sums late * conj(early) in lanes.
struct Product {
    Run along{}, across{};

    void add(Run early, Run late) {
        along += early * late;
        across += early * swapped(late);
    }
    // Each lane's sum.
    Run lanes() const {
        const Run im = across * kConjugate;
        return kConjugate > 0 ? along + swapped(along) : im + swapped(im);
    }
    Scalar total() const { return sum_of(lanes()); }
};

// samples *= factors
inline void multiply(std::complex<float>* samples, const std::complex<float>* factors, int count) {
    for (int i = 0; i < count; i += kRun)
        store(samples + i, times(load(samples + i, count - i), load(factors + i, count - i)),
              count - i);
}

// Adds up what `part` gives for each stretch of samples. Those are short enough for single
// precision.
template <class Part>
Scalar in_stretches(std::ptrdiff_t count, Part part) {
    constexpr std::ptrdiff_t kStretch = 512;
    Scalar sum;
    for (std::ptrdiff_t at = 0; at < count; at += kStretch)
        sum = sum + part(at, static_cast<int>(std::min(kStretch, count - at)));
    return sum;
}

// a^H b
inline Scalar inner(const std::complex<float>* a, const std::complex<float>* b,
                    std::ptrdiff_t count) {
    return in_stretches(count, [&](std::ptrdiff_t at, int some) {
        Product product;
        for (int i = 0; i < some; i += kRun)
            product.add(load(a + at + i, some - i), load(b + at + i, some - i));
        return product.total();
    });
}

inline Scalar mean_of(const std::complex<float>* samples, std::ptrdiff_t count) {
    return in_stretches(count, [&](std::ptrdiff_t at, int some) {
        Run sum{};
        for (int i = 0; i < some; i += kRun) sum += load(samples + at + i, some - i);
        return sum_of(sum) * (1.0 / count);
    });
}

// The mean of |sample - dc|².
inline double power_of(const std::complex<float>* samples, std::ptrdiff_t count,
                       std::complex<float> dc = 0) {
    const double power = inner(samples, samples, count).re / count;
    if (dc == 0.f) return power;
    return std::max(power - 2 * real_dot(scalar(dc), mean_of(samples, count)) + std::norm(dc), 0.0);
}

}  // namespace gr::rice
