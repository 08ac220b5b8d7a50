#include "merge.h"

#include <numeric>

namespace gr::rice {
namespace {

using fit::kBand, fit::kReceive, fit::kX, fit::kY, fit::power_of;

constexpr double kAlike = 0.7, kInflated = 1.5, kResolved = 4, kOverlapping = 0.5;
constexpr double kCoinciding = 0.96, kClearly = 4;

double apart(double a, double b) { return std::remainder(a - b, 2 * M_PI); }

}  // namespace

Scalar Merger::correlation(int i, int j, std::initializer_list<int> axes) const {
    Scalar product = Scalar::one();
    for (const int axis : axes) {
        const auto &left = paths_[i].vectors[axis], &right = paths_[j].vectors[axis];
        product = product * dot(left.data(), right.data(), left.size()) * (1.0 / left.size());
    }
    return product;
}

void Merger::add(Path path) {
    for (int axis : {kReceive, kX, kY}) {
        path.vectors[axis].resize(plan_.elements[axis]);
        steer(phasor(axis ? -path.omegas[axis] : path.omegas[axis]), plan_.elements[axis],
              path.vectors[axis].data());
    }
    path.vectors[kBand].resize(plan_.offsets.size());
    plan_.band_turns(-path.omegas[kBand], path.vectors[kBand].data());
    paths_.push_back(std::move(path));
    for (int i = 0, j = paths_.size() - 1; i <= j; ++i) {
        gram_(i, j) = correlation(i, j, {kReceive, kX, kY, kBand});
        gram_(j, i) = conj(gram_(i, j));
    }
}

std::pair<int, int> Merger::unresolved() const {
    std::pair<int, int> found{-1, -1};
    auto overlap = [&](int i, int j) {
        Scalar both;
        for (int layer = 0; layer < gain.cols(); ++layer)
            both.add(conj(gain(i, layer)), gain(j, layer));
        return (both * gram_(kept_[i], kept_[j])).re;
    };
    auto is_resolved = [&](const Path& a, const Path& b, double reach) {
        for (int axis = 0; axis < omegas.cols(); ++axis) {
            const double distance = std::abs(apart(a.omegas[axis], b.omegas[axis]));
            if (distance > reach * (a.errors[axis] + b.errors[axis])) return true;
        }
        return false;
    };
    std::vector<int> near;
    for (int k = 0; k < gain.rows(); ++k) {
        if (found.first >= 0 && power_of(gain, k) <= power_of(gain, found.first)) continue;
        near.clear();
        for (int i = 0; i < gain.rows(); ++i) {
            if (norm(gram_(kept_[i], kept_[k])) > kAlike * kAlike) near.push_back(i);
        }
        double together = 0;
        for (const int i : near) {
            for (const int j : near) together += overlap(i, j);
        }
        int partner = -1;
        for (const int i : near) {
            const bool coincides = norm(gram_(kept_[i], kept_[k])) > kCoinciding * kCoinciding;
            if (i == k || !(coincides || power_of(gain, k) > kInflated * together)) continue;
            if (is_resolved(paths_[kept_[i]], paths_[kept_[k]],
                            kResolved * (coincides ? kClearly : 1)))
                continue;
            if (partner < 0 || overlap(k, i) < overlap(k, partner)) partner = i;
        }
        if (partner >= 0) found = {k, partner};
    }
    return found;
}

void Merger::join(int first, int second) {
    const Path &a = paths_[kept_[first]], &b = paths_[kept_[second]];
    const double share =
        power_of(gain, second) / (power_of(gain, first) + power_of(gain, second) + kTiny);
    Path both;
    for (int axis = 0; axis < omegas.cols(); ++axis) {
        const double step = apart(b.omegas[axis], a.omegas[axis]);
        both.omegas[axis] = apart(a.omegas[axis] + share * step, 0);
        both.errors[axis] = std::hypot(step / 2, std::min(a.errors[axis], b.errors[axis]));
    }
    kept_[first] = paths_.size();
    kept_.erase(kept_.begin() + second);
    add(std::move(both));
}

void Merger::refit(const CMatrix<double>& fitted) {
    const int size = kept_.size(), count = fitted.rows();
    CMatrix<double> factor(size, size);
    for (int j = 0; j < size; ++j) {
        for (int i = 0; i < size; ++i) factor(i, j) = gram_(kept_[i], kept_[j]);
        factor(j, j).re += 1e-9;
    }
    cholesky(factor);
    gain.resize(size, fitted.cols());
    double whole = kTiny, explained = 0;
    for (int layer = 0; layer < fitted.cols(); ++layer) {
        auto matched = [&](int path) { return dot(gram_.col(path), fitted.col(layer), count); };
        for (int k = 0; k < count; ++k) whole += real_dot(fitted(k, layer), matched(k));
        for (int k = 0; k < size; ++k) gain(k, layer) = matched(kept_[k]);
        forward_solve(factor, gain.col(layer));
        explained += energy(gain.col(layer), size);
        back_solve(factor, gain.col(layer));
    }
    gap = std::max(1 - explained / whole, 0.0);
}

void Merger::store() {
    const CMatrix<double> unsorted = gain;
    const int size = kept_.size();
    std::vector<int> order(size);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(),
                     [&](int a, int b) { return power_of(unsorted, a) > power_of(unsorted, b); });
    for (auto* field : {&omegas, &errors}) field->resize(size, field->cols());
    for (auto* field : {&receive, &transmit, &band}) field->resize(size, size);
    for (int k = 0; k < size; ++k) {
        const Path& path = paths_[kept_[order[k]]];
        std::array<double, fit::kAxes> spread{};
        double total = kTiny;
        for (int other = 0; other < size; ++other) {
            const int i = kept_[order[k]], j = kept_[order[other]];
            // Transposed, since NumPy's arrays are row-major.
            receive(other, k) = correlation(i, j, {kReceive});
            transmit(other, k) = correlation(i, j, {kX, kY});
            band(other, k) = correlation(i, j, {kBand});
            const double likeness = norm(gram_(i, j));
            if (likeness <= kOverlapping * kOverlapping) continue;
            const double weight = likeness * power_of(unsorted, order[other]);
            total += weight;
            for (int axis = 0; axis < omegas.cols(); ++axis) {
                spread[axis] +=
                    weight * std::pow(apart(paths_[j].omegas[axis], path.omegas[axis]), 2);
            }
        }
        for (int layer = 0; layer < gain.cols(); ++layer)
            gain(k, layer) = unsorted(order[k], layer);
        for (int axis = 0; axis < omegas.cols(); ++axis) {
            omegas(k, axis) = path.omegas[axis];
            errors(k, axis) =
                std::sqrt(path.errors[axis] * path.errors[axis] + spread[axis] / total);
        }
    }
}

void Merger::run(bool keeps_count) {
    const CMatrix<double> fitted = gain;
    gram_.resize(2 * gain.rows(), 2 * gain.rows());
    for (int k = 0; k < gain.rows(); ++k) {
        Path path;
        for (int axis = 0; axis < omegas.cols(); ++axis) {
            path.omegas[axis] = omegas(k, axis);
            path.errors[axis] = errors(k, axis);
        }
        add(std::move(path));
        kept_.push_back(k);
    }
    for (auto pair = unresolved(); pair.first >= 0; pair = unresolved()) {
        if (keeps_count) {
            gap = 1;
            break;
        }
        join(pair.first, pair.second);
        refit(fitted);
    }
    store();
}

}  // namespace gr::rice
