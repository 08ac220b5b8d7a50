// Values across the subcarriers of a band, which lie on either side of an empty carrier.
#pragma once

#include "linalg/matrix.h"
#include "samples.h"

namespace gr::rice {

using Sample = std::complex<float>;

inline int offset_of(int subcarrier, int width) {
    return subcarrier - width / 2 + (subcarrier >= width / 2);
}

inline Sample sample(Scalar z) { return {static_cast<float>(z.re), static_cast<float>(z.im)}; }

inline double angle(Scalar z) { return std::atan2(z.im, z.re); }

// out[i] = size * exp(j (phase + slope * i))
inline void ramp(double size, double phase, double slope, int count, Sample* out) {
    // Single precision carries each of the first few on for a short way only.
    constexpr int kFew = 16;
    Sample first[kFew];
    const Scalar step = phasor(slope);
    Scalar leap = Scalar::one(), start = phasor(phase) * size;
    for (int i = 0; i < kFew; ++i, leap = leap * step) first[i] = sample(leap);
    for (int at = 0; at < count; at += kFew, start = start * leap)
        scale(first, sample(start), std::min(kFew, count - at), out + at);
}

// The same with each subcarrier's offset in place of i.
inline void band_ramp(double size, double phase, double slope, int width, Sample* out) {
    ramp(size, phase - slope * (width / 2), slope, width / 2, out);
    ramp(size, phase + slope, slope, width - width / 2, out + width / 2);
}

}  // namespace gr::rice
