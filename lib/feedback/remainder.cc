#include "remainder.h"

#include <map>

#include "linalg/hermitian_eigen.h"
#include "linalg/kronecker.h"
#include "linalg/products.h"

namespace gr::rice {
namespace {

constexpr int kStepsPerOctave = 8, kMaxExponent = 100 * kStepsPerOctave;
constexpr double kDeadZone = 0.65;

using Beams = std::vector<double>;  // Real and imaginary parts.

double step_of(int exponent) { return std::exp2(static_cast<double>(exponent) / kStepsPerOctave); }

// The inverse unitary DFT's matrix.
const CMatrix<double>& fourier(int size) {
    thread_local std::map<int, CMatrix<double>> known;
    const auto [place, is_new] = known.try_emplace(size, size, size);
    for (int i = 0; is_new && i < size * size; ++i) {
        const int turns = (i / size) * (i % size) % size;
        place->second(i) = phasor(2 * M_PI * turns / size) * (1 / std::sqrt(size));
    }
    return place->second;
}

Beams beams_of(const Channel& matrix, int rows, int mx, int my) {
    CMatrix<double> values(matrix.size(), 1), scratch;
    std::copy(matrix.begin(), matrix.end(), values.col(0));
    along_axes({&fourier(rows), &fourier(mx), &fourier(my)}, values, scratch);
    Beams beams(2 * matrix.size());
    std::memcpy(beams.data(), values.col(0), beams.size() * sizeof(double));
    return beams;
}

Arrival strongest_arrival(const Channel& matrix, int rx, int room) {
    const int elements = matrix.size() / rx;
    const double scale = 1 / (energy(matrix.data(), matrix.size()) + kTiny);
    HermitianEigen<double> eigen;
    const View rows(matrix.data(), elements, rx, elements);
    eigen.input = inner(rows, rows, true);
    for (int i = 0; i < rx * rx; ++i) eigen.input(i) = conj(eigen.input(i)) * scale;
    eigen.compute();
    CMatrix<double> vector;
    eigen.leading_vectors(1, vector);

    Arrival arrival;
    const double width = room / (2.0 * (rx + elements - 1)) + std::log2(elements) / 2 - 1.5;
    arrival.width = std::clamp<double>(std::nearbyint(width), 1, kMaxWidth);
    for (int r = 1; r < rx; ++r) {
        if (norm(vector(r)) > norm(vector(arrival.largest))) arrival.largest = r;
    }
    for (int r = 0; r < rx; ++r) {
        if (r == arrival.largest) continue;
        const Scalar ratio = vector(r) / vector(arrival.largest);
        for (const double part : {ratio.re, ratio.im}) {
            const int cell = (part + 1) * (1 << (arrival.width - 1));
            arrival.values.push_back(std::min(cell, (1 << arrival.width) - 1));
        }
    }
    return arrival;
}

Channel row_along(const Arrival& arrival, const Channel& matrix, int rx) {
    std::vector<Scalar> column;
    auto part = [&](int i) { return (arrival.values[i] + 0.5) / (1 << (arrival.width - 1)) - 1; };
    for (int r = 0; r + 1 < rx; ++r) column.push_back({part(2 * r), part(2 * r + 1)});
    column.insert(column.begin() + arrival.largest, Scalar::one());
    const double scale = 1 / std::sqrt(energy(column.data(), rx));
    Channel row(matrix.size() / rx);
    for (int r = 0; r < rx; ++r) {
        add_scaled(row.data(), conj(column[r]) * scale, &matrix[r * row.size()], row.size());
    }
    return row;
}

int arrival_length(const std::optional<Arrival>& arrival, int rx) {
    if (!arrival) return 1;
    return 1 + growing_length(arrival->width - 1, kArrivalWidthBits) + bit_length(rx - 1) +
           arrival->width * 2 * (rx - 1);
}

double least_error(Beams beams, int room) {
    const int size = beams.size();
    const double each = 2 + std::max(std::log2(1.0 * size / std::max(room, 1)) + 2, 0.0);
    const int paid_for = std::min<int>(std::max(room, 0) / each, size);
    for (double& value : beams) value *= value;
    // The largest are usually far above the mean, and then few need to be ranked.
    const double high = 2 * std::reduce(beams.begin(), beams.end()) / size;
    auto end = beams.begin();
    for (double& value : beams) {
        std::swap(value, *end);
        end += *end > high;
    }
    const auto rest = beams.begin() + paid_for;
    std::nth_element(beams.begin(), rest, rest < end ? end : beams.end(), std::greater<>());
    return std::reduce(rest, beams.end());
}

void round_beams(const Beams& beams, int exponent, std::vector<int>& values) {
    const double step = step_of(exponent);
    values.resize(beams.size());
    for (std::size_t i = 0; i < beams.size(); ++i) {
        const double steps = std::abs(beams[i]) / step;
        values[i] = std::copysign(steps + (steps > kDeadZone ? 0.5 : 0), beams[i]);
    }
}

// sparse.py's `length`.
int sparse_length(const std::vector<int>& values) {
    const SparseCode code(values);
    int length = bit_length(values.size()) + growing_length(code.size_bits, 0), gap = 0;
    length += code.count * (2 + code.size_bits);
    for (const int value : values) length += std::max(std::abs(value) - 1, 0) >> code.size_bits;
    for (const int value : values) {
        const int listed = -code.lists(value);  // A mask, since a branch would be taken at random.
        length += listed & (1 + code.gap_bits + (gap >> code.gap_bits));
        gap = ~listed & (gap + 1);
    }
    return length;
}

// Sets the exponent and the values, and says whether any step fits.
bool round_finest(const Beams& beams, int room, Remainder& remainder) {
    const double peak = std::transform_reduce(beams.begin(), beams.end(), 0.0, larger<double>,
                                              [](double v) { return std::abs(v); });
    const int top = std::ceil(kStepsPerOctave * std::log2(peak + 1e-300));
    const int large =
        std::count_if(beams.begin(), beams.end(),
                      [limit = step_of(top) / 16](double v) { return std::abs(v) > limit; });
    const int octaves = std::min(kMaxWidth - 1, room / std::max(large, 1) + 5);
    const int end = top + kStepsPerOctave / 2;
    int low = std::max(top - kStepsPerOctave * octaves, -kMaxExponent);
    for (int high = end; low < high;) {
        const int middle = low + (high - low) / 2;
        round_beams(beams, middle, remainder.values);
        if (signed_length(middle, kExponentBits) + sparse_length(remainder.values) <= room) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    if (low >= end) return false;
    round_beams(beams, remainder.exponent = low, remainder.values);
    return true;
}

}  // namespace

bool improve_with_remainder(const Elements& elements, int bits, const PathFields& paths,
                            const Channel& matrix, Contents& best) {
    const auto [rx, mx, my] = elements;
    const int room = room_for_remainder(bits, paths), size = matrix.size();
    const double power = energy(matrix.data(), size), before = best.error;
    for (int one_row = 0; one_row <= (rx > 1); ++one_row) {
        Remainder remainder;
        if (one_row) remainder.arrival = strongest_arrival(matrix, rx, room);
        const Channel sent = one_row ? row_along(*remainder.arrival, matrix, rx) : matrix;
        const Beams beams = beams_of(sent, one_row ? 1 : rx, mx, my);
        double error = one_row ? std::max(power - energy(sent.data(), sent.size()), 0.0) : 0;
        const int left = room - arrival_length(remainder.arrival, rx);
        if (error + least_error(beams, left) >= best.error * size) continue;
        if (!round_finest(beams, left, remainder)) continue;
        const double step = step_of(remainder.exponent);
        for (std::size_t i = 0; i < beams.size(); ++i) {
            error += std::pow(remainder.values[i] * step - beams[i], 2);
        }
        if (error / size < best.error) best = {error / size, paths, std::move(remainder)};
    }
    return best.error < before;
}

}  // namespace gr::rice
