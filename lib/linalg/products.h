// Products of tall complex matrices, vectorised along their columns.
#pragma once

#include "matrix.h"

namespace gr::rice {

// Columns of `size` values, each `stride` values after the one before.
struct View {
    const Scalar* first;
    int size, count, stride;

    View(const Scalar* start, int values, int columns, int apart)
        : first(start), size(values), count(columns), stride(apart) {}
    View(const CMatrix<double>& m) : View(m.col(0), m.rows(), m.cols(), m.rows()) {}
    const Scalar* col(int j) const { return first + static_cast<std::ptrdiff_t>(j) * stride; }
};

namespace detail {

// A block of a^H b that fits into the registers, from the columns i and j on.
template <int Rows, int Cols>
inline void inner_block(View a, int i, View b, int j, CMatrix<double>& out) {
    Pack alike[Rows][Cols]{}, crossed[Rows][Cols]{};
    const int whole = a.size - a.size % kPerPack;
    for (int n = 0; n < whole; n += kPerPack) {
        for (int c = 0; c < Cols; ++c) {
            const Pack right = load(b.col(j + c) + n), turned = swapped(right);
            for (int r = 0; r < Rows; ++r) {
                const Pack left = load(a.col(i + r) + n);
                alike[r][c] += left * right;
                crossed[r][c] += left * turned;
            }
        }
    }
    for (int c = 0; c < Cols; ++c) {
        for (int r = 0; r < Rows; ++r) {
            Scalar sum = dot(a.col(i + r) + whole, b.col(j + c) + whole, a.size - whole);
            for (int l = 0; l < kLanes<Pack>; l += 2) {
                sum.re += alike[r][c][l] + alike[r][c][l + 1];
                sum.im += crossed[r][c][l] - crossed[r][c][l + 1];
            }
            out(i + r, j + c) = sum;
        }
    }
}

template <int Rows>
void inner_rows(View a, int i, View b, int j, CMatrix<double>& out) {
    for (; j + 2 <= b.count; j += 2) inner_block<Rows, 2>(a, i, b, j, out);
    if (j < b.count) inner_block<Rows, 1>(a, i, b, j, out);
}

}  // namespace detail

// a^H b. Where that is known to be Hermitian, only half of it is worked out.
inline CMatrix<double> inner(View a, View b, bool hermitian = false) {
    CMatrix<double> out(a.count, b.count);
    int i = 0;
    for (; i + 2 <= a.count; i += 2) detail::inner_rows<2>(a, i, b, hermitian ? i : 0, out);
    if (i < a.count) detail::inner_rows<1>(a, i, b, hermitian ? i : 0, out);
    for (int j = 0; hermitian && j < b.count; ++j) {
        for (i = j + 1; i < a.count; ++i) out(i, j) = conj(out(j, i));
    }
    return out;
}

// Calls store(i, j, value) with the real part of a^H b, for at least all i >= j.
template <class Store>
void lower_real_inner(View a, View b, Store store) {
    constexpr int kSide = 3;  // Of a block of sums that fits into the registers.
    const int whole = a.size - a.size % kPerPack, last = a.count - 1;
    for (int j = 0; j <= last; j += kSide) {
        for (int i = j; i <= last; i += kSide) {
            const Scalar *left[kSide], *right[kSide];
            for (int k = 0; k < kSide; ++k) {
                left[k] = a.col(std::min(i + k, last));
                right[k] = b.col(std::min(j + k, last));
            }
            Pack sums[kSide][kSide];  // With braces, GCC would clear these in memory.
            for (auto& row : sums) row[0] = row[1] = row[2] = Pack{};
            for (int n = 0; n < whole; n += kPerPack) {
                for (int c = 0; c < kSide; ++c) {
                    for (int r = 0; r < kSide; ++r)
                        sums[r][c] += load(left[r] + n) * load(right[c] + n);
                }
            }
#pragma GCC unroll 3
            for (int c = 0; c < kSide; ++c) {
#pragma GCC unroll 3
                for (int r = 0; r < kSide; ++r) {
                    double sum = whole < a.size ? real_dot(left[r][whole], right[c][whole]) : 0;
                    for (int l = 0; l < kLanes<Pack>; l += 2)
                        sum += sums[r][c][l] + sums[r][c][l + 1];
                    store(std::min(i + r, last), std::min(j + c, last), sum);
                }
            }
        }
    }
}

// Inverts a symmetric matrix in place, by sweeping. False if it is not positive definite.
inline bool invert(Matrix<double>& a) {
    const int size = a.cols();
    for (int k = 0; k < size; ++k) {
        if (!(a(k, k) > 0)) return false;
        double* pivots = a.col(k);
        const double inverse = 1 / pivots[k];
        for (int j = 0; j < size; ++j) {
            if (j == k) continue;
            double* column = a.col(j);
            const double factor = column[k] * inverse;
            for (int i = 0; i < size; ++i) column[i] -= factor * pivots[i];
            column[k] = factor;
        }
        for (int i = 0; i < size; ++i) pivots[i] *= -inverse;
        pivots[k] = inverse;
    }
    return true;
}

}  // namespace gr::rice
