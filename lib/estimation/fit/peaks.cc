#include "peaks.h"

#include <numeric>

#include "linalg/fft.h"

namespace gr::rice::fit {
namespace {

// How many cells of Doppler shift and delay are opened, and how many of their beams are searched
// for a departure: at first, and if that finds nothing clear.
constexpr std::pair<std::size_t, std::size_t> kWidths[] = {{10, 24}, {32, 128}};
// A narrowband window has fewer cells in which a path could hide.
constexpr int kNarrowing = 2;
constexpr double kCellsPerLook = 1.5, kSideLobes = 0.1, kClear = 2.5;
constexpr double kNearCells = 2, kCellBonus = 3, kBeamBonus = 2;
constexpr double kMostValues = 1 << 22;

double cell_omega(double cell, int cells) { return 2 * M_PI * cell / cells; }

// Where a parabola through three amplitudes peaks, in cells from the middle one.
double vertex(double before, double top, double after) {
    const double a = std::sqrt(before), b = std::sqrt(top), c = std::sqrt(after);
    return std::clamp((c - a) / (2 * std::abs(2 * b - a - c) + kTiny), -0.5, 0.5);
}

}  // namespace

Peaks::Peaks(const Window& window) : window_(window), plan_(window.plan) {
    for (int axis : {kReceive, kX, kY}) {
        const int elements = plan_.elements[axis];
        const int cells = elements > 1 ? elements * (axis == kReceive || window.sees_evenly() ? 2
                                                     : plan_.hopping                          ? 3
                                                                                              : 5)
                                       : 1;
        grids_[axis].resize(cells, elements);
        for (int m = 0; m < elements; ++m) {
            steer(phasor(cell_omega(axis ? m : -m, cells)), cells, grids_[axis].col(m));
        }
    }
    const double span = plan_.offsets.back() - plan_.offsets.front() + 1;
    while (window.width > 1 && delays_ < kCellsPerLook * span) delays_ *= 2;
    double gap = -window.times[0];
    for (int t = 1; t < window.frames; ++t)
        gap = std::min(gap, window.times[t] - window.times[t - 1]);
    int shifts = window.frames > 1 ? std::ceil(kCellsPerLook * (1 - window.times[0] / gap)) : 1;
    const double values = plan_.rows() * plan_.elements[kX] * plan_.elements[kY];
    if (values * shifts * delays_ > kMostValues) shifts = 1;
    for (int s = 0; s < shifts; ++s)
        shifts_.push_back(s ? std::remainder(cell_omega(s, shifts), 2 * M_PI) / gap : 0);
    find_weights();
}

void Peaks::find_weights() {
    weights_.zero(grids_[kX].rows(), grids_[kY].rows());
    const int size = weights_.rows() * weights_.cols();
    const int looks = window_.sees_evenly() ? 0 : plan_.hopping ? window_.looks : 1;
    for (int look = 0; look < looks; ++look) {
        std::vector<double> gains[3];
        for (int axis : {kX, kY}) {
            const CMatrix<double>& grid = grids_[axis];
            gains[axis].assign(grid.rows(), 0);
            line_.resize(grid.rows(), 1);
            half_.resize(grid.cols(), 1);
            for (int n = 0; n < plan_.samples[axis]; ++n) {
                for (int m = 0; m < grid.cols(); ++m) {
                    const Scalar ramp =
                        lane(window_.ramps[axis](m, look / Window::kBlock), look % Window::kBlock);
                    half_(m) = conj(ramp * plan_.pilots[axis](n, m));
                }
                combine(grid.col(0), grid.rows(), grid.cols(), half_.col(0), 1, line_.col(0));
                for (int c = 0; c < grid.rows(); ++c) gains[axis][c] += norm(line_(c));
            }
        }
        for (int y = 0; y < weights_.cols(); ++y) {
            for (int x = 0; x < weights_.rows(); ++x) weights_(x, y) += gains[kX][x] * gains[kY][y];
        }
    }
    for (int i = 0; i < size; ++i) {
        const double gain =
            looks ? weights_(i) * plan_.elements[kReceive] / looks : plan_.mean_gain;
        weights_(i) = 1 / (window_.looks * (gain + 1e-6 * plan_.mean_gain));
    }
}

void Peaks::to_elements(const CMatrix<Pack>& residual) {
    using Lanes = Complex<Pack>;
    const int nx = plan_.samples[kX], ny = plan_.samples[kY], mx = plan_.elements[kX],
              my = plan_.elements[kY];
    looks_.resize(plan_.rows() * mx * my, window_.blocks * Window::kBlock);
    CMatrix<Pack> back[3], half(ny, mx);
    for (int b = 0; b < window_.blocks; ++b) {
        for (int axis : {kX, kY}) {
            back[axis].resize(plan_.samples[axis], plan_.elements[axis]);
            for (int m = 0; m < back[axis].cols(); ++m) {
                for (int n = 0; n < back[axis].rows(); ++n) {
                    back[axis](n, m) =
                        window_.ramps[axis](m, b) * Lanes::from(plan_.pilots[axis](n, m));
                }
            }
        }
        for (int d = 0, i = 0; d < plan_.rows(); ++d) {
            for (int x = 0; x < mx; ++x) {
                for (int n = 0; n < ny; ++n)
                    half(n, x) = dot(back[kX].col(x), &residual((d * ny + n) * nx, b), nx);
            }
            for (int y = 0; y < my; ++y) {
                for (int x = 0; x < mx; ++x, ++i) {
                    const Lanes value = dot(back[kY].col(y), half.col(x), ny);
                    for (int l = 0; l < Window::kBlock; ++l)
                        looks_(i, b * Window::kBlock + l) = lane(value, l);
                }
            }
        }
    }
}

void Peaks::to_cells(const Fit& fit) {
    const int size = looks_.rows(), frames = window_.frames,
              shifts = fit.moving ? shifts_.size() : 1;
    cells_.zero(size, shifts * delays_);
    CMatrix<double> turns(frames, 1);
    for (int s = 0; s < shifts; ++s) {
        for (int t = 0; t < frames; ++t) turns(t) = phasor(-shifts_[s] * window_.times[t]);
        if (fit.strength) {
            // A floor takes its share of what lies in the modes, as all of a still path does.
            const double still =
                norm(std::accumulate(turns.col(0), turns.col(1), Scalar{})) / frames / frames;
            const double inside = still + (1 - still) * window_.modes.count / window_.modes.size;
            const double kept = 1 - inside + inside * window_.kept_share(fit.strength);
            for (int t = 0; t < frames; ++t) turns(t) = turns(t) * (1 / std::sqrt(kept + kTiny));
        }
        for (int f = 0; f < window_.width; ++f) {
            const int place = static_cast<int>(plan_.offsets[f] + delays_) % delays_;
            Scalar* out = cells_.col(s * delays_ + bit_reversed(place, delays_));
            if (window_.width == 1) combine(looks_.col(0), size, frames, turns.col(0), 1, out);
            for (int t = 0; window_.width > 1 && t < frames; ++t) {
                add_scaled(out, turns(t), looks_.col(t * window_.width + f), size);
            }
        }
        inverse_fft(cells_.col(s * delays_), size, delays_);
    }
}

// Whether a path lies near this cell's delay, and near this arrival if one is given.
bool Peaks::is_near(const Fit& fit, int cell, int arrival) const {
    auto within = [](double omega, int place, int cells, double most) {
        return std::abs(std::remainder(omega - cell_omega(place, cells), 2 * M_PI)) <=
               cell_omega(most, cells);
    };
    return std::any_of(fit.omegas.begin(), fit.omegas.end(), [&](const auto& omegas) {
        return within(omegas[kBand], cell % delays_, delays_, kNearCells) &&
               (arrival < 0 || within(omegas[kReceive], arrival, grids_[kReceive].rows(), 1));
    });
}

// A weak path hardly raises its cell's energy, but it seldom comes far from the others.
std::vector<int> Peaks::ranked_cells(const Fit& fit) const {
    std::vector<double> scores(cells_.cols());
    for (int c = 0; c < cells_.cols(); ++c) scores[c] = energy(cells_.col(c), cells_.rows());
    const double deviation = std::accumulate(scores.begin(), scores.end(), 0.0) / scores.size() /
                             std::sqrt(cells_.rows());
    for (int c = 0; c < cells_.cols(); ++c) {
        scores[c] += kCellBonus * deviation * is_near(fit, c);
    }
    std::vector<int> order(scores.size());
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(),
                     [&](int a, int b) { return scores[a] > scores[b]; });
    return order;
}

