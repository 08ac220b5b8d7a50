#include "model.h"

namespace gr::rice::fit {

Model::Model(const Window& window)
    : window_(window),
      plan_(window.plan),
      receive_(2 * plan_.rows()),
      by_look_(window.blocks * Window::kBlock) {
    // A departure and a delay turn the channel backwards.
    for (int axis : {kReceive, kX, kY}) {
        for (int m = 0, size = plan_.elements[axis]; m < size; ++m) {
            levers_[axis].push_back((axis ? -1 : 1) * (m - 0.5 * (size - 1)));
        }
    }
    for (double time : window.times) levers_[kTime].push_back(time - window.times[0] / 2);
    for (double offset : plan_.offsets) levers_[kBand].push_back(-offset);
    for (int axis : {kTime, kBand}) {
        look_levers_[axis].resize(window.blocks);
        for (int look = 0; look < window.looks; ++look) {
            look_levers_[axis][look / Window::kBlock][look % Window::kBlock] =
                levers_[axis][axis == kTime ? look / window.width : look % window.width];
        }
    }
}

double Model::ridge(const Fit& fit) const {
    return fit.noise_var * plan_.mean_gain / (plan_.elements[kReceive] * plan_.pilot_count());
}

void Model::turn_data(const Fit& fit) {
    if (phases_ == fit.phases) return;
    phases_ = fit.phases;
    data_on_modes_.resize(0, 0);
    for (int t = 0; t < window_.frames; ++t) {
        Scalar* turns = &by_look_[t * window_.width];
        const Scalar phase = phasor(-phases_[t][0]);
        plan_.band_turns(-phases_[t][1], turns);
        for (int f = 0; f < window_.width; ++f) turns[f] = turns[f] * phase;
    }
    data_.resize(window_.data.rows(), window_.blocks);
    for (int b = 0; b < window_.blocks; ++b) {
        const Lanes turn = gathered(&by_look_[b * Window::kBlock]);
        for (int i = 0; i < data_.rows(); ++i) data_(i, b) = window_.data(i, b) * turn;
    }
}

void Model::respond(int axis, int path, bool slope, CMatrix<Pack>& out) {
    const int elements = plan_.elements[axis], samples = plan_.samples[axis];
    weights_.resize(elements, samples);
    for (int m = 0; m < elements; ++m) {
        const Scalar own =
            vectors_[axis](m, path) * (slope ? Scalar{0, levers_[axis][m]} : Scalar::one());
        for (int n = 0; n < samples; ++n) weights_(m, n) = own * plan_.pilots[axis](n, m);
    }
    Lanes* to = out.col(path);
    for (int b = 0; b < window_.blocks; ++b) {
        const Lanes* ramp = window_.ramps[axis].col(b);
        // An axis has an even number of pilots, or one.
        for (int n = 0; n < samples; n += 2) {
            const Scalar *even = weights_.col(n), *odd = weights_.col(std::min(n + 1, samples - 1));
            Lanes sums[2];
            for (int m = 0; m < elements; ++m) {
                sums[0].add({even[m].re - Pack{}, even[m].im - Pack{}}, ramp[m]);
                sums[1].add({odd[m].re - Pack{}, odd[m].im - Pack{}}, ramp[m]);
            }
            for (int i = 0; i < std::min(samples, 2); ++i)
                *to++ = axis == kY ? sums[i] * turns_(b, path) : sums[i];
        }
    }
}

void Model::place(const Fit& fit) {
    const int size = fit.size();
    for (int axis = 0; axis < kAxes; ++axis) vectors_[axis].resize(levers_[axis].size(), size);
    for (int axis : {kX, kY}) responses_[axis].resize(window_.blocks * plan_.samples[axis], size);
    turns_.resize(window_.blocks, size);
    for (int k = 0; k < size; ++k) {
        const auto& omega = fit.omegas[k];
        for (int axis : {kReceive, kX, kY}) {
            steer(phasor(axis ? -omega[axis] : omega[axis]), plan_.elements[axis],
                  vectors_[axis].col(k));
        }
        plan_.band_turns(-omega[kBand], vectors_[kBand].col(k));
        const Scalar step = phasor(omega[kTime]);
        for (int t = 0, look = 0; t < window_.frames; ++t) {
            Scalar& turn = vectors_[kTime](t, k);
            const bool follows = t && window_.times[t] == window_.times[t - 1] + 1;
            turn = follows ? vectors_[kTime](t - 1, k) * step
                           : phasor(omega[kTime] * window_.times[t]);
            for (int f = 0; f < window_.width; ++f) by_look_[look++] = turn * vectors_[kBand](f, k);
        }
        for (int b = 0; b < window_.blocks; ++b)
            turns_(b, k) = gathered(&by_look_[b * Window::kBlock]);
        for (int axis : {kX, kY}) respond(axis, k, false, responses_[axis]);
    }
}

// Its upper triangle. A few blocks of all paths are taken at a time, since those fit the cache.
CMatrix<Pack> Model::transmit_gram(int size) const {
    constexpr int kBlocks = 6;
    const int nx = plan_.samples[kX], ny = plan_.samples[kY];
    CMatrix<Pack> gram(size, size);
    auto add = [&](auto across, auto up, int first, int end) {
        for (int j = 0; j < size; ++j) {
            const Lanes *xj = responses_[kX].col(j), *yj = responses_[kY].col(j);
            for (int i = 0; i <= j; ++i) {
                const Lanes *xi = responses_[kX].col(i), *yi = responses_[kY].col(i);
                Lanes sum = gram(i, j);
                for (int b = first; b < end; ++b) {
                    sum.add(dot(xi + b * nx, xj + b * nx, across),
                            dot(yi + b * ny, yj + b * ny, up));
                }
                gram(i, j) = sum;
            }
        }
    };
    for (int first = 0; first < window_.blocks; first += kBlocks) {
        const int end = std::min(first + kBlocks, window_.blocks);
        with_count(nx, [&](auto across) {
            with_count(ny, [&](auto up) { add(across, up, first, end); });
        });
    }
    return gram;
}

void Model::evaluate(Fit& fit) {
    turn_data(fit);
    place(fit);
    const int size = fit.size();
    roots_.clear();
    CMatrix<double> of_floor(size, size);
    if (fit.strength) {
        for (const double gain : window_.gains)
            roots_.push_back(std::sqrt(1 - 1 / (1 + fit.strength * gain)));
        taken_paths_ = taken(inner(window_.modes, transmit_sides(fit, {})));
        of_floor = inner(taken_paths_, taken_paths_, true);
    }
    const CMatrix<Pack> heard = transmit_gram(size);
    const CMatrix<double>& arrivals = vectors_[kReceive];
    fit.gram.resize(size, size);
    for (int j = 0; j < size; ++j) {
        for (int i = 0; i <= j; ++i) {
            const Scalar between = dot(arrivals.col(i), arrivals.col(j), arrivals.rows());
            fit.gram(i, j) = (total(heard(i, j)) - of_floor(i, j)) * between;
            fit.gram(j, i) = conj(fit.gram(i, j));
        }
    }
    factor_ = fit.gram;
    for (int k = 0; k < size; ++k)
        factor_(k, k) = {fit.gram(k, k).re * (1 + 1e-13) + ridge(fit), 0};
    cholesky(factor_);
    solve_gains(fit);
}

void Model::solve_gains(Fit& fit) {
    const int size = fit.size(), nx = plan_.samples[kX], ny = plan_.samples[kY];
    const int rows = plan_.rows(), antennas = plan_.elements[kReceive];
    fit.gain.zero(size, plan_.layers);
    fit.misfit = window_.values();
    CMatrix<double> of_floor(size, rows);
    if (fit.strength) {
        if (!data_on_modes_.cols()) data_on_modes_ = inner(window_.modes, by_pilot(data_));
        const CMatrix<double> of_data = taken(data_on_modes_);
        fit.misfit -= energy(of_data.col(0), of_data.rows() * rows);
        of_floor = inner(taken_paths_, of_data);
    }
    for (int k = 0; k < size; ++k) {
        std::fill_n(receive_.begin(), rows, Lanes{});
        for (int b = 0; b < window_.blocks; ++b) {
            const Lanes *x = responses_[kX].col(k) + b * nx, *y = responses_[kY].col(k) + b * ny;
            const Lanes* in = data_.col(b);
            with_count(nx, [&](auto across) {
                for (int d = 0; d < rows; ++d) {
                    Lanes sum;
                    for (int n = 0; n < ny; ++n, in += nx) sum.add(conj(y[n]), dot(x, in, across));
                    receive_[d] = receive_[d] + sum;
                }
            });
        }
        for (int d = 0; d < rows; ++d) {
            fit.gain(k, d / antennas)
                .add(conj(vectors_[kReceive](d % antennas, k)),
                     total(receive_[d]) - of_floor(k, d));
        }
    }
    for (int layer = 0; layer < plan_.layers; ++layer) {
        forward_solve(factor_, fit.gain.col(layer));
        fit.misfit -= energy(fit.gain.col(layer), size);
        back_solve(factor_, fit.gain.col(layer));
    }
    fit.misfit = std::max(fit.misfit, 0.0);
}

void Model::receive_side(const Fit& fit, int path, bool slope, Lanes* out) const {
    for (int layer = 0; layer < plan_.layers; ++layer) {
        for (int m = 0; m < plan_.elements[kReceive]; ++m) {
            const Scalar value = fit.gain(path, layer) * vectors_[kReceive](m, path);
            *out++ = Lanes::from(slope ? value * Scalar{0, levers_[kReceive][m]} : value);
        }
    }
}

void Model::subtract(const Fit& fit) {
    const int nx = plan_.samples[kX], ny = plan_.samples[kY];
    residual = data_;
    for (int k = 0; k < fit.size(); ++k) {
        receive_side(fit, k, false, receive_.data());
        for (int b = 0; b < window_.blocks; ++b) {
            const Lanes *x = responses_[kX].col(k) + b * nx, *y = responses_[kY].col(k) + b * ny;
            Lanes* out = residual.col(b);
            with_count(nx, [&](auto across) {
                for (int d = 0; d < plan_.rows(); ++d) {
                    for (int n = 0; n < ny; ++n, out += nx)
                        add_scaled(out, -(receive_[d] * y[n]), x, across);
                }
            });
        }
    }
    if (fit.strength) subtract_floor(fit);
}

void Model::align(Fit& fit) {
    subtract(fit);
    if (fit.strength) return align_beside_floor(fit);
    std::vector<Lanes> products(window_.blocks);
    for (int b = 0; b < window_.blocks; ++b) {
        for (int i = 0; i < data_.rows(); ++i)
            products[b].add(conj(data_(i, b) - residual(i, b)), data_(i, b));
    }
    // One Newton step on the timing, and then the best phase.
    for (int t = 0, look = 0; t < window_.frames; ++t) {
        Scalar sum, first, second;
        for (const double offset : plan_.offsets) {
            const Scalar product = lane(products[look / Window::kBlock], look % Window::kBlock);
            sum = sum + product;
            first = first + product * offset;
            second = second + product * (offset * offset);
            ++look;
        }
        const double curvature = real_dot(sum, second) - norm(first);
        const double slope = curvature > 0 ? std::atan((conj(sum) * first).im / curvature) : 0;
        sum = sum - first * Scalar{0, slope};
        fit.phases[t][0] += std::atan2(sum.im, sum.re);
        fit.phases[t][1] += slope;
    }
    turn_data(fit);
    solve_gains(fit);
}

}  // namespace gr::rice::fit
