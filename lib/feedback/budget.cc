// Shares a packet's bits between paths and a remainder.
// python/rice/feedback/budget.py takes the same steps, and explains them.
#include "remainder.h"

namespace gr::rice {
namespace {

constexpr int kPathBits = 25, kNumberBits = 4;

std::optional<PathFields> worth_sending(const Elements& elements, int bits, const Rounder& rounder,
                                        int most) {
    const int numbers = std::min(2 * elements[0] * elements[1] * elements[2], bits / kNumberBits);
    auto cost = [&](int count) {
        return numbers / 2.0 * std::log2(rounder.lost[count - 1] + 1e-300) + kPathBits * count;
    };
    int count = 1;
    for (int other = 2; other <= most; ++other) count = cost(other) < cost(count) ? other : count;
    const Selection selection = rounder.select(count);
    const double allowed = selection.lost * kFieldsPerPath * count / numbers;
    for (int precision = kPrecisionStep; precision < kMaxPrecision; precision += kPrecisionStep) {
        const std::vector<int> widths = allocate(elements, selection.levels, count * precision);
        if (sum_of(widths) < count * precision || count * precision >= bits) break;
        if (rounder.rounding_error(selection, widths) < allowed) {
            return rounder.round(selection, widths);
        }
    }
    return std::nullopt;
}

Contents with_paths(const Elements& elements, int bits, const Rounder& rounder, int size) {
    const PathFields fields = rounder.fill(bits);
    const int count = fields.levels.size();
    Contents best{energy(rounder.left_by(fields).data(), size) / size, fields, std::nullopt};
    if (count == 0 || rounder.lost[count - 1] < best.error / 2) return best;
    if (const auto fewer = worth_sending(elements, bits, rounder, count)) {
        improve_with_remainder(elements, bits, *fewer, rounder.left_by(*fewer), best);
    }
    return best;
}

}  // namespace

Contents spend_bits(const Elements& elements, int bits, const std::vector<Path>& paths,
                    const std::complex<double>* channel, double keep, double known_error) {
    Channel matrix(elements[0] * elements[1] * elements[2]);
    std::transform(channel, channel + matrix.size(), matrix.begin(), scalar);
    const int size = matrix.size();
    const Rounder rounder(elements, paths, matrix);
    Contents best = with_paths(elements, bits, rounder, size);
    Contents plain;
    plain.error = best.error - keep * (best.error + known_error);
    if (improve_with_remainder(elements, bits, {}, matrix, plain)) best = std::move(plain);
    best.left = rounder.lost.empty() ? energy(matrix.data(), size) / size : rounder.lost.back();
    return best;
}

}  // namespace gr::rice
