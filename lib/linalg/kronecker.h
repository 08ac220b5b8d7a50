// Outer and Kronecker products over the three axes of a frame or a channel.
//
// Axes are listed in the order receive, x, y. Values are flattened as [receive, y, x].
#pragma once

#include <array>

#include "matrix.h"

namespace gr::rice {

using PerAxis = std::array<const CMatrix<double>*, 3>;

// Calls visit(index, value) for each value of the outer product of column `j` of three matrices.
template <class Visit>
void for_outer(const PerAxis& factors, int j, Visit visit) {
    const CMatrix<double>&receive = *factors[0], &along_x = *factors[1], &along_y = *factors[2];
    int index = 0;
    for (int m = 0; m < receive.rows(); ++m) {
        for (int y = 0; y < along_y.rows(); ++y) {
            const Scalar both = receive(m, j) * along_y(y, j);
            for (int x = 0; x < along_x.rows(); ++x) visit(index++, both * along_x(x, j));
        }
    }
}

// Multiplies each column of `values` by the Kronecker product of one matrix per axis.
inline void along_axes(const PerAxis& matrices, CMatrix<double>& values, CMatrix<double>& scratch) {
    const int columns = values.cols();
    int before = 1, after = values.rows();
    for (int axis : {0, 2, 1}) {
        const CMatrix<double>& matrix = *matrices[axis];
        const int rows = matrix.rows(), cols = matrix.cols();
        after /= cols;
        scratch.resize(before * rows * after, columns);
        for (int b = 0; b < before * columns; ++b) {
            const Scalar* in = values.col(0) + b * cols * after;
            Scalar* out = scratch.col(0) + b * rows * after;
            if (after == 1) combine(matrix.col(0), rows, cols, in, 1, out);
            for (int i = 0; after > 1 && i < rows; ++i) {
                combine(in, after, cols, &matrix(i), rows, out + i * after);
            }
        }
        std::swap(values, scratch);
        before *= rows;
    }
}

}  // namespace gr::rice