void Peaks::form_beam(int cell, int arrival) {
    const CMatrix<double>& grid = grids_[kReceive];
    beam_.resize(plan_.elements[kX] * plan_.elements[kY], plan_.layers);
    for (int layer = 0; layer < plan_.layers; ++layer) {
        combine(&cells_(layer * grid.cols() * beam_.rows(), cell), beam_.rows(), grid.cols(),
                &grid(arrival), grid.rows(), beam_.col(layer));
    }
}

double Peaks::height_at(int cell, int arrival, int x, int y) {
    form_beam(cell, arrival);
    double height = 0;
    for (int layer = 0; layer < plan_.layers; ++layer) {
        Scalar sum;
        for (int m = 0, i = 0; m < plan_.elements[kY]; ++m) {
            Scalar along;
            for (int n = 0; n < plan_.elements[kX]; ++n)
                along.add(grids_[kX](x, n), beam_(i++, layer));
            sum.add(grids_[kY](y, m), along);
        }
        height += norm(sum);
    }
    return height * weights_(x, y);
}

// Its height is 0 if a neighbouring cell or arrival is higher.
Peak Peaks::strongest(const Beam& beam) {
    const int xs = weights_.rows(), ys = weights_.cols(), mx = plan_.elements[kX],
              my = plan_.elements[kY];
    form_beam(beam.cell, beam.arrival);
    heights_.zero(xs, ys);
    half_.resize(xs, my);
    line_.resize(xs, 1);
    for (int layer = 0; layer < plan_.layers; ++layer) {
        for (int m = 0; m < my; ++m)
            combine(grids_[kX].col(0), xs, mx, &beam_(m * mx, layer), 1, half_.col(m));
        for (int y = 0; y < ys; ++y) {
            combine(half_.col(0), xs, my, &grids_[kY](y), ys, line_.col(0));
            for (int x = 0; x < xs; ++x) heights_(x, y) += norm(line_(x)) * weights_(x, y);
        }
    }
    const int best = std::max_element(heights_.col(0), heights_.col(0) + xs * ys) - heights_.col(0);
    const int x = best % xs, y = best / xs, shift = beam.cell / delays_,
              delay = beam.cell % delays_;
    Peak peak{heights_(best), {}};
    const double top = peak.height;
    auto place = [&](int cell, int cells, auto height) {
        if (cells == 1 || peak.height == 0) return 0.0;
        const double before = height((cell + cells - 1) % cells),
                     after = height((cell + 1) % cells);
        if (std::max(before, after) > top * (1 + 1e-9)) peak.height = 0;
        return cell_omega(cell + vertex(before, top, after), cells);
    };
    peak.omegas[kX] = place(x, xs, [&](int c) { return heights_(c, y); });
    peak.omegas[kY] = place(y, ys, [&](int c) { return heights_(x, c); });
    peak.omegas[kReceive] = place(beam.arrival, grids_[kReceive].rows(),
                                  [&](int c) { return height_at(beam.cell, c, x, y); });
    peak.omegas[kBand] = place(
        delay, delays_, [&](int c) { return height_at(shift * delays_ + c, beam.arrival, x, y); });
    const int shifts = cells_.cols() / delays_;
    const double turn = place(
        shift, shifts, [&](int c) { return height_at(c * delays_ + delay, beam.arrival, x, y); });
    if (shifts > 1)
        peak.omegas[kTime] = std::remainder(turn, 2 * M_PI) * shifts_[1] / cell_omega(1, shifts);
    return peak;
}

