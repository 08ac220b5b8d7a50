// A narrowband window's remainder, as far as its fit must allow for it: a floor in all directions.
#include <numeric>
#include <tuple>

#include "linalg/hermitian_eigen.h"
#include "model.h"

namespace gr::rice::fit {
namespace {

constexpr double kWeakest = 1.0 / 256, kStrengthStep = 2, kStrongest = 2;
constexpr int kStrengths = 44;

}  // namespace

// [frame and pilot, row]
CMatrix<double> Model::by_pilot(const CMatrix<Pack>& looks) const {
    const int pilots = plan_.pilot_count();
    CMatrix<double> out(window_.looks * pilots, plan_.rows());
    for (int d = 0; d < plan_.rows(); ++d) {
        for (int look = 0; look < window_.looks; ++look) {
            const Lanes* from = &looks(d * pilots, look / Window::kBlock);
            for (int n = 0; n < pilots; ++n)
                out(look * pilots + n, d) = lane(from[n], look % Window::kBlock);
        }
    }
    return out;
}

CMatrix<double> Model::taken(CMatrix<double> on_modes) const {
    for (int j = 0; j < on_modes.cols(); ++j) {
        for (int i = 0; i < on_modes.rows(); ++i) on_modes(i, j) = on_modes(i, j) * roots_[i];
    }
    return on_modes;
}

void Model::subtract_floor(const Fit& fit) {
    const View& modes = window_.modes;
    whitened_ = residual;
    const int pilots = plan_.pilot_count(), antennas = plan_.elements[kReceive];
    CMatrix<double> left = taken(data_on_modes_), floor(modes.size, 1);
    for (int d = 0; d < plan_.rows(); ++d) {
        for (int k = 0; k < fit.size(); ++k) {
            const Scalar heard = fit.gain(k, d / antennas) * vectors_[kReceive](d % antennas, k);
            add_scaled(left.col(d), -heard, taken_paths_.col(k), modes.count);
        }
    }
    left = taken(std::move(left));
    for (int d = 0; d < plan_.rows(); ++d) {
        combine(modes.first, modes.size, modes.count, left.col(d), 1, floor.col(0));
        for (int i = 0; i < modes.size; ++i) {
            const int look = i / pilots, l = look % Window::kBlock;
            Lanes& value = whitened_(d * pilots + i % pilots, look / Window::kBlock);
            set_lane(value, l, lane(value, l) - floor(i));
        }
    }
}

// One Newton step on all phases together, since the floor ties the frames to each other.
void Model::align_beside_floor(Fit& fit) {
    const View& modes = window_.modes;
    const int pilots = plan_.pilot_count(), rows = plan_.rows(), frames = window_.frames;
    const CMatrix<double> data = by_pilot(data_), left = by_pilot(whitened_);
    CMatrix<double> along(modes.count * rows, frames);
    Matrix<double> curvature(frames, frames);
    std::vector<double> change(frames);
    for (int t = 0; t < frames; ++t) {
        const View own(modes.first + t * pilots, pilots, modes.count, modes.stride);
        const CMatrix<double> seen =
            taken(inner(own, View(&data(t * pilots), pilots, rows, data.rows())));
        std::copy_n(seen.col(0), along.rows(), along.col(t));
    }
    lower_real_inner(along, along, [&](int i, int j, double sum) { curvature(i, j) = -sum; });
    for (int t = 0; t < frames; ++t) {
        for (int d = 0; d < rows; ++d) {
            curvature(t, t) += energy(&data(t * pilots, d), pilots) * (1 + 1e-12);
            change[t] += dot(&data(t * pilots, d), &left(t * pilots, d), pilots).im;
        }
        curvature(t, t) += fit.noise_var / 2;
    }
    ldl(curvature);
    ldl_solve(curvature, change.data());
    for (int t = 0; t < frames; ++t) fit.phases[t][0] += std::atan(change[t]);
    turn_data(fit);
    solve_gains(fit);
}

void Model::find_floor(Fit& fit) {
    const int rows = plan_.rows(), size = fit.size(), count = window_.modes.count;
    if (!directions_.cols()) {
        HermitianEigen<double> eigen;
        const CMatrix<double> data = by_pilot(data_);
        eigen.input = inner(data, data, true);
        for (int i = 0; i < rows * rows; ++i)
            eigen.input(i) = eigen.input(i) * (1 / window_.values());
        eigen.compute();
        eigen.leading_vectors(rows, directions_);
        for (int d = 0; d < rows; ++d)
            direction_powers_.push_back(eigen.values(d) * window_.values());
    }
    CMatrix<double> left;
    multiply(by_pilot(residual), directions_, left);
    const CMatrix<double> sides = transmit_sides(fit, {});
    const CMatrix<double> left_on_modes = inner(window_.modes, left),
                          paths = inner(window_.modes, sides);
    const double mean_gain =
        std::accumulate(window_.gains.begin(), window_.gains.end(), 0.0) / count;

    // [direction, strength], and the strengths' volumes.
    Matrix<double> misfits(rows, kStrengths);
    std::vector<double> shares(count), volumes;
    auto whitened_energy = [&](const CMatrix<double>& columns, const CMatrix<double>& on_modes,
                               int j) {
        double sum = energy(columns.col(j), columns.rows());
        for (int i = 0; i < count; ++i) sum -= shares[i] * norm(on_modes(i, j));
        return std::max(sum, 0.0);
    };
    const double energy_left = energy(left.col(0), left.rows() * rows) / count;
    double least = INFINITY, least_misfit = 0;
    for (int step = 0; step < kStrengths; ++step) {
        const double strength = step ? kWeakest * std::pow(kStrengthStep, step) / mean_gain : 0;
        for (int i = 0; i < count; ++i) shares[i] = 1 - 1 / (1 + strength * window_.gains[i]);
        double misfit = 0;
        for (int d = 0; d < rows; ++d)
            misfit += misfits(d, step) = whitened_energy(left, left_on_modes, d);
        volumes.push_back(window_.volume(strength));
        double cost = window_.cost(misfit) + rows * volumes.back();
        // A path's parameters must be stated the more finely, the further it stands out.
        const double noise_var = window_.noise_var(misfit, plan_.parameters * size / 2.0);
        for (int k = 0; k < size; ++k) {
            const double height =
                whitened_energy(sides, paths, k) * plan_.elements[kReceive] * power_of(fit.gain, k);
            cost += plan_.parameters / 2.0 * std::log1p(height / noise_var);
        }
        if (cost < least)
            std::tie(least, fit.strength, least_misfit) = std::tuple(cost, strength, misfit);
        // No floor is stronger than all that the paths leave.
        if (strength * mean_gain * noise_var > kStrongest * energy_left) break;
    }
    const double noise_var = window_.noise_var(least_misfit, 0);
    // Few pilots cannot show many directions: those are then fitted to the noise.
    if (2 * rows > left.rows()) return;
    // The directions that noise alone could have made so strong share one strength.
    const double stated = window_.stated_noise > 0 ? window_.stated_noise : INFINITY;
    const double edge =
        std::min(fit.noise_var, stated) * std::pow(std::sqrt(rows) + std::sqrt(left.rows()), 2);
    double misfit = 0, volume = 0;
    for (int first = 0, count_alike; first < rows; first += count_alike) {
        count_alike = direction_powers_[first] < edge ? rows - first : 1;
        auto pooled = [&](int step) {
            return std::accumulate(&misfits(first, step), &misfits(first, step) + count_alike, 0.0);
        };
        auto cost = [&](int step) {
            return pooled(step) / noise_var + count_alike * volumes[step];
        };
        int best = 0;
        for (int step = 1; step < static_cast<int>(volumes.size()); ++step) {
            if (cost(step) < cost(best)) best = step;
        }
        misfit += pooled(best);
        volume += count_alike * volumes[best];
    }
    fit.unevenness = window_.cost(least_misfit) + rows * window_.volume(fit.strength) -
                     window_.cost(misfit) - volume;
}

}  // namespace gr::rice::fit
