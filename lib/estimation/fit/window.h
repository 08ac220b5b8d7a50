// The frames that are fitted together. python/rice/estimation/fit explains each step.
#pragma once

#include <array>

#include "linalg/products.h"

namespace gr::rice::fit {

// A path's five phase steps: along the three arrays, from frame to frame, and across the band.
enum Axis { kReceive, kX, kY, kTime, kBand, kAxes };

// What is fixed for a link. estimation/plan.py explains each field.
struct Plan {
    std::array<int, 3> elements{}, samples{};
    int layers = 1, parameters = 5;
    bool hopping = false;
    CMatrix<double> pilots[3];  // [samples, elements]; the first is unused.
    std::vector<double> offsets;
    double mean_gain = 1, direction_cost = 0, first_path_cost = 0, path_cost = 0,
           weak_path_cost = 0;

    int pilot_count() const { return samples[kX] * samples[kY]; }
    int rows() const { return layers * elements[kReceive]; }

    // out[f] = exp(j slope offsets[f]). Offsets rise, mostly by one.
    void band_turns(double slope, Scalar* out) const {
        const Scalar step = phasor(slope);
        for (std::size_t f = 0; f < offsets.size(); ++f) {
            const bool follows = f && offsets[f] == offsets[f - 1] + 1;
            out[f] = follows ? out[f - 1] * step : phasor(slope * offsets[f]);
        }
    }
};

// A look is one subcarrier of one frame. The SIMD lanes hold a block of neighbouring looks.
struct Window {
    static constexpr int kBlock = kLanes<Pack>;
    // From this many hopping looks on, the pilots see all directions nearly alike.
    static constexpr int kManyLooks = 16;
    static constexpr double kNoiseWeight = 32, kNoiseFloor = 1e-10, kFloorPenalty = 4;

    const Plan& plan;
    std::vector<double> times;
    double stated_noise;  // Negative if it is not known.
    int frames, width, looks, blocks;
    CMatrix<Pack> data;      // [row and pilot, block]
    CMatrix<Pack> ramps[3];  // [element, block]: how each look's pilots have hopped along x and y.

    // Of the pilots of a narrowband window, along which a floor shows: [frame and pilot, mode].
    View modes{nullptr, 0, 0, 0};
    std::vector<double> gains;

    // `snapshots` is [looks, rows, pilots] with a mean power of 1, and `hops` is [looks, 2].
    Window(const Plan& link, std::vector<double> frame_times, double noise_var,
           const std::complex<double>* snapshots, const double* hops)
        : plan(link),
          times(std::move(frame_times)),
          stated_noise(noise_var),
          frames(times.size()),
          width(plan.offsets.size()),
          looks(frames * width),
          blocks((looks + kBlock - 1) / kBlock),
          data(plan.rows() * plan.pilot_count(), blocks) {
        for (int axis : {kX, kY}) ramps[axis].zero(plan.elements[axis], blocks);
        for (int look = 0; look < looks; ++look) {
            const int block = look / kBlock, l = look % kBlock;
            for (int i = 0; i < data.rows(); ++i) set_lane(data(i, block), l, scalar(*snapshots++));
            for (int axis : {kX, kY}) {
                Scalar value = Scalar::one();
                const Scalar step = phasor(*hops++);
                for (int m = 0; m < plan.elements[axis]; ++m, value = value * step) {
                    set_lane(ramps[axis](m, block), l, value);
                }
            }
        }
    }

    double values() const { return static_cast<double>(looks) * data.rows(); }
    double weight() const { return stated_noise < 0 ? 0 : kNoiseWeight; }
    bool sees_evenly() const { return plan.hopping && looks >= kManyLooks; }

    // The noise variance that a misfit shows, once a fit has taken so many complex values.
    double noise_var(double misfit, double taken) const {
        const double spare = std::max(values() - taken, 0.5) + weight();
        return std::max((misfit + weight() * stated_noise) / spare, kNoiseFloor);
    }

    // -log likelihood of a misfit, up to a constant. A floor adds its `volume` for each row.
    double cost(double misfit) const {
        return (values() + weight()) * std::log(noise_var(misfit, 0));
    }
    double volume(double strength) const {
        double sum = strength ? kFloorPenalty : 0;
        for (int i = 0; strength && i < modes.count; ++i) sum += std::log1p(strength * gains[i]);
        return sum;
    }

    // The share of a still path's energy that a floor of this strength leaves, in the mean.
    double kept_share(double strength) const {
        double kept = kTiny, whole = kTiny;
        for (const double gain : gains) {
            kept += gain / (1 + strength * gain);
            whole += gain;
        }
        return kept / whole;
    }
};

// Paths, and how well they explain a window.
struct Fit {
    std::vector<std::array<double, kAxes>> omegas;
    std::vector<std::array<double, 2>>
        phases;  // Each frame's phase, and its slope across the band.
    bool moving = false;
    double noise_var = 1e-2;  // What the paths leave in each value.
    double strength = 0;      // The power of a floor on each element, over the noise's.
    double unevenness = 0;    // The nats that it gains if each direction has its own.
    // Set by `Model::evaluate`.
    CMatrix<double> gain;  // [path, layer]
    CMatrix<double> gram;  // Of the paths at unit gain, beside the floor.
    double misfit = 0;

    int size() const { return omegas.size(); }
};

// What the Cramér-Rao bound says of a fit.
struct Bound {
    std::vector<std::array<double, kAxes>> std_errors;
    // The energy of the error in the newest frame's channel: all of it, and that of the gains.
    double variance = 0, of_gains = 0;
};

inline double power_of(const CMatrix<double>& gain, int path) {
    double power = 0;
    for (int layer = 0; layer < gain.cols(); ++layer) power += norm(gain(path, layer));
    return power;
}

inline Complex<Pack> gathered(const Scalar* values) {
    Complex<Pack> lanes;
    for (int l = 0; l < kLanes<Pack>; ++l) set_lane(lanes, l, values[l]);
    return lanes;
}

// Calls body(count). The usual count of pilots is passed as a constant, so that loops unroll.
template <class Body>
void with_count(int count, Body body) {
    if (count == 4) return body(std::integral_constant<int, 4>{});
    body(count);
}

inline Scalar total(Complex<Pack> z) {
    Scalar sum;
    for (int l = 0; l < kLanes<Pack>; ++l) sum = sum + lane(z, l);
    return sum;
}

}  // namespace gr::rice::fit
