// Lets each transmit factor take any shape, then matches it against every direction again.
//
// The free problem has few local minima, so this moves several wrongly placed paths at once.
#pragma once

#include "model.h"
#include "peaks.h"

namespace gr::rice {

class Rematcher {
public:
    Rematcher(const Plan& plan, const PeakFinder& peaks) : plan_(plan), peaks_(peaks) {}

    // `model` is placed at `paths`. Axis `first` (1 or 2) is matched before the other.
    void run(const CMatrix<double>& frame, const Model<double>& model, int first,
             Paths<double>& paths) {
        const int count = paths.count(), second = 3 - first;
        for (int axis = 0; axis < 3; ++axis) factor_[axis] = model.response[axis];
        beams_.zero(frame.rows(), count);
        receive_gram_.resize(count, count);
        for (int l = 0; l < count; ++l) {
            for (int m = 0; m < frame.cols(); ++m) {
                add_scaled(beams_.col(l), conj(factor_[0](m, l)), frame.col(m), frame.rows());
            }
            for (int k = 0; k <= l; ++k) {
                receive_gram_(k, l) = dot(factor_[0].col(k), factor_[0].col(l), frame.cols());
            }
        }
        set_free(first);
        set_free(second);
        for (int axis : {first, second}) {
            set_free(axis);
            for (int k = 0; k < count; ++k) {
                const int cell = peaks_.match(axis, factor_[axis].col(k));
                paths.steps(axis, k) = peaks_.step(axis, cell);
                std::copy_n(peaks_.response(axis, cell), plan_.samples[axis], factor_[axis].col(k));
            }
        }
    }

private:
    // Least squares for one transmit factor, given the other two.
    void set_free(int axis) {
        const CMatrix<double>& other = factor_[3 - axis];
        const int count = other.cols(), nx = plan_.samples[1];
        const int stride = axis == 1 ? 1 : nx, other_stride = axis == 1 ? nx : 1;
        gram_.resize(count, count);
        for (int l = 0; l < count; ++l) {
            for (int k = 0; k <= l; ++k) {
                gram_(k, l) = receive_gram_(k, l) * dot(other.col(k), other.col(l), other.rows());
            }
            gram_(l, l).re *= 1.003;
        }
        cholesky(gram_);
        row_.resize(count, 1);
        for (int n = 0; n < plan_.samples[axis]; ++n) {
            for (int k = 0; k < count; ++k) {
                Scalar sum;
                for (int i = 0; i < other.rows(); ++i) {
                    sum.add(conj(other(i, k)), beams_(n * stride + i * other_stride, k));
                }
                row_(k) = sum;
            }
            forward_solve(gram_, row_.col(0));
            back_solve(gram_, row_.col(0));
            for (int k = 0; k < count; ++k) factor_[axis](n, k) = row_(k);
        }
    }

    const Plan& plan_;
    const PeakFinder& peaks_;
    CMatrix<double> factor_[3], beams_, receive_gram_, gram_, row_;
};

}  // namespace gr::rice
