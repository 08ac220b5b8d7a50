#include "slopes.h"

namespace gr::rice::looks {
namespace {

constexpr Scalar kJ{0, 1};

// The vectors' slopes by their phase steps, about the middle of the axis.
Columns levered(Columns vectors, double sign) {
    for (int k = 0; k < vectors.cols(); ++k) {
        for (int m = 0; m < vectors.rows(); ++m) {
            vectors(m, k) = vectors(m, k) * kJ * (sign * (m - 0.5 * (vectors.rows() - 1)));
        }
    }
    return vectors;
}

}  // namespace

Slopes::Slopes(const Fit& fit) {
    find_sides(fit);
    const Window& w = *fit.window;
    const int count = columns_.size(), gains = fit.size * w.layers;
    const int all = count + (w.frames() - 1) * w.levers();
    const int residual = seen.rows.cols() - fit.directions();
    const Columns transmit = w.gram(seen, fit.guess.strength),
                  heard = inner(receive, receive, true);
    information.zero(all, all);
    gradient.assign(all, 0);
    for (int j = 0; j < count; ++j) {
        for (int i = 0; i < count; ++i) {
            information(i, j) = (transmit(columns_[i], columns_[j]) * heard(i, j)).re;
        }
        for (int d = 0; d < fit.directions(); ++d) {
            gradient[j] += real_dot(receive(d, j), transmit(columns_[j], residual + d));
        }
    }
    for (int j = 0; j < gains; ++j) {
        gradient[j] -= fit.ridge * fit.gain(j).re;
        gradient[gains + j] -= fit.ridge * fit.gain(j).im;
    }
    if (w.frames() > 1) add_phases(fit);
    for (int j = 0; j < all; ++j) {
        const double prior = j < 2 * gains ? fit.ridge : fit.guess.noise_var / 2;
        information(j, j) += prior + 1e-13 * information(j, j);
    }
}

void Slopes::find_sides(const Fit& fit) {
    const Window& w = *fit.window;
    const int size = fit.size, moves = w.frames() > 1, kinds = 3 + moves + w.wideband;
    Columns& rows = seen.rows;
    rows.resize(w.rows(), kinds * size + fit.directions());
    std::copy_n(fit.seen.rows.col(0), w.rows() * size, rows.col(0));
    fit.hear(inner(w.sent[0], levered(fit.vectors[1], -1)), fit.responses[1], rows.col(size));
    fit.hear(fit.responses[0], inner(w.sent[1], levered(fit.vectors[2], -1)), rows.col(2 * size));
    for (int kind = 3; kind < kinds; ++kind) {
        const Scalar* from = rows.col(0);
        Scalar* to = rows.col(kind * size);
        for (int run = 0; run < size * w.width() * w.frames(); ++run) {
            const double lever = kind == 3 && moves ? w.times[run % w.frames()]
                                                    : -w.offsets[run / w.frames() % w.width()];
            for (int i = 0; i < w.frame_rows(); ++i, ++from) {
                *to++ = {-lever * from->im, lever * from->re};
            }
        }
    }
    std::copy_n(fit.residual().first, w.rows() * fit.directions(), rows.col(kinds * size));
    if (fit.guess.strength > 0) {
        const int height = fit.seen.modes.rows();
        const Columns others = w.on_modes({rows.col(size), w.rows(), (kinds - 1) * size, w.rows()});
        seen.modes.resize(height, rows.cols());
        Scalar* to = std::copy_n(fit.seen.modes.col(0), height * size, seen.modes.col(0));
        to = std::copy_n(others.col(0), height * others.cols(), to);
        std::copy_n(fit.residual_on_modes().first, height * fit.directions(), to);
    }

    receive.resize(fit.directions(), (2 * w.layers + 4 + w.wideband) * size);
    auto append = [&](const Columns& side, Scalar factor, int kind) {
        for (int j = 0; j < side.cols(); ++j) {
            add_scaled(receive.col(columns_.size()), factor, side.col(j), side.rows());
            columns_.push_back(kind * size + j % size);
        }
    };
    append(fit.by_gain, Scalar::one(), 0);
    append(fit.by_gain, kJ, 0);
    append(fit.with_gains(fit.from_antennas(levered(fit.vectors[0], 1))), Scalar::one(), 0);
    for (const int kind : {1, 2, 3 * moves}) append(fit.receive, Scalar::one(), kind);
    if (w.wideband) append(fit.receive, Scalar::one(), kinds - 1);
}

void Slopes::add_phases(const Fit& fit) {
    const Window& w = *fit.window;
    const int count = columns_.size(), phases = (w.frames() - 1) * w.levers();
    const int rx = fit.directions(), height = w.modes.rows(), modes = w.modes.cols();
    const int residual = seen.rows.cols() - rx, pilots = w.frame_rows();
    auto lever = [&](int phase, int sub) { return phase % w.levers() ? w.offsets[sub] : 1.0; };

    // [side, phase * direction]: each frame, times a lever, against the whitened sides.
    Columns matched(seen.rows.cols(), phases * rx);
    Columns along(fit.guess.strength > 0 ? modes * w.width() : 0, phases * rx);
    for (int frame = 0; frame + 1 < w.frames(); ++frame) {
        const int first = frame * w.levers(), end = first + w.levers();
        for (int sub = 0; sub < w.width(); ++sub) {
            const int row = sub * height + frame * pilots;
            const View look{fit.data.col(0) + row, pilots, rx, w.rows()};
            const Columns direct =
                inner({seen.rows.col(0) + row, pilots, matched.rows(), w.rows()}, look);
            const Columns on_modes = inner(
                {w.modes.col(0) + frame * pilots, pilots, along.rows() ? modes : 0, height}, look);
            double power = 0;
            for (int d = 0; d < rx; ++d) power += energy(look.col(d), pilots);
            for (int phase = first; phase < end; ++phase) {
                const Scalar factor{lever(phase, sub), 0};
                add_scaled(matched.col(phase * rx), factor, direct.col(0), matched.rows() * rx);
                for (int d = 0; d < rx && along.rows(); ++d) {
                    add_scaled(along.col(phase * rx + d) + sub * modes, factor, on_modes.col(d),
                               modes);
                }
                for (int other = first; other < end; ++other) {
                    information(count + phase, count + other) +=
                        power * factor.re * lever(other, sub);
                }
            }
        }
    }
    if (along.rows()) {
        Columns taken = weighted(along, w.taken(fit.guess.strength));
        const Columns part = inner(seen.modes, taken);
        for (int i = 0; i < part.rows() * part.cols(); ++i) matched(i) = matched(i) - part(i);
        for (Columns* each : {&along, &taken}) each->resize(modes * w.width() * rx, phases);
        const Columns between = inner(along, taken, true);
        for (int j = 0; j < phases; ++j) {
            for (int i = 0; i < phases; ++i) information(count + i, count + j) -= between(i, j).re;
        }
    }
    for (int phase = 0; phase < phases; ++phase) {
        for (int d = 0; d < rx; ++d) {
            const Scalar* sides = matched.col(phase * rx + d);
            gradient[count + phase] -= sides[residual + d].im;
            for (int j = 0; j < count; ++j) {
                information(j, count + phase) -= (sides[columns_[j]] * conj(receive(d, j))).im;
            }
        }
        for (int j = 0; j < count; ++j)
            information(count + phase, j) = information(j, count + phase);
    }
}

Matrix<double> Slopes::among(const std::vector<int>& free) const {
    const int size = free.size();
    Matrix<double> part(size, size);
    for (int j = 0; j < size; ++j) {
        for (int i = 0; i < size; ++i) part(i, j) = information(free[i], free[j]);
    }
    return part;
}

std::vector<double> Slopes::step(const std::vector<int>& free, double damping) const {
    Matrix<double> normal = among(free);
    std::vector<double> change;
    for (int j = 0; j < normal.cols(); ++j) {
        normal(j, j) *= 1 + damping;
        change.push_back(gradient[free[j]]);
    }
    ldl(normal);
    ldl_solve(normal, change.data());
    return change;
}

}  // namespace gr::rice::looks
