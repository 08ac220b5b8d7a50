// Eigenvalues and right eigenvectors of a small complex matrix, through its Schur form.
#pragma once

#include "matrix.h"

namespace gr::rice {

template <class R>
class GeneralEigen {
    using C = Complex<R>;

public:
    CMatrix<R> input;  // Filled by the caller; `compute` leaves the eigenvalues on its diagonal.

    void compute() {
        n_ = input.cols();
        basis_.zero(n_, n_);
        for (int i = 0; i < n_; ++i) basis_(i, i) = C::one();
        reduce_to_hessenberg();
        for (int last = n_ - 1; last > 0; --last) deflate(last);
        solve_triangular_vectors();
    }

    // out = row T, with T the eigenvectors. Both have one entry per eigenvalue.
    void times_vectors(const C* row, C* out) const {
        for (int k = 0; k < n_; ++k) {
            out[k] = {};
            for (int i = 0; i < n_; ++i) out[k].add(row[i], basis_(i, k));
        }
        for (int k = n_ - 1; k > 0; --k) {
            for (int i = 0; i < k; ++i) out[k].add(out[i], triangle_(i, k));
        }
    }

    // out = T^-1 column
    void solve_vectors(const C* column, C* out) const {
        for (int k = 0; k < n_; ++k) out[k] = dot(basis_.col(k), column, n_);
        back_solve(triangle_, out);
    }

private:
    static constexpr int kMaxSweeps = 40;

    // The unitary [[conj(a), conj(b)], [-b, a]], which turns (a, b) into (1, 0).
    struct Rotation {
        C a, b;
    };

    static Rotation zeroing(C a, C b) {
        const R square = norm(a) + norm(b), inverse = 1 / root(square + kTiny);
        return {select(square > 1e-80, a * inverse, C::one()),
                select(square > 1e-80, b * inverse, C{})};
    }

    static void rotate(C a, C b, C& first, C& second) {
        C new_first = a * first, new_second = conj(a) * second;
        new_first.add(b, second);
        new_second.add(-conj(b), first);
        first = new_first;
        second = new_second;
    }

    void rotate_rows(Rotation r, int row, int first_column) {
        for (int j = first_column; j < n_; ++j) {
            rotate(conj(r.a), conj(r.b), input(row, j), input(row + 1, j));
        }
    }

    void rotate_columns(Rotation r, int column, int rows) {
        for (int i = 0; i < rows; ++i) rotate(r.a, r.b, input(i, column), input(i, column + 1));
        for (int i = 0; i < n_; ++i) rotate(r.a, r.b, basis_(i, column), basis_(i, column + 1));
    }

    void reduce_to_hessenberg() {
        for (int j = 0; j < n_ - 2; ++j) {
            for (int i = n_ - 2; i > j; --i) {
                const Rotation r = zeroing(input(i, j), input(i + 1, j));
                rotate_rows(r, i, j);
                rotate_columns(r, i, n_);
            }
        }
    }

    // The eigenvalue of the trailing 2x2 block that is nearer to its last entry.
    C wilkinson_shift(int last) const {
        const C half = (input(last - 1, last - 1) - input(last, last)) * all_lanes<R>(0.5);
        const C product = input(last, last - 1) * input(last - 1, last);
        const C square = half * half + product;
        const R size = root(norm(square));
        const C along =
            select(square.re > 0, C{size + square.re, square.im}, C{square.im, size - square.re});
        const C radical = along * root(size / (norm(along) + kTiny));
        return input(last, last) -
               product / (half + select(real_dot(half, radical) < 0, -radical, radical));
    }

    // QR sweeps with an explicit shift until row `last` holds only its eigenvalue.
    void deflate(int last) {
        sweep_.resize(last, 1);
        for (int count = 1; count <= kMaxSweeps; ++count) {
            C& below = input(last, last - 1);
            const auto done =
                norm(below) <= 1e-31 * (norm(input(last, last)) + norm(input(last - 1, last - 1)));
            if (all(done)) break;
            below = select(done, C{}, below);
            // An occasional odd shift breaks the cycles that symmetric spectra can cause.
            const C shift = count % 10 ? wilkinson_shift(last) : input(last, last) + below;
            for (int i = 0; i <= last; ++i) input(i, i) = input(i, i) - shift;
            for (int i = 0; i < last; ++i) {
                sweep_(i) = zeroing(input(i, i), input(i + 1, i));
                rotate_rows(sweep_(i), i, i);
            }
            for (int i = 0; i < last; ++i) rotate_columns(sweep_(i), i, i + 2);
            for (int i = 0; i <= last; ++i) input(i, i) = input(i, i) + shift;
        }
    }

    void solve_triangular_vectors() {
        triangle_.resize(n_, n_);
        for (int k = 0; k < n_; ++k) {
            triangle_(k, k) = C::one();
            for (int i = k - 1; i >= 0; --i) {
                C sum;
                for (int j = i + 1; j <= k; ++j) sum.add(input(i, j), triangle_(j, k));
                triangle_(i, k) = sum / (input(k, k) - input(i, i));
            }
        }
    }

    int n_ = 0;
    CMatrix<R> basis_, triangle_;  // T = basis_ * triangle_
    Matrix<Rotation> sweep_;
};

}  // namespace gr::rice
