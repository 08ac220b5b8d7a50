#include "departures.h"

#include <algorithm>
#include <cstring>

#include "linalg/lanes.h"

namespace gr::rice::looks {
namespace {

using Floats = float __attribute__((vector_size(sizeof(Pack))));
constexpr int kFloats = sizeof(Floats) / sizeof(float);

Floats load(const float* from) {
    Floats values;
    std::memcpy(&values, from, sizeof values);
    return values;
}

void store(Floats values, float* to) { std::memcpy(to, &values, sizeof values); }

// The sum of factors[n] times the n-th row of a matrix, on one register's worth of its columns.
inline std::array<Floats, 2> combined(const std::complex<float>* factors, int count,
                                      const float* re, const float* im, int stride) {
    Floats sums[4]{};
    for (int n = 0; n < count; ++n) {
        const Floats a = load(re + n * stride), b = load(im + n * stride);
        sums[0] += factors[n].real() * a;
        sums[1] += factors[n].imag() * b;
        sums[2] += factors[n].real() * b;
        sums[3] += factors[n].imag() * a;
    }
    return {sums[0] - sums[1], sums[2] + sums[3]};
}

// In radians: where a line of heights, which spans a turn, peaks near this cell.
double vertex(const float* line, int stride, int size, int cell) {
    auto at = [&](int step) {
        return std::sqrt(double{line[(cell + step + size) % size * stride]});
    };
    const double before = at(-1), after = at(1);
    const double shift = (after - before) / (2 * (2 * at(0) - before - after) + kTiny);
    return 2 * M_PI * (cell + (before * after > 0 ? std::clamp(shift, -0.5, 0.5) : 0)) / size;
}

}  // namespace

Departures::Departures(std::array<int, 2> elements, std::array<int, 2> cells, const float* weights)
    : elements_(elements),
      cells_(cells),
      width_((cells[0] + kFloats - 1) / kFloats * kFloats),
      x_re_(elements[0] * width_),
      x_im_(x_re_),
      weights_(cells[1] * width_) {
    for (int cell = 0; cell < cells[0]; ++cell) {
        const Scalar step = phasor(2 * M_PI * cell / cells[0]);
        Scalar value = Scalar::one();
        for (int m = 0; m < elements[0]; ++m, value = value * step) {
            x_re_[m * width_ + cell] = value.re;
            x_im_[m * width_ + cell] = value.im;
        }
    }
    for (int cell = 0; cell < cells[1]; ++cell) {
        const Scalar step = phasor(2 * M_PI * cell / cells[1]);
        Scalar value = Scalar::one();
        for (int m = 0; m < elements[1]; ++m, value = value * step)
            y_.emplace_back(value.re, value.im);
        std::copy_n(weights + cell * cells[0], cells[0], &weights_[cell * width_]);
    }
}

std::vector<Departure> Departures::strongest(const std::complex<float>* beams, int count,
                                             int layers) const {
    const auto [mx, my] = elements_;
    std::vector<float> re(my * width_), im(re), heights(weights_.size());
    std::vector<Departure> found;
    for (int beam = 0; beam < count; ++beam) {
        std::fill(heights.begin(), heights.end(), 0);
        Floats tops{};
        for (int layer = 0; layer < layers; ++layer, beams += mx * my) {
            for (int x = 0; x < width_; x += kFloats) {
                for (int m = 0; m < my; ++m) {
                    const auto sum = combined(beams + m * mx, mx, &x_re_[x], &x_im_[x], width_);
                    store(sum[0], &re[m * width_ + x]);
                    store(sum[1], &im[m * width_ + x]);
                }
                for (int y = 0, at = x; y < cells_[1]; ++y, at += width_) {
                    const auto [a, b] = combined(&y_[y * my], my, &re[x], &im[x], width_);
                    const Floats sum = load(&heights[at]) + (a * a + b * b) * load(&weights_[at]);
                    store(sum, &heights[at]);
                    tops = larger(sum, tops);
                }
            }
        }
        int lane = 0, best = 0;
        for (int l = 1; l < kFloats; ++l) lane = tops[l] > tops[lane] ? l : lane;
        for (int at = lane; at < static_cast<int>(heights.size()); at += kFloats) {
            if (heights[at] > heights[best]) best = at;
        }
        const int y = best / width_, x = best % width_;
        found.push_back({heights[best], vertex(&heights[y * width_], 1, cells_[0], x),
                         vertex(&heights[x], width_, cells_[1], y)});
    }
    return found;
}

}  // namespace gr::rice::looks
