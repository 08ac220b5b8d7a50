// What the reference symbols of a payload show. Each SIMD lane holds a subcarrier.
#pragma once

#include <gnuradio/rice/equaliser.h>

#include "band.h"

namespace gr::rice {

constexpr double kSinrLimit = 1e6;
constexpr int kBand = kLanes<Pack>;  // The subcarriers in a column of the matrices here.

inline double total(Pack x) {
    double sum = 0;
    for (int i = 0; i < kBand; ++i) sum += x[i];
    return sum;
}

inline Scalar total(const Complex<Pack>& z) { return {total(z.re), total(z.im)}; }

// In units of the largest reference value, and whitened as U^-H x.
struct ReferenceFit {
    double scale;            // Into those units.
    CMatrix<Pack> whitener;  // U, as `cholesky` gives it, and the same in all lanes.
    CMatrix<Pack> channel;   // [streams * antennas, columns]
    CMatrix<Pack> left;      // [places * antennas, columns]
    std::vector<bool> is_sound;
    std::vector<double> phases;
    double noise, creep, middle;
};

ReferenceFit fit_references(const Grid& heard, const std::vector<int>& places,
                            const Grid& references);

}  // namespace gr::rice