std::vector<Peak> Peaks::find(const CMatrix<Pack>& residual, const Fit& fit, double least) {
    to_elements(residual);
    to_cells(fit);
    const std::vector<int> cells = ranked_cells(fit);
    std::vector<Beam> beams;
    std::vector<Peak> peaks;
    std::size_t opened = 0, searched = 0;
    for (const auto& [most_cells, most_beams] : kWidths) {
        for (; opened < std::min(most_cells / (window_.width > 1 ? 1 : kNarrowing), cells.size());
             ++opened) {
            for (int arrival = 0; arrival < grids_[kReceive].rows(); ++arrival) {
                form_beam(cells[opened], arrival);
                const int size = beam_.rows() * beam_.cols();
                const double bonus =
                    kBeamBonus / std::sqrt(size) * is_near(fit, cells[opened], arrival);
                beams.push_back({energy(beam_.col(0), size) * (1 + bonus), cells[opened], arrival});
            }
        }
        std::stable_sort(beams.begin() + searched, beams.end(),
                         [](auto a, auto b) { return a.power > b.power; });
        for (; searched < std::min(most_beams / (window_.width > 1 ? 1 : kNarrowing), beams.size());
             ++searched) {
            const Peak peak = strongest(beams[searched]);
            if (peak.height > least) peaks.push_back(peak);
        }
        if (std::any_of(peaks.begin(), peaks.end(),
                        [&](auto& p) { return p.height > kClear * least; }))
            break;
    }
    std::stable_sort(peaks.begin(), peaks.end(),
                     [](auto& a, auto& b) { return a.height > b.height; });
    while (!peaks.empty() && peaks.back().height < kSideLobes * peaks[0].height) peaks.pop_back();
    return peaks;
}

}  // namespace gr::rice::fit
