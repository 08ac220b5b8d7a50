// Separates a mobile's streams on a payload. equaliser.py and references.py in python/rice/air hold
// the NumPy reference, and explain it. Sizes that do not fit throw std::invalid_argument.
#pragma once

#include <complex>
#include <vector>

namespace gr::rice {

// Row-major [layers, symbols, subcarriers], where a layer is an antenna or a stream.
struct Grid {
    const std::complex<float>* data;
    int layers, symbols, width;
    std::ptrdiff_t stride;  // From one layer to the next.

    const std::complex<float>* row(int layer, int symbol) const {
        return data + layer * stride + static_cast<std::ptrdiff_t>(symbol) * width;
    }
};

struct Equalised {
    std::vector<double> sinr;  // Row-major [streams, subcarriers]
    double slope;
};

// The symbols of `heard` at `places` carry the `references`. `polynomials` are row-major
// [degrees, subcarriers]. `values` gets the symbols at `rows`, as [streams, rows, subcarriers].
Equalised equalise(const Grid& heard, const std::vector<int>& places, const Grid& references,
                   const float* polynomials, const std::vector<int>& rows,
                   std::complex<float>* values);

}  // namespace gr::rice
