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

// Calls visit(index, value) for each element of a path's channel, whose first element is `first`.
template <class Visit>
void for_elements(const Elements& elements, const Path& path, Scalar first, Visit visit) {
    const Scalar down = phasor(path.omegas[0]), up = phasor(-path.omegas[2]);
    std::array<Scalar, 32> row{Scalar::one(), phasor(-path.omegas[1])};
    for (int x = 2; x < elements[1]; ++x) row[x] = row[x - 1] * row[1];
    for (int r = 0, i = 0; r < elements[0]; ++r, first = first * down) {
        Scalar start = first;
        for (int y = 0; y < elements[2]; ++y, start = start * up) {
            for (int x = 0; x < elements[1]; ++x) visit(i++, start * row[x]);
        }
    }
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
    auto weaker = [&](int a, int b) { return std::pair(claims[a], b) < std::pair(claims[b], a); };
    std::make_heap(open.begin(), open.end(), weaker);
    for (; total > 0 && !open.empty(); --total) {
        std::pop_heap(open.begin(), open.end(), weaker);
        claims[open.back()] -= 8;
        if (++widths[open.back()] == kMaxWidth) {
            open.pop_back();
        } else {
            std::push_heap(open.begin(), open.end(), weaker);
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
    Channel left = channel_;
    for (std::size_t k = 0, i = 0; k < fields.levels.size(); ++k, i += kFieldsPerPath) {
        auto share = [&](int field, double offset = 0) {
            return (fields.values[i + field] + offset) / (1 << fields.widths[i + field]);
        };
        const Path path{{kTurn * share(0), kTurn * share(1), kTurn * share(2)}, {}, 0};
        const double size = std::exp2((fields.levels[k] - kUnitLevel + share(3, 0.5)) / 2);
        for_elements(elements_, path, phasor(kTurn * share(4)) * size,
                     [&](int at, Scalar value) { left[at] = left[at] - value; });
    }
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
    Gains result;
    for (const Path& path : paths) {
        Scalar sum;
        for_elements(elements_, path, phasor(-centre_phase(path)) * (1.0 / channel_.size()),
                     [&](int at, Scalar value) { sum.add(conj(value), channel_[at]); });
        result.emplace_back(sum.re, sum.im);
    }
    return result;
}

double Rounder::own_power(int path) const {
    double shared = 0;
    for (int k = 0; k < path; ++k) shared += overlaps_(k, path) * overlaps_(k, path);
    return norm(paths_[path].gain) * std::max(1 - 2 * shared, 0.0);
}

}  // namespace gr::rice
