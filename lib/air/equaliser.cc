#include <stdexcept>

#include "linalg/fft.h"
#include "references.h"

namespace gr::rice {
namespace {

constexpr double kTermMargin = 1.3, kPartValues = 24, kPartMargin = 4;
constexpr float kMostValue = 1e4;

// The slope of the line that the phases of these values follow best across the band.
double best_slope(const std::vector<Scalar>& values) {
    const int width = values.size();
    int size = 1;
    while (size < 3 * (width + 1)) size *= 2;
    std::vector<Scalar> cells(size);
    for (int f = 0; f < width; ++f)
        cells[bit_reversed((offset_of(f, width) + size) % size, size)] = conj(values[f]);
    inverse_fft(cells.data(), 1, size);
    const auto peak = std::max_element(cells.begin(), cells.end(),
                                       [](Scalar a, Scalar b) { return norm(a) < norm(b); });
    double slope = std::remainder(2 * M_PI * (peak - cells.begin()) / size, 2 * M_PI);
    std::vector<Sample> turns(width);
    for (int step = 0; step < 3; ++step) {
        band_ramp(1, 0, -slope, width, turns.data());
        Scalar value, first, second;
        for (int f = 0; f < width; ++f) {
            const Scalar turned = values[f] * scalar(turns[f]);
            const double offset = offset_of(f, width);
            value = value + turned, first = first + turned * offset,
            second = second + turned * (offset * offset);
        }
        const double curvature = real_dot(value, second) - norm(first);
        if (curvature > 0) slope += (conj(value) * first).im / curvature;
    }
    return slope;
}

// What the strongest mixture of [antennas, subcarriers] hears.
std::vector<Scalar> strongest(const CMatrix<double>& channel) {
    const int antennas = channel.rows();
    CMatrix<double> gram(antennas, antennas), squared;
    for (int f = 0; f < channel.cols(); ++f)
        for (int a = 0; a < antennas; ++a)
            add_scaled(gram.col(a), conj(channel(a, f)), channel.col(f), antennas);
    for (int step = 0; step < 8; ++step) {
        const double size = std::sqrt(energy(gram.col(0), antennas * antennas)) + kTiny;
        for (int i = 0; i < antennas * antennas; ++i) gram(i) = gram(i) * (1 / size);
        multiply(gram, gram, squared);
        std::swap(gram, squared);
    }
    int best = 0;
    for (int a = 1; a < antennas; ++a) best = gram(a, a).re > gram(best, best).re ? a : best;
    std::vector<Scalar> heard(channel.cols());
    for (int f = 0; f < channel.cols(); ++f)
        heard[f] = dot(gram.col(best), channel.col(f), antennas);
    return heard;
}

// Sums in SIMD lanes, which a compiler may not do by itself.
float real_inner(const float* a, const float* b, int count) {
    constexpr int kStep = 32;
    float sums[kStep] = {}, sum = 0;
    int i = 0;
    for (; i + kStep <= count; i += kStep)
        for (int k = 0; k < kStep; ++k) sums[k] += a[i + k] * b[i + k];
    for (; i < count; ++i) sum += a[i] * b[i];
    for (float part : sums) sum += part;
    return sum;
}

// Smooths one stream's channel in place. Returns the share of its error that stays.
double smooth(ReferenceFit& fit, int stream, int width, const float* polynomials, double& slope) {
    const int antennas = fit.whitener.cols(), parts = 2 * antennas;
    const auto cell = [&](int a, int f) -> auto& {
        return fit.channel(stream * antennas + a, f / kBand);
    };
    CMatrix<double> rough(antennas, width);
    for (int f = 0; f < width; ++f)
        for (int a = 0; a < antennas; ++a) rough(a, f) = lane(cell(a, f), f % kBand);
    slope = best_slope(strongest(rough));
    std::vector<Sample> turns(width);
    band_ramp(1, 0, slope, width, turns.data());

    Matrix<float> level(width, parts), terms(parts, width);
    for (int f = 0; f < width; ++f)
        for (int a = 0; a < antennas; ++a) {
            const Scalar value = rough(a, f) * conj(scalar(turns[f]));
            level(f, 2 * a) = value.re, level(f, 2 * a + 1) = value.im;
        }
    std::vector<double> powers(width + 2);
    for (int degree = 0; degree < width; ++degree)
        for (int part = 0; part < parts; ++part) {
            const double term = terms(part, degree) =
                real_inner(polynomials + degree * width, level.col(part), width);
            powers[degree + 1] += term * term;
        }
    level.zero(width, parts);
    double freedom = 0;
    for (int degree = 0; degree < width; ++degree) {
        const int pooled = (3 - (degree == 0) - (degree == width - 1)) * antennas;
        const double power = (powers[degree] + powers[degree + 1] + powers[degree + 2]) / pooled;
        const double kept = 1 - kTermMargin * fit.noise / (power + 1e-300);
        if (!(kept > 0)) continue;
        freedom += kept / width;
        for (int part = 0; part < parts; ++part) {
            const float term = kept * terms(part, degree), *shape = polynomials + degree * width;
            float* sum = level.col(part);
            for (int f = 0; f < width; ++f) sum[f] += term * shape[f];
        }
    }
    for (int f = 0; f < width; ++f)
        for (int a = 0; a < antennas; ++a)
            set_lane(cell(a, f), f % kBand,
                     Scalar{level(f, 2 * a), level(f, 2 * a + 1)} * scalar(turns[f]));
    return freedom;
}

// The covariance of the whitened noise on each subcarrier: [antennas * antennas, columns].
CMatrix<Pack> covariances(const ReferenceFit& fit, int width, double spare) {
    const int antennas = fit.whitener.cols(), size = antennas * antennas;
    CMatrix<Pack> each(size, fit.left.cols());
    for (int column = 0; column < each.cols(); ++column)
        for (std::size_t k = 0; k < fit.is_sound.size(); ++k)
            for (int b = 0; b < antennas * fit.is_sound[k]; ++b) {
                const Complex<Pack>* left = &fit.left(k * antennas, column);
                add_scaled(&each(b * antennas, column), conj(left[b]), left, antennas);
            }
    const int parts =
        std::clamp(static_cast<int>(spare * width / (kPartValues * antennas)), 1, width);
    CMatrix<double> own(size, parts), mean(size, 1);
    const auto edge = [&](int part) { return part * width / parts; };
    for (int part = 0; part < parts; ++part)
        for (int f = edge(part); f < edge(part + 1); ++f)
            for (int i = 0; i < size; ++i) {
                const Scalar value = lane(each(i, f / kBand), f % kBand) * (1 / spare);
                own(i, part) = own(i, part) + value * (1.0 / (edge(part + 1) - edge(part)));
                mean(i) = mean(i) + value * (1.0 / width);
            }
    for (int part = 0; part < parts; ++part) {
        const double values = spare * (edge(part + 1) - edge(part));
        double apart = 0;
        for (int i = 0; i < size; ++i) apart += norm(own(i, part) - mean(i));
        const bool differs = apart > kPartMargin * (size + 2) / values;
        for (int i = 0; i < size; ++i) {
            const Scalar white{(i % (antennas + 1) == 0) * (1 + 1e-6), 0};
            const Scalar value =
                differs ? (own(i, part) - mean(i) + white) * (1 + antennas / values) : white;
            for (int f = edge(part); f < edge(part + 1); ++f)
                set_lane(each(i, f / kBand), f % kBand, value);
        }
    }
    return each;
}

// The rows of the combiner, as [subcarriers, antennas * streams], and each stream's SINR.
Matrix<Sample> combiner(const ReferenceFit& fit, int width, double spare, double error,
                        std::vector<double>& sinr) {
    const int antennas = fit.whitener.cols(), streams = fit.channel.rows() / antennas;
    const CMatrix<Pack> noise = covariances(fit, width, spare);
    CMatrix<Pack> factor(antennas, antennas), heard(antennas, streams), gram(streams, streams),
        solved(streams, 1), row(antennas, 1);
    Matrix<Sample> rows(width, antennas * streams);
    sinr.resize(streams * width);
    for (int column = 0; column < noise.cols(); ++column) {
        for (int i = 0; i < noise.rows(); ++i)
            factor(i) = noise(i, column) * all_lanes<Pack>(1 + error);
        cholesky(factor);
        std::copy_n(fit.channel.col(column), fit.channel.rows(), heard.col(0));
        for (int s = 0; s < streams; ++s) {
            forward_solve(factor, heard.col(s));
            for (int r = 0; r <= s; ++r) gram(r, s) = dot(heard.col(r), heard.col(s), antennas);
            gram(s, s).re += 1;
        }
        cholesky(gram);
        for (int s = 0; s < streams; ++s) {
            solved.zero(streams, 1);
            solved(s) = Complex<Pack>::one();
            forward_solve(gram, solved.col(0));
            back_solve(gram, solved.col(0));
            multiply(heard, solved, row);
            const Pack kept = dot(row.col(0), heard.col(s), antennas).re + 1e-30;
            back_solve(factor, row.col(0));
            back_solve(fit.whitener, row.col(0));
            for (int i = 0, f = column * kBand; i < kBand && f < width; ++i, ++f) {
                const double ratio = kept[i] / std::max(solved(s).re[i], 1e-30);
                sinr[s * width + f] = ratio > 1e-30 ? std::min(ratio, kSinrLimit) : 1e-30;
                for (int a = 0; a < antennas; ++a)
                    rows(f, s * antennas + a) =
                        sample(conj(lane(row(a), i)) * (fit.scale / kept[i]));
            }
        }
    }
    return rows;
}

// Between the sound references along straight lines, and beyond them by their mean turn.
std::vector<double> phases_at(const ReferenceFit& fit, const std::vector<int>& places,
                              const std::vector<int>& rows) {
    std::vector<double> at, phases, found;
    for (std::size_t k = 0; k < places.size(); ++k) {
        if (!fit.is_sound[k]) continue;
        const double before = phases.empty() ? 0 : phases.back();
        at.push_back(places[k]);
        phases.push_back(before + std::remainder(fit.phases[k] - before, 2 * M_PI));
    }
    for (int row : rows) {
        std::size_t last = std::upper_bound(at.begin(), at.end(), row) - at.begin(),
                    first = last - 1;
        if (last == 0 || last == at.size()) first = 0, last = at.size() - 1;
        found.push_back(phases[first] + (phases[last] - phases[first]) * (row - at[first]) /
                                            (at[last] - at[first]));
    }
    return found;
}

void check(const Grid& heard, const std::vector<int>& places, const Grid& references,
           const std::vector<int>& rows) {
    const auto is_outside = [&](int row) { return row < 0 || row >= heard.symbols; };
    if (heard.layers < 1 || heard.width < 2 || references.width != heard.width ||
        references.layers < 1 || references.symbols != static_cast<int>(places.size()) ||
        references.symbols <= references.layers ||
        std::adjacent_find(places.begin(), places.end(), std::greater_equal<>()) != places.end() ||
        std::any_of(places.begin(), places.end(), is_outside) ||
        std::any_of(rows.begin(), rows.end(), is_outside))
        throw std::invalid_argument("these references do not fit the symbols");
}

}  // namespace

Equalised equalise(const Grid& heard, const std::vector<int>& places, const Grid& references,
                   const float* polynomials, const std::vector<int>& rows, Sample* values) {
    check(heard, places, references, rows);
    const int antennas = heard.layers, streams = references.layers, width = heard.width;
    ReferenceFit fit = fit_references(heard, places, references);
    Equalised found{};
    double freedom = 0;
    for (int s = streams; s--;) freedom += smooth(fit, s, width, polynomials, found.slope);
    const double count = std::count(fit.is_sound.begin(), fit.is_sound.end(), true);
    const Matrix<Sample> weights =
        combiner(fit, width, count - streams, freedom / count, found.sinr);

    const std::vector<double> phases = phases_at(fit, places, rows);
    std::vector<Sample> turns(width);
    for (std::size_t r = 0; r < rows.size(); ++r) {
        band_ramp(1, -phases[r], -fit.creep * (rows[r] - fit.middle), width, turns.data());
        for (int s = 0; s < streams; ++s)
            for (int f = 0, rest = width; rest > 0; f += kRun, rest -= kRun) {
                Run sum{};
                for (int a = 0; a < antennas; ++a)
                    sum += times(load(heard.row(a, rows[r]) + f, rest),
                                 load(&weights(f, s * antennas + a), rest));
                sum = times(sum, load(&turns[f], rest));
                sum = sum > kMostValue    ? Run{} + kMostValue
                      : sum < -kMostValue ? Run{} - kMostValue
                                          : sum;
                store(values + (s * rows.size() + r) * width + f, sum == sum ? sum : Run{}, rest);
            }
    }
    return found;
}

}  // namespace gr::rice
