// A column-major matrix that keeps its storage, and the linear solvers the kernels share.
#pragma once

#include <algorithm>
#include <vector>

#include "lanes.h"

namespace gr::rice {

template <class T>
class Matrix {
public:
    Matrix() = default;
    // Of zeros.
    Matrix(int rows, int cols) { resize(rows, cols); }

    // Allocates only when the matrix has never been this large. The contents are unspecified.
    void resize(int rows, int cols) {
        rows_ = rows;
        cols_ = cols;
        if (data_.size() < size()) data_.resize(size());
    }
    void zero(int rows, int cols) {
        resize(rows, cols);
        std::fill_n(data_.begin(), size(), T{});
    }
    int rows() const { return rows_; }
    int cols() const { return cols_; }
    T* col(int j) { return data_.data() + j * rows_; }
    const T* col(int j) const { return data_.data() + j * rows_; }
    T& operator()(int i, int j = 0) { return data_[i + j * rows_]; }
    const T& operator()(int i, int j = 0) const { return data_[i + j * rows_]; }

private:
    std::size_t size() const { return static_cast<std::size_t>(rows_) * cols_; }

    std::vector<T> data_;
    int rows_ = 0, cols_ = 0;
};

template <class R>
using CMatrix = Matrix<Complex<R>>;

// a^H b
template <class R>
inline Complex<R> dot(const Complex<R>* a, const Complex<R>* b, int n) {
    Complex<R> sum;
    for (int i = 0; i < n; ++i) sum.add(conj(a[i]), b[i]);
    return sum;
}

template <class R>
inline R energy(const Complex<R>* a, int n) {
    R sum{};
    for (int i = 0; i < n; ++i) sum += norm(a[i]);
    return sum;
}

// y += scale x
template <class R>
inline void add_scaled(Complex<R>* y, Complex<R> scale, const Complex<R>* x, int n) {
    for (int i = 0; i < n; ++i) y[i].add(scale, x[i]);
}

// out[m] = step^m
inline void steer(Scalar step, int elements, Scalar* out) {
    out[0] = Scalar::one();
    for (int m = 1; m < elements; ++m) out[m] = out[m - 1] * step;
}

// out = the sum of `count` columns of `size` values, each times one of `shares`. Those lie `apart`.
inline void combine(const Scalar* columns, int size, int count, const Scalar* shares, int apart,
                    Scalar* out) {
    int n = 0;
    auto take = [&](auto packs) {
        for (; n + packs * kPerPack <= size; n += packs * kPerPack) {
            Pack by_re[packs]{}, by_im[packs]{};
            for (int j = 0; j < count; ++j) {
                for (int p = 0; p < packs; ++p) {
                    const Pack values = load(columns + j * size + n + p * kPerPack);
                    by_re[p] += shares[j * apart].re * values;
                    by_im[p] += shares[j * apart].im * values;
                }
            }
            for (int p = 0; p < packs; ++p)
                store(out + n + p * kPerPack, by_re[p] + times_j(by_im[p]));
        }
    };
    take(std::integral_constant<int, 4>{});
    take(std::integral_constant<int, 2>{});
    take(std::integral_constant<int, 1>{});
    if (n == size) return;
    Scalar sum;
    for (int j = 0; j < count; ++j) sum.add(shares[j * apart], columns[j * size + n]);
    out[n] = sum;
}

// out = a b
template <class R>
void multiply(const CMatrix<R>& a, const CMatrix<R>& b, CMatrix<R>& out) {
    out.zero(a.rows(), b.cols());
    for (int j = 0; j < b.cols(); ++j) {
        if constexpr (kLanes<R> == 1) {
            combine(a.col(0), a.rows(), a.cols(), b.col(j), 1, out.col(j));
        } else {
            for (int k = 0; k < a.cols(); ++k) add_scaled(out.col(j), b(k, j), a.col(k), a.rows());
        }
    }
}

// out = a^H
template <class R>
void adjoint(const CMatrix<R>& a, CMatrix<R>& out) {
    out.resize(a.cols(), a.rows());
    for (int j = 0; j < a.cols(); ++j) {
        for (int i = 0; i < a.rows(); ++i) out(j, i) = conj(a(i, j));
    }
}

// Factor a Hermitian matrix, given by its upper triangle, in place as U^H U. The diagonal holds
// 1 / U[j, j]. Pivots are kept positive, so a singular matrix gives large but finite solutions.
template <class R>
void cholesky(CMatrix<R>& a) {
    for (int j = 0; j < a.cols(); ++j) {
        Complex<R>* u = a.col(j);
        for (int i = 0; i < j; ++i) u[i] = (u[i] - dot(a.col(i), u, i)) * a(i, i).re;
        u[j] = {1 / root(larger(u[j].re - energy(u, j), u[j].re * 1e-15 + kTiny)), R{}};
    }
}

// b = U^-H b
template <class R>
inline void forward_solve(const CMatrix<R>& u, Complex<R>* b) {
    for (int i = 0; i < u.cols(); ++i) b[i] = (b[i] - dot(u.col(i), b, i)) * u(i, i).re;
}

// b = U^-1 b
template <class R>
inline void back_solve(const CMatrix<R>& u, Complex<R>* b) {
    for (int i = u.cols() - 1; i >= 0; --i) {
        b[i] = b[i] * u(i, i).re;
        add_scaled(b, -b[i], u.col(i), i);
    }
}

// Factor a real symmetric matrix, given by its lower triangle, in place as L D L^T. The diagonal
// holds 1 / D.
template <class R>
void ldl(Matrix<R>& a) {
    const int n = a.cols();
    for (int j = 0; j < n; ++j) {
        R* l = a.col(j);
        const R inverse = 1 / larger(l[j], all_lanes<R>(kTiny));
        for (int k = j + 1; k < n; ++k) {
            const R factor = l[k] * inverse;
            R* target = a.col(k);
            for (int i = k; i < n; ++i) target[i] -= factor * l[i];
            l[k] = factor;
        }
        l[j] = inverse;
    }
}

// b = L^-1 b, for a b that is zero before `first`.
template <class R>
inline void ldl_forward(const Matrix<R>& l, R* b, int first = 0) {
    for (int j = first; j < l.cols(); ++j) {
        const R known = b[j];
        for (int i = j + 1; i < l.cols(); ++i) b[i] -= l(i, j) * known;
    }
}

// b = (L D L^T)^-1 b
template <class R>
void ldl_solve(const Matrix<R>& l, R* b) {
    ldl_forward(l, b);
    for (int j = l.cols() - 1; j >= 0; --j) {
        R sum = b[j] * l(j, j);
        for (int i = j + 1; i < l.cols(); ++i) sum -= l(i, j) * b[i];
        b[j] = sum;
    }
}

// Least squares by modified Gram-Schmidt, which does not square the condition number.
template <class R>
class LeastSquares {
public:
    // x = argmin |a x - b|. Overwrites a and b.
    void solve(CMatrix<R>& a, CMatrix<R>& b, CMatrix<R>& x) {
        const int rows = a.rows(), n = a.cols();
        upper_.resize(n, n);
        x.resize(n, b.cols());
        for (int j = 0; j < n; ++j) {
            Complex<R>* q = a.col(j);
            const R inverse = 1 / root(energy(q, rows) + kTiny);
            for (int i = 0; i < rows; ++i) q[i] = q[i] * inverse;
            upper_(j, j) = {inverse, R{}};
            auto remove_q = [&](Complex<R>* column) {
                const Complex<R> along = dot(q, column, rows);
                add_scaled(column, -along, q, rows);
                return along;
            };
            for (int k = j + 1; k < n; ++k) upper_(j, k) = remove_q(a.col(k));
            for (int k = 0; k < b.cols(); ++k) x(j, k) = remove_q(b.col(k));
        }
        for (int k = 0; k < b.cols(); ++k) back_solve(upper_, x.col(k));
    }

private:
    CMatrix<R> upper_;
};

}  // namespace gr::rice
