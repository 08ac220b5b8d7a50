// Built once, for the baseline CPU: Eigen code built for two instruction sets must not be mixed.
#include "svd.h"

#include <Eigen/SVD>

namespace gr::rice {

void right_singular_vectors(const std::complex<double>* matrix, int rows, int cols, int count,
                            std::complex<double>* vectors) {
    // Padding with zeros changes no right singular vector, and spares compiling Eigen's QR.
    const int size = std::max(rows, cols);
    Eigen::MatrixXcd square = Eigen::MatrixXcd::Zero(size, size);
    square.topLeftCorner(rows, cols) = Eigen::Map<const Eigen::MatrixXcd>(matrix, rows, cols);
    const Eigen::JacobiSVD<Eigen::MatrixXcd, Eigen::NoQRPreconditioner> svd(square,
                                                                            Eigen::ComputeFullV);
    Eigen::Map<Eigen::MatrixXcd>(vectors, cols, count) = svd.matrixV().topLeftCorner(cols, count);
}

}  // namespace gr::rice
