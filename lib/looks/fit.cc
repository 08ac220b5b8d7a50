#include "fit.h"

namespace gr::rice::looks {
namespace {

View last_columns(const Columns& all, int first) {
    return {all.col(first), all.rows(), all.cols() - first, all.rows()};
}

}  // namespace

Fit::Fit(std::shared_ptr<const Window> looks, Guess start)
    : window(std::move(looks)),
      guess(std::move(start)),
      size(guess.omegas.rows()),
      ridge(guess.noise_var * window->ridge_per_noise),
      data(window->data) {
    place();
    solve();
}

void Fit::place() {
    const Window& w = *window;
    for (int axis = 0; axis < 3; ++axis) {
        vectors[axis].resize(w.elements[axis], size);
        for (int k = 0; k < size; ++k) {
            const Scalar step = phasor(axis ? -guess.omegas(k, axis) : guess.omegas(k, axis));
            steer(step, w.elements[axis], vectors[axis].col(k));
        }
        if (axis) responses[axis - 1] = inner(w.sent[axis - 1], vectors[axis]);
    }
    turns.resize(w.width() * w.frames(), size);
    for (int sub = 0, look = 0; sub < w.width(); ++sub) {
        const double offset = w.offsets[sub];
        for (int frame = 0; frame < w.frames(); ++frame, ++look) {
            for (int k = 0; k < size; ++k) {
                const double delay = w.wideband ? guess.omegas(k, 4) * offset : 0;
                turns(look, k) = phasor(guess.omegas(k, 3) * w.times[frame] - delay);
            }
            if (w.frames() == 1) continue;
            const double timing = w.wideband ? guess.phases(1, frame) * offset : 0;
            const Scalar back = phasor(-guess.phases(0, frame) - timing);
            for (int d = 0; d < directions(); ++d) {
                Scalar* values = data.col(d) + look * w.frame_rows();
                for (int i = 0; i < w.frame_rows(); ++i) values[i] = values[i] * back;
            }
        }
    }
    seen.rows.resize(w.rows(), size + directions());
    hear(responses[0], responses[1], seen.rows.col(0));
    std::copy(data.col(0), data.col(directions()), seen.rows.col(size));
    seen.modes = w.on_modes(seen.rows);
}

void Fit::solve() {
    const Window& w = *window;
    const Columns gram = w.gram(seen, guess.strength);
    Columns factor = inner(vectors[0], vectors[0], true);
    for (int j = 0; j < size; ++j) {
        for (int i = 0; i < size; ++i) factor(i, j) = factor(i, j) * gram(i, j);
        factor(j, j).re += ridge + 1e-13 * factor(j, j).re;
    }
    cholesky(factor);
    auto divide = [&](Columns& right) {
        for (int j = 0; j < right.cols(); ++j) {
            forward_solve(factor, right.col(j));
            back_solve(factor, right.col(j));
        }
    };
    inverse.zero(size, size);
    for (int k = 0; k < size; ++k) inverse(k, k) = Scalar::one();
    divide(inverse);

    by_gain = from_antennas(vectors[0]);
    gain.zero(size, w.layers);
    for (int j = 0; j < by_gain.cols(); ++j) {
        for (int d = 0; d < directions(); ++d) {
            gain(j).add(conj(by_gain(d, j)), gram(j % size, size + d));
        }
    }
    divide(gain);
    receive = with_gains(by_gain);

    for (Columns* all : {&seen.rows, &seen.modes}) {
        for (int d = 0; d < directions(); ++d) {
            for (int k = 0; k < size; ++k) {
                add_scaled(all->col(size + d), -receive(d, k), all->col(k), all->rows());
            }
        }
    }
    misfit = ridge * energy(gain.col(0), size * w.layers);
    if (!w.is_spanned()) misfit += energy(residual().first, w.rows() * directions());
    const int modes = w.variances.size();
    const Scalar* along = residual_on_modes().first;
    for (int mode = 0; mode < modes; ++mode) {
        double sum = 0;
        for (int i = 0; i < w.width() * directions(); ++i) sum += norm(along[i * modes + mode]);
        const double kept = 1 / (1 + guess.strength * w.variances[mode]);
        misfit += sum * (w.is_spanned() ? kept : kept - 1);
    }
}

View Fit::residual() const { return last_columns(seen.rows, size); }
View Fit::residual_on_modes() const { return last_columns(seen.modes, size); }

Columns Fit::white_residual() const {
    const Window& w = *window;
    Columns white(w.rows(), directions());
    std::copy_n(residual().first, w.rows() * directions(), white.col(0));
    if (guess.strength == 0) return white;
    const std::vector<double> taken = w.taken(guess.strength);
    const Scalar* along = residual_on_modes().first;
    const int height = w.modes.rows(), modes = w.modes.cols();
    for (int mode = 0; mode < modes; ++mode) {
        for (int i = 0; i < w.width() * directions(); ++i) {
            const Scalar share = along[i * modes + mode] * -taken[mode];
            add_scaled(white.col(0) + i * height, share, w.modes.col(mode), height);
        }
    }
    return white;
}

void Fit::hear(const Columns& along_x, const Columns& along_y, Scalar* out) const {
    const auto [nx, ny] = window->pilots;
    for (int k = 0; k < size; ++k) {
        for (int look = 0; look < turns.rows(); ++look) {
            const Scalar* x = along_x.col(k) + look * nx;
            for (int y = 0; y < ny; ++y) {
                const Scalar both = along_y(look * ny + y, k) * turns(look, k);
                for (int i = 0; i < nx; ++i) *out++ = both * x[i];
            }
        }
    }
}

Columns Fit::from_antennas(const Columns& arrivals) const {
    const int antennas = window->elements[0];
    Columns out(directions(), window->layers * size);
    for (int j = 0; j < out.cols(); ++j) {
        for (int d = 0; d < directions(); ++d) {
            const Scalar* layer = window->directions.col(d) + j / size * antennas;
            out(d, j) = dot(layer, arrivals.col(j % size), antennas);
        }
    }
    return out;
}

Columns Fit::with_gains(const Columns& by_layer) const {
    Columns out(directions(), size);
    for (int j = 0; j < by_layer.cols(); ++j) {
        add_scaled(out.col(j % size), gain(j), by_layer.col(j), directions());
    }
    return out;
}

}  // namespace gr::rice::looks
