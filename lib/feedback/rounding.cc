#include "rounding.h"

#include <tuple>

namespace gr::rice {
namespace {

constexpr double kTurn = 2 * M_PI, kSmallest = 0x1p-64;
constexpr int kRefitSweeps = 2, kFewestBits = 6;

using Gains = std::vector<std::complex<double>>;

double level_of(std::complex<double> gain) {
    return 2 * std::log2(std::abs(gain) + 1e-300) + kUnitLevel;
}

void strongest_first(std::vector<Path>& paths) {
    std::stable_sort(paths.begin(), paths.end(),
                     [](const Path& a, const Path& b) { return norm(a.gain) > norm(b.gain); });
}

std::complex<double> row_times(const Matrix<double>& overlaps, int row, const Gains& gains) {
    std::complex<double> sum;
    for (std::size_t k = 0; k < gains.size(); ++k) sum += overlaps(k, row) * gains[k];
    return sum;
}

// Of the first `count` paths.
Gains refit(const Matrix<double>& overlaps, const Gains& wanted, const std::vector<Path>& paths,
            int count) {
    Gains gains(count);
    for (int k = 0; k < count; ++k) gains[k] = paths[k].gain;
    for (int sweep = 0; sweep < kRefitSweeps; ++sweep) {
        for (int k = 0; k < count; ++k) gains[k] += wanted[k] - row_times(overlaps, k, gains);
    }
    return gains;
}

// [element, path]: the paths' steering vectors along one axis, or with `sign` -1 their conjugates.
CMatrix<double> steering(const Elements& elements, const std::vector<Path>& paths, int axis,
                         int sign) {
    CMatrix<double> vectors(elements[axis], paths.size());
    for (int k = 0; k < vectors.cols(); ++k) {
        steer(phasor((axis ? -sign : sign) * paths[k].omegas[axis]), elements[axis],
              vectors.col(k));
    }
    return vectors;
}

}  // namespace

std::vector<int> allocate(const Elements& elements, const std::vector<int>& levels, int total) {
    const int fields = kFieldsPerPath * levels.size();
    std::vector<int> widths(fields), claims(fields), open;
    for (int i = 0; i < fields; ++i) {
        const int field = i % kFieldsPerPath;
        claims[i] = (field == 3 ? -33 : 0) - 4 * (levels[0] - levels[i / kFieldsPerPath]);
        if (field < 3) {
            const unsigned long long spread = elements[field] * elements[field] - 1;
            claims[i] += bit_length(spread * spread * spread * spread) - 15;
        }
        if (field >= 3 || elements[field] > 1) open.push_back(i);
    }
    // A bit takes 8 off a claim. So in each round every field within 8 of the top claim gets one,
    // and the order within a round is always the same.
    if (open.empty()) return widths;
    int top = claims[open[0]];
    for (const int i : open) top = std::max(top, claims[i]);
    auto place = [&](int i) { return std::pair((top - claims[i]) % 8, i); };
    std::sort(open.begin(), open.end(), [&](int a, int b) { return place(a) < place(b); });
    total = std::min<int>(total, kMaxWidth * open.size());
    for (int round = 0; total > 0; ++round) {
        for (const int i : open) {
            const bool gets =
                total > 0 && top - claims[i] < 8 * (round + 1) && widths[i] < kMaxWidth;
            widths[i] += gets;
            total -= gets;
        }
    }
    return widths;
}

Rounder::Rounder(const Elements& elements, const std::vector<Path>& paths, const Channel& channel)
    : elements_(elements), channel_(channel) {
    for (Path path : paths) {
        for (double& omega : path.omegas) omega = std::remainder(omega, kTurn);
        path.gain *= std::polar(1.0, centre_phase(path));
        if (std::abs(path.gain) >= kSmallest) paths_.push_back(path);
    }
    strongest_first(paths_);
    overlaps_ = overlaps(paths_);
    const Gains target = wanted(paths_);
    const double power = energy(channel.data(), channel.size()) / channel.size();
    for (std::size_t count = 1; count <= paths_.size(); ++count) {
        const Gains& gains = gains_.emplace_back(refit(overlaps_, target, paths_, count));
        double explained = 0;
        for (std::size_t k = 0; k < count; ++k) {
            explained += real(conj(gains[k]) * (2.0 * target[k] - row_times(overlaps_, k, gains)));
        }
        lost.push_back(std::max(power - explained, 0.0));
    }
}

Selection Rounder::select(int count) const {
    Selection selection{{paths_.begin(), paths_.begin() + count}, {}, lost[count - 1]};
    for (int k = 0; k < count; ++k) selection.paths[k].gain = gains_[count - 1][k];
    strongest_first(selection.paths);
    for (const Path& path : selection.paths) {
        selection.levels.push_back(std::clamp(std::floor(level_of(path.gain)), 0.0, kLevels - 1.0));
    }
    return selection;
}

double Rounder::rounding_error(const Selection& selection, const std::vector<int>& widths) const {
    double errors[kFieldsPerPath]{0, 0, 0, M_LN2 * M_LN2 / 4, kTurn * kTurn}, total = 0;
    for (int axis = 0; axis < 3; ++axis) {
        errors[axis] = (elements_[axis] * elements_[axis] - 1) / 12.0 * kTurn * kTurn;
    }
    auto width = widths.begin();
    for (const Path& path : selection.paths) {
        double share = 0;
        for (const double error : errors) share += error / 12 / (1LL << 2 * *width++);
        total += norm(path.gain) * std::min(share, 2.0);
    }
    return total;
}

PathFields Rounder::fill(int bits) const {
    Selection best;
    std::vector<int> best_widths;
    double least = INFINITY;
    const int most = std::max(room_for_paths(bits, {kUnitLevel}) / kFewestBits, 1);
    for (int count = std::min<int>(paths_.size(), most); count > 0; --count) {
        const Selection selection = select(count);
        const int total = room_for_paths(bits, selection.levels);
        if (total < 0) continue;
        const std::vector<int> widths = allocate(elements_, selection.levels, total);
        const double error = selection.lost + rounding_error(selection, widths);
        if (error < least) std::tie(best, best_widths, least) = std::tie(selection, widths, error);
        if (selection.lost + own_power(count - 1) > least) break;
    }
    return round(best, best_widths);
}

PathFields Rounder::round(const Selection& selection, const std::vector<int>& widths) const {
    PathFields fields{selection.levels, widths, std::vector<int>(widths.size()), {}};
    for (const Path& path : selection.paths) fields.sources.push_back(path.source);
    auto steps = [&](int i) { return static_cast<double>(1 << widths[i]); };
    auto store = [&](int i, double value) {
        fields.values[i] = static_cast<long long>(value) & ((1 << widths[i]) - 1);
    };
    std::vector<Path> paths = selection.paths;
    const int count = paths.size();
    for (int k = 0; k < count; ++k) {
        for (int axis = 0, i = kFieldsPerPath * k; axis < 3; ++axis, ++i) {
            const double cell = std::nearbyint(paths[k].omegas[axis] * steps(i) / kTurn);
            paths[k].omegas[axis] = cell * kTurn / steps(i);
            store(i, cell);
        }
    }
    const Gains gains = refit(overlaps(paths), wanted(paths), paths, count);
    for (int k = 0, i = 3; k < count; ++k, i += kFieldsPerPath) {
        const double above = level_of(gains[k]) - selection.levels[k];
        store(i, std::clamp(std::floor(above * steps(i)), 0.0, steps(i) - 1));
        store(i + 1,
              std::nearbyint((arg(gains[k]) - centre_phase(paths[k])) / kTurn * steps(i + 1)));
    }
    return fields;
}

Channel Rounder::left_by(const PathFields& fields) const {
    std::vector<Path> paths;
    for (std::size_t k = 0, i = 0; k < fields.levels.size(); ++k, i += kFieldsPerPath) {
        auto share = [&](int field, double offset = 0) {
            return (fields.values[i + field] + offset) / (1 << fields.widths[i + field]);
        };
        const double size = std::exp2((fields.levels[k] - kUnitLevel + share(3, 0.5)) / 2);
        paths.push_back({{kTurn * share(0), kTurn * share(1), kTurn * share(2)},
                         std::polar(size, kTurn * share(4)),
                         0});
    }
    const int count = paths.size(), mx = elements_[1], my = elements_[2];
    const auto down = steering(elements_, paths, 0, 1), across = steering(elements_, paths, 1, 1),
               up = steering(elements_, paths, 2, 1);
    Channel left(channel_.size()), shares(count);
    for (int row = 0; row < elements_[0] * my; ++row) {
        for (int k = 0; k < count; ++k)
            shares[k] = scalar(paths[k].gain) * down(row / my, k) * up(row % my, k);
        combine(across.col(0), mx, count, shares.data(), 1, &left[row * mx]);
    }
    for (std::size_t i = 0; i < left.size(); ++i) left[i] = channel_[i] - left[i];
    return left;
}

double Rounder::centre_phase(const Path& path) const {
    double phase = 0;
    for (int axis = 0; axis < 3; ++axis) {
        phase += (axis ? -0.5 : 0.5) * (elements_[axis] - 1) * path.omegas[axis];
    }
    return phase;
}

Matrix<double> Rounder::overlaps(const std::vector<Path>& paths) const {
    Matrix<double> result;
    result.resize(paths.size(), paths.size());
    for (int j = 0; j < result.cols(); ++j) {
        for (int i = 0; i <= j; ++i) {
            double product = 1;
            for (int axis = 0; axis < 3 && i < j; ++axis) {
                const double half = (paths[i].omegas[axis] - paths[j].omegas[axis]) / 2;
                const double size = elements_[axis], sine = size * std::sin(half);
                product *= std::abs(sine) > 1e-6 ? std::sin(size * half) / sine
                                                 : std::cos((size - 1) * half);
            }
            result(i, j) = result(j, i) = product;
        }
    }
    return result;
}

Gains Rounder::wanted(const std::vector<Path>& paths) const {
    const auto [rx, mx, my] = elements_;
    const auto down = steering(elements_, paths, 0, -1), across = steering(elements_, paths, 1, 1),
               up = steering(elements_, paths, 2, -1);
    Channel plane(mx * my), line(mx);
    Gains result;
    for (int k = 0; k < down.cols(); ++k) {
        combine(channel_.data(), mx * my, rx, down.col(k), 1, plane.data());
        combine(plane.data(), mx, my, up.col(k), 1, line.data());
        const Scalar sum = dot(across.col(k), line.data(), mx) * phasor(centre_phase(paths[k]));
        result.emplace_back(sum.re / channel_.size(), sum.im / channel_.size());
    }
    return result;
}

double Rounder::own_power(int path) const {
    double shared = 0;
    for (int k = 0; k < path; ++k) shared += overlaps_(k, path) * overlaps_(k, path);
    return norm(paths_[path].gain) * std::max(1 - 2 * shared, 0.0);
}

}  // namespace gr::rice
