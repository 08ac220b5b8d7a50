// Real and complex numbers that are either one double or a SIMD register of them.
//
// The matrices here are too small to vectorise along. Instead each kernel is a template on its
// real type R and has no branch on data, so `Pack` runs it on several frames at once.
#pragma once

#include <cmath>
#include <complex>
#include <cstring>
#include <type_traits>

namespace gr::rice {

#ifdef __AVX2__
using Pack = double __attribute__((vector_size(32)));
#else
using Pack = double __attribute__((vector_size(16)));
#endif
using Mask = decltype(Pack{} < Pack{});

template <class R>
constexpr int kLanes = sizeof(R) / sizeof(double);

// Added to divisors, so that degenerate frames give finite numbers. Frames have unit energy.
constexpr double kTiny = 1e-100;

template <class R>
R all_lanes(double value) {
    return R{} + value;
}

inline double lane(double x, int) { return x; }
inline double lane(Pack x, int i) { return x[i]; }
inline void set_lane(double& x, int, double value) { x = value; }
inline void set_lane(Pack& x, int i, double value) { x[i] = value; }

inline bool all(bool condition) { return condition; }
inline bool all(Mask condition) {
    auto result = condition[0];
    for (int i = 1; i < kLanes<Pack>; ++i) result &= condition[i];
    return result != 0;
}

inline double root(double x) { return std::sqrt(x); }
inline Pack root(Pack x) {
    Pack result{};
    for (int i = 0; i < kLanes<Pack>; ++i) result[i] = std::sqrt(x[i]);
    return result;
}

template <class R>
R larger(R a, R b) {
    return a > b ? a : b;
}

// The lanes with these numbers, where those of `b` follow those of `a`.
template <int... I, class Vector>
Vector shuffled(Vector a, Vector b) {
#if __has_builtin(__builtin_shufflevector)
    return __builtin_shufflevector(a, b, I...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){I...});
#endif
}

template <class R>
struct Complex {
    R re{}, im{};

    static Complex one() { return {all_lanes<R>(1), R{}}; }
    static Complex from(Complex<double> z) { return {all_lanes<R>(z.re), all_lanes<R>(z.im)}; }

    friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
    friend Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
    friend Complex operator-(Complex a) { return {-a.re, -a.im}; }
    friend Complex operator*(Complex a, R b) { return {a.re * b, a.im * b}; }
    friend Complex operator*(Complex a, Complex b) {
        return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
    }
    friend Complex operator/(Complex a, Complex b) { return a * conj(b) * (1 / (norm(b) + kTiny)); }
    friend Complex conj(Complex a) { return {a.re, -a.im}; }
    friend R norm(Complex a) { return a.re * a.re + a.im * a.im; }
    // Re(conj(a) b)
    friend R real_dot(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }

    // += a b, in the order that compiles to four fused multiply-adds.
    void add(Complex a, Complex b) {
        re = re + a.re * b.re - a.im * b.im;
        im = im + a.re * b.im + a.im * b.re;
    }
};

using Scalar = Complex<double>;

template <class R, class Condition>
Complex<R> select(Condition condition, Complex<R> a, Complex<R> b) {
    return {condition ? a.re : b.re, condition ? a.im : b.im};
}

// z / |z|, and 1 for zero.
template <class R>
Complex<R> unit(Complex<R> z) {
    const R size = norm(z);
    return select(size > kTiny, z * (1 / root(size + kTiny)), Complex<R>::one());
}

template <class R>
Scalar lane(const Complex<R>& z, int i) {
    return {lane(z.re, i), lane(z.im, i)};
}

template <class R>
void set_lane(Complex<R>& z, int i, Scalar value) {
    set_lane(z.re, i, value.re);
    set_lane(z.im, i, value.im);
}

// A pack can also hold the interleaved parts of kPerPack complex numbers.
constexpr int kPerPack = kLanes<Pack> / 2;

inline Pack load(const Scalar* from) {
    Pack values;
    std::memcpy(&values, from, sizeof values);
    return values;
}

inline void store(Scalar* to, Pack values) {
    std::memcpy(static_cast<void*>(to), &values, sizeof values);
}

// `swapped` exchanges real and imaginary parts, and `times_j` multiplies by j.
#ifdef __AVX2__
inline Pack swapped(Pack x) { return Pack{x[1], x[0], x[3], x[2]}; }
inline Pack times_j(Pack x) { return swapped(x) * Pack{-1, 1, -1, 1}; }
#else
inline Pack swapped(Pack x) { return Pack{x[1], x[0]}; }
inline Pack times_j(Pack x) { return swapped(x) * Pack{-1, 1}; }
#endif

inline Scalar scalar(std::complex<double> z) { return {z.real(), z.imag()}; }
inline Scalar phasor(double angle) { return {std::cos(angle), std::sin(angle)}; }

}  // namespace gr::rice
