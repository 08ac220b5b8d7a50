// The search contracts one axis at a time, in single precision. The energy left after each
// contraction bounds every peak beneath it, so most of the grid is never computed.
#include "peaks.h"

#include <numeric>

#include "model.h"

namespace gr::rice {
namespace {

using Floats = float __attribute__((vector_size(sizeof(Pack)), aligned(4), may_alias));
constexpr int kWidth = sizeof(Pack) / sizeof(float);
constexpr int kMaxSamples = 128;  // Along any axis; Link refuses more.

int padded(int count) { return (count + kWidth - 1) / kWidth * kWidth; }
Floats& at(float* p) { return *reinterpret_cast<Floats*>(p); }
const Floats& at(const float* p) { return *reinterpret_cast<const Floats*>(p); }

// Rows `cell` onward of matched * v, where v has its entries `stride` apart.
template <class Planes>
inline void contract(const Planes& matched, int cell, const float* v_re, const float* v_im,
                     int stride, Floats& re, Floats& im) {
    re = im = Floats{};
    for (int n = 0; n < matched.re.cols(); ++n) {
        const Floats a = at(&matched.re(cell, n)), b = at(&matched.im(cell, n));
        re = re + a * v_re[n * stride] - b * v_im[n * stride];
        im = im + a * v_im[n * stride] + b * v_re[n * stride];
    }
}

}  // namespace

PeakFinder::PeakFinder(const Plan& plan) : plan_(plan), order_(plan.grid[0]) {
    Model<double> model(plan);
    Paths<double> path;
    path.resize(1);
    for (int axis = 0; axis < 3; ++axis) {
        const int cells = plan.grid[axis], samples = plan.samples[axis];
        steps_[axis].resize(cells, 1);
        responses_[axis].resize(samples, cells);
        matched_[axis].re.zero(padded(cells), samples);
        matched_[axis].im.zero(padded(cells), samples);
        for (int cell = 0; cell < cells; ++cell) {
            steps_[axis](cell) = path.steps(axis) = phasor(2 * M_PI * cell / cells);
            model.place({}, path);
            const Scalar* response = model.response[axis].col(0);
            const double scale = 1 / std::sqrt(energy(response, samples) + kTiny);
            for (int n = 0; n < samples; ++n) {
                responses_[axis](n, cell) = response[n] * scale;
                matched_[axis].re(cell, n) = static_cast<float>(response[n].re * scale);
                matched_[axis].im(cell, n) = static_cast<float>(-response[n].im * scale);
            }
        }
    }
    const int snapshots = plan.samples[1] * plan.samples[2];
    for (auto part : {&Planes::re, &Planes::im}) {
        (frame_.*part).resize(snapshots, plan.samples[0]);
        (beams_.*part).resize(padded(plan.grid[0]), snapshots);
        (rows_.*part).resize(padded(plan.grid[1]), plan.samples[2]);
    }
    power_.resize(padded(plan.grid[2]), plan.grid[0] * plan.grid[1]);
}

int PeakFinder::match(int axis, const Scalar* factor) const {
    const int samples = plan_.samples[axis];
    const double scale = 1 / std::sqrt(energy(factor, samples) + kTiny);
    float factor_re[kMaxSamples], factor_im[kMaxSamples], highest = 0;
    for (int n = 0; n < samples; ++n) {
        factor_re[n] = static_cast<float>(factor[n].re * scale);
        factor_im[n] = static_cast<float>(factor[n].im * scale);
    }
    int best = 0;
    for (int cell = 0; cell < plan_.grid[axis]; cell += kWidth) {
        Floats re, im;
        contract(matched_[axis], cell, factor_re, factor_im, 1, re, im);
        const Floats power = re * re + im * im;
        for (int i = 0; i < kWidth; ++i) {
            best = power[i] > highest ? cell + i : best;
            highest = larger<float>(highest, power[i]);
        }
    }
    return best;
}

const std::vector<PeakFinder::Peak>& PeakFinder::find(const CMatrix<double>& residual,
                                                      float share) {
    const int snapshots = residual.rows(), arrivals = plan_.grid[0], stride = padded(arrivals);
    const double scale = 1 / std::sqrt(energy(residual.col(0), plan_.frame_size()) + kTiny);
    for (int i = 0; i < plan_.frame_size(); ++i) {
        frame_.re(i) = static_cast<float>(residual(i).re * scale);
        frame_.im(i) = static_cast<float>(residual(i).im * scale);
    }
    bounds_.zero(stride, 1);
    for (int cell = 0; cell < stride; cell += kWidth) {
        for (int n = 0; n < snapshots; ++n) {
            Floats re, im;
            contract(matched_[0], cell, &frame_.re(n), &frame_.im(n), snapshots, re, im);
            at(&beams_.re(cell, n)) = re;
            at(&beams_.im(cell, n)) = im;
            at(&bounds_(cell)) += re * re + im * im;
        }
    }
    std::iota(order_.begin(), order_.end(), 0);
    std::sort(order_.begin(), order_.end(), [&](int a, int b) { return bounds_(a) > bounds_(b); });
    row_maxima_.zero(plan_.grid[1], arrivals);
    float highest = 0;
    for (int arrival : order_) {
        if (bounds_(arrival) >= share * highest) scan_arrival(arrival, share, highest);
    }
    peaks_.clear();
    for (int row = 0; row < power_.cols(); ++row) {
        if (row_maxima_(row) < share * highest || row_maxima_(row) == 0) continue;
        collect_peaks(row / plan_.grid[1], row % plan_.grid[1], share * highest);
    }
    if (peaks_.empty()) peaks_.push_back({});
    std::sort(peaks_.begin(), peaks_.end(), [](auto& a, auto& b) { return a.power > b.power; });
    return peaks_;
}

void PeakFinder::scan_arrival(int arrival, float share, float& highest) {
    const int nx = plan_.samples[1], ny = plan_.samples[2], stride = rows_.re.rows();
    row_bounds_.zero(stride, 1);
    for (int cell = 0; cell < stride; cell += kWidth) {
        for (int y = 0; y < ny; ++y) {
            Floats re, im;
            contract(matched_[1], cell, &beams_.re(arrival, y * nx), &beams_.im(arrival, y * nx),
                     beams_.re.rows(), re, im);
            at(&rows_.re(cell, y)) = re;
            at(&rows_.im(cell, y)) = im;
            at(&row_bounds_(cell)) += re * re + im * im;
        }
    }
    for (int x = 0; x < plan_.grid[1]; ++x) {
        if (row_bounds_(x) < share * highest) continue;
        float* power = power_.col(arrival * plan_.grid[1] + x);
        Floats top{};
        for (int cell = 0; cell < power_.rows(); cell += kWidth) {
            Floats re, im;
            contract(matched_[2], cell, &rows_.re(x), &rows_.im(x), stride, re, im);
            const Floats value = re * re + im * im;
            at(power + cell) = value;
            top = top > value ? top : value;
        }
        float row_maximum = 0;
        for (int i = 0; i < kWidth; ++i) row_maximum = larger<float>(row_maximum, top[i]);
        row_maxima_(x, arrival) = row_maximum;
        highest = std::max(highest, row_maximum);
    }
}

// Adds the cells of one row that reach `level` and are no lower than their six neighbours.
void PeakFinder::collect_peaks(int arrival, int x, float level) {
    auto wrap = [&](int axis, int cell) {
        return cell < 0 ? plan_.grid[axis] - 1 : cell == plan_.grid[axis] ? 0 : cell;
    };
    const float* power = power_.col(arrival * plan_.grid[1] + x);
    // A row that was skipped has a maximum of zero and stale powers.
    auto row = [&](int a, int b) {
        return row_maxima_(b, a) > 0 ? power_.col(a * plan_.grid[1] + b) : power;
    };
    const float* const beside[]{row(wrap(0, arrival - 1), x), row(wrap(0, arrival + 1), x),
                                row(arrival, wrap(1, x - 1)), row(arrival, wrap(1, x + 1))};
    for (int first = 0; first < plan_.grid[2]; first += kWidth) {
        auto high = at(power + first) >= level;
        for (const float* other : beside) high &= at(power + first) >= at(other + first);
        if (all(reinterpret_cast<Mask>(high) == 0)) continue;
        for (int y = first; y < std::min(first + kWidth, plan_.grid[2]); ++y) {
            if (high[y - first] &&
                power[y] >= larger(power[wrap(2, y - 1)], power[wrap(2, y + 1)])) {
                peaks_.push_back({power[y], {arrival, x, y}});
            }
        }
    }
}

}  // namespace gr::rice
