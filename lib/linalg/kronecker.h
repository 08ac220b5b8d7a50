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

// Multiplies `values` by the Kronecker product of one matrix per axis.
template <class R>
void along_axes(const PerAxis& matrices, CMatrix<R>& values, CMatrix<R>& scratch) {
    int before = 1, after = values.rows();
    for (int axis : {0, 2, 1}) {
        const CMatrix<double>& matrix = *matrices[axis];
        const int rows = matrix.rows(), cols = matrix.cols();
        after /= cols;
        scratch.resize(before * rows * after, 1);
        for (int b = 0; b < before; ++b) {
            for (int i = 0; i < rows; ++i) {
                for (int a = 0; a < after; ++a) {
                    Complex<R> sum;
                    for (int j = 0; j < cols; ++j) {
                        sum.add(Complex<R>::from(matrix(i, j)), values((b * cols + j) * after + a));
                    }
                    scratch((b * rows + i) * after + a) = sum;
                }
            }
        }
        std::swap(values, scratch);
        before *= rows;
    }
}

}  // namespace gr::rice
