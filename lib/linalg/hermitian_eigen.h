// Eigenvalues and leading eigenvectors of a small Hermitian matrix of norm about 1.
#pragma once

#include "matrix.h"

namespace gr::rice {

template <class R>
class HermitianEigen {
    using C = Complex<R>;

public:
    CMatrix<R> input;  // Filled by the caller, both triangles; `compute` overwrites it.
    Matrix<R> values;  // Descending.

    void compute() {
        n_ = input.cols();
        tridiagonalise();
        diagonalise();
        sort();
    }

    void leading_vectors(int count, CMatrix<R>& vectors) const {
        vectors.resize(n_, count);
        for (int k = 0; k < count; ++k) {
            C* v = vectors.col(k);
            for (int l = 0; l < kLanes<R>; ++l) {
                const R* source = rotations_.col(order_(k, l));
                for (int i = 0; i < n_; ++i) set_lane(v[i].re, l, lane(source[i], l));
            }
            for (int i = 0; i < n_; ++i) v[i] = phases_(i) * v[i].re;
            for (int j = n_ - 3; j >= 0; --j) {
                const C* mirror = &input(j + 1, j);
                const int size = n_ - j - 1;
                add_scaled(v + j + 1, -dot(mirror, v + j + 1, size), mirror, size);
            }
        }
    }

private:
    static constexpr int kMaxSweeps = 30;

    // Householder reflections, kept below the diagonal of `input`, then phases that make the
    // off-diagonal real.
    void tridiagonalise() {
        diagonal_.resize(n_, 1);
        off_.zero(n_, 1);
        phases_.resize(n_, 1);
        phases_(0) = C::one();
        for (int j = 0; j < n_; ++j) {
            diagonal_(j) = input(j, j).re;
            const int size = n_ - j - 1;
            if (size == 0) break;
            C* mirror = &input(j + 1, j);
            off_(j) = root(energy(mirror, size));
            const C direction = unit(mirror[0]);
            phases_(j + 1) = phases_(j) * (size == 1 ? direction : -direction);
            if (size == 1) continue;
            const R scale = 1 / root(off_(j) * (off_(j) + real_dot(direction, mirror[0])) + kTiny);
            mirror[0] = mirror[0] + direction * off_(j);
            for (int i = 0; i < size; ++i) mirror[i] = mirror[i] * scale;
            reflect_trailing_block(mirror, j + 1, size);
        }
    }

    // A = (I - m m^H) A (I - m m^H)
    void reflect_trailing_block(const C* mirror, int first, int size) {
        image_.resize(size, 1);
        C* image = image_.col(0);
        for (int k = 0; k < size; ++k) image[k] = dot(&input(first, first + k), mirror, size);
        add_scaled(image, C{-0.5 * dot(mirror, image, size).re, R{}}, mirror, size);
        for (int k = 0; k < size; ++k) {
            for (int i = k; i < size; ++i) {
                C value = input(first + i, first + k);
                value.add(-mirror[i], conj(image[k]));
                value.add(-image[i], conj(mirror[k]));
                input(first + k, first + i) = conj(value);
                input(first + i, first + k) = value;
            }
        }
    }

    // QL sweeps. The shift is explicit because then a sweep passes through a zero on the
    // off-diagonal, so the lanes need not agree on where the matrix splits.
    void diagonalise() {
        rotations_.zero(n_, n_);
        for (int i = 0; i < n_; ++i) rotations_(i, i) = all_lanes<R>(1);
        for (int top = 0; top < n_ - 1; ++top) {
            for (int sweep = 0; sweep < kMaxSweeps; ++sweep) {
                const auto done = off_(top) * off_(top) < 1e-32;
                if (all(done)) break;
                off_(top) = done ? R{} : off_(top);
                const R half = 0.5 * (diagonal_(top + 1) - diagonal_(top));
                const R square = off_(top) * off_(top);
                const R radius = root(half * half + square + kTiny);
                ql_sweep(top, diagonal_(top) - square / (half < 0 ? half - radius : half + radius));
            }
        }
    }

    void ql_sweep(int top, R shift) {
        R pivot = diagonal_(n_ - 1) - shift, cosine = all_lanes<R>(1), sine{};
        for (int i = n_ - 2; i >= top; --i) {
            const R shifted = diagonal_(i) - shift, coupling = cosine * off_(i);
            const R carried = cosine * pivot, square = pivot * pivot + off_(i) * off_(i);
            const R length = root(square + kTiny), inverse = 1 / length;
            off_(i + 1) = sine * length;
            sine = square > 1e-80 ? off_(i) * inverse : R{};
            cosine = square > 1e-80 ? pivot * inverse : all_lanes<R>(1);
            pivot = cosine * shifted - sine * coupling;
            diagonal_(i + 1) = carried + sine * (cosine * coupling + sine * shifted) + shift;
            R *left = rotations_.col(i), *right = rotations_.col(i + 1);
            for (int k = 0; k < n_; ++k) {
                const R a = left[k], b = right[k];
                left[k] = cosine * a - sine * b;
                right[k] = sine * a + cosine * b;
            }
        }
        off_(top) = sine * pivot;
        diagonal_(top) = cosine * pivot + shift;
    }

    // Each value's place is the number of values ahead of it, which takes no branch to count.
    void sort() {
        values.resize(n_, 1);
        order_.zero(n_, kLanes<R>);
        for (int i = 0; i < n_; ++i) {
            R ahead{};
            for (int j = 0; j < i; ++j) ahead += diagonal_(j) >= diagonal_(i) ? R{} + 1 : R{};
            for (int j = i; j < n_; ++j) ahead += diagonal_(j) > diagonal_(i) ? R{} + 1 : R{};
            for (int l = 0; l < kLanes<R>; ++l) {
                const int place = static_cast<int>(lane(ahead, l));
                order_(place, l) = i;
                set_lane(values(place), l, lane(diagonal_(i), l));
            }
        }
    }

    int n_ = 0;
    Matrix<R> diagonal_, off_, rotations_;
    CMatrix<R> phases_, image_;
    Matrix<int> order_;
};

}  // namespace gr::rice
