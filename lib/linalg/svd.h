// The accurate and slower way to a subspace, for frames whose Gram matrix is too ill-conditioned.
#pragma once

#include <complex>

namespace gr::rice {

// The first `count` right singular vectors of the column-major rows x cols matrix, into `vectors`.
void right_singular_vectors(const std::complex<double>* matrix, int rows, int cols, int count,
                            std::complex<double>* vectors);

}  // namespace gr::rice
