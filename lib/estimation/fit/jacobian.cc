// The normal equations of the phase steps, with the gains projected out.
#include <numeric>

#include "model.h"

namespace gr::rice::fit {

void Model::linearise(const Fit& fit) {
    linearised_ = fit;
    linearised_vectors_ = vectors_;
    axes.clear();
    for (int axis = 0; axis < kAxes; ++axis) {
        if (levers_[axis].size() > 1 && (axis != kTime || fit.moving)) axes.push_back(axis);
    }
    const int size = fit.size(), count = axes.size() * size;
    for (int axis : {kX, kY}) {
        slopes_[axis].resize(responses_[axis].rows(), size);
        for (int k = 0; k < size; ++k) respond(axis, k, true, slopes_[axis]);
    }
    find_gradient(fit);

    // The paths at unit gain come first in these, and then their derivatives axis by axis.
    const bool separates = window_.sees_evenly() || !(plan_.hopping || fit.strength);
    CMatrix<double> products = separates ? products_by_axis(true) : products_by_look(fit);
    CMatrix<double> gains;
    own_.resize(size, size);
    coupling_.resize(size, count);
    for (int j = 0; j < size; ++j) {
        std::copy_n(products.col(j), size, own_.col(j));
        own_(j, j) = {own_(j, j).re * (1 + 1e-13) + ridge(fit), 0};
    }
    cholesky(own_);
    for (int j = 0; j < count; ++j) {
        std::copy_n(products.col(size + j), size, coupling_.col(j));
        forward_solve(own_, coupling_.col(j));
    }
    const CMatrix<double> projected = inner(coupling_, coupling_, true);
    adjoint(fit.gain, gains);
    gains = inner(gains, gains, true);
    information.resize(count, count);
    for (int j = 0; j < count; ++j) {
        for (int first = 0; first < count; first += size) {
            const Scalar* both = gains.col(j % size);
            for (int k = 0, i = first; k < size; ++k, ++i) {
                information(i, j) =
                    real_dot(both[k], products(size + i, size + j) - projected(i, j));
            }
        }
        // A prior of about a radian keeps all of it solvable.
        const double whole = gains(j % size, j % size).re * products(size + j, size + j).re;
        information(j, j) += 1e-12 * whole + fit.noise_var / 2;
    }
}

// An error in a phase step moves the channel by its slope, less what the gains then give back.
Bound Model::bound(double noise_var) const {
    const Fit& fit = linearised_;
    const int size = fit.size(), count = information.cols();
    Bound found{{fit.omegas.size(), {INFINITY, INFINITY, INFINITY, INFINITY, INFINITY}}};
    const CMatrix<double> metric = products_by_axis(false);
    CMatrix<double> back = coupling_, paths(size, size), gains;
    for (int j = 0; j < count; ++j) back_solve(own_, back.col(j));
    for (int j = 0; j < size; ++j) std::copy_n(metric.col(j), size, paths.col(j));
    CMatrix<double> crossed = inner(paths, back);
    for (int j = 0; j < count; ++j)
        add_scaled(crossed.col(j), Scalar{-2, 0}, metric.col(size + j), size);
    const CMatrix<double> given_back = inner(back, crossed);
    for (int j = 0; j < size; ++j) {
        forward_solve(own_, paths.col(j));
        back_solve(own_, paths.col(j));
        found.of_gains += plan_.layers * noise_var * paths(j, j).re;
    }
    adjoint(fit.gain, gains);
    gains = inner(gains, gains, true);
    Matrix<double> covariance = information;
    if (!invert(covariance)) return {found.std_errors, window_.values(), found.of_gains};
    for (int j = 0; j < count; ++j) {
        found.std_errors[j % size][axes[j / size]] =
            std::sqrt(std::abs(covariance(j, j)) * noise_var / 2);
        for (int i = 0; i < count; ++i) {
            const Scalar moved = metric(size + i, size + j) + given_back(i, j);
            found.variance += covariance(i, j) * real_dot(gains(i % size, j % size), moved);
        }
    }
    found.variance = std::max(found.variance, 0.0) * noise_var / 2 + found.of_gains;
    return found;
}

void Model::find_gradient(const Fit& fit) {
    const int size = fit.size(), rows = plan_.rows(), nx = plan_.samples[kX],
              ny = plan_.samples[kY];
    gradient.resize(axes.size() * size);
    for (int k = 0; k < size; ++k) {
        receive_side(fit, k, false, receive_.data());
        receive_side(fit, k, true, receive_.data() + rows);
        Lanes sums[kAxes];
        for (int b = 0; b < window_.blocks; ++b) {
            const Lanes *x = responses_[kX].col(k) + b * nx, *y = responses_[kY].col(k) + b * ny;
            const Lanes *by_x = slopes_[kX].col(k) + b * nx, *by_y = slopes_[kY].col(k) + b * ny;
            const Lanes* left = whitened(fit).col(b);
            Lanes matched;
            with_count(nx, [&](auto across) {
                for (int d = 0; d < rows; ++d) {
                    Lanes plain, along_x, along_y;
                    for (int n = 0; n < ny; ++n, left += nx) {
                        const Lanes line = dot(x, left, across);
                        plain.add(conj(y[n]), line);
                        along_y.add(conj(by_y[n]), line);
                        along_x.add(conj(y[n]), dot(by_x, left, across));
                    }
                    matched.add(conj(receive_[d]), plain);
                    sums[kReceive].re += real_dot(receive_[rows + d], plain);
                    sums[kX].re += real_dot(receive_[d], along_x);
                    sums[kY].re += real_dot(receive_[d], along_y);
                }
            });
            for (int axis : {kTime, kBand}) sums[axis].re += matched.im * look_levers_[axis][b];
        }
        for (std::size_t a = 0; a < axes.size(); ++a)
            gradient[a * size + k] = total(sums[axes[a]]).re;
    }
}

namespace {

// [places, 2 paths]: the vectors, and then their derivatives.
CMatrix<double> with_slopes(const CMatrix<double>& vectors, const std::vector<double>& levers) {
    CMatrix<double> out(vectors.rows(), 2 * vectors.cols());
    for (int k = 0; k < vectors.cols(); ++k) {
        for (int m = 0; m < vectors.rows(); ++m) {
            out(m, k) = vectors(m, k);
            out(m, vectors.cols() + k) = vectors(m, k) * Scalar{0, levers[m]};
        }
    }
    return out;
}

// Multiplies the products of all paths and derivatives by those of their factors along one axis.
void take_axis(const CMatrix<double>& sides, int axis, const std::vector<int>& axes,
               CMatrix<double>& products) {
    const CMatrix<double> along = inner(sides, sides, true);
    const int size = sides.cols() / 2, kinds = axes.size() + 1;
    auto first = [&](int kind) { return kind && axes[kind - 1] == axis ? size : 0; };
    for (int j = 0; j < products.cols(); ++j) {
        for (int kind = 0; kind < kinds; ++kind) {
            const Scalar* from = &along(first(kind), first(j / size) + j % size);
            Scalar* to = &products(kind * size, j);
            for (int k = 0; k < size; ++k) to[k] = to[k] * from[k];
        }
    }
}

}  // namespace

// Exact for fixed pilots. Many hopping looks leave only each element's share of the pilots' power.
// Unless they are taken `as_heard`, they are those in the newest frame's channel.
CMatrix<double> Model::products_by_axis(bool as_heard) const {
    const Fit& fit = linearised_;
    const int count = (axes.size() + 1) * fit.size();
    CMatrix<double> products(count, count), seen;
    std::fill_n(products.col(0), count * count, Scalar::one());
    for (int axis = 0; axis < kAxes; ++axis) {
        CMatrix<double> sides = with_slopes(linearised_vectors_[axis], levers_[axis]);
        const bool is_piloted = as_heard && (axis == kX || axis == kY);
        if (axis == kTime && !as_heard) {
            seen.resize(1, sides.cols());
            for (int j = 0; j < sides.cols(); ++j) seen(j) = sides(sides.rows() - 1, j);
            std::swap(sides, seen);
        } else if (is_piloted && !plan_.hopping) {
            multiply(plan_.pilots[axis], sides, seen);
            std::swap(sides, seen);
        } else if (is_piloted) {
            for (int m = 0; m < sides.rows(); ++m) {
                const double share =
                    std::sqrt(energy(plan_.pilots[axis].col(m), plan_.samples[axis]));
                for (int j = 0; j < sides.cols(); ++j) sides(m, j) = sides(m, j) * share;
            }
        }
        // A floor takes its share of what does not change from frame to frame.
        for (int j = 0; as_heard && axis == kTime && fit.strength && j < sides.cols(); ++j) {
            const double share = (1 - std::sqrt(window_.kept_share(fit.strength))) / sides.rows();
            const Scalar sum = std::accumulate(sides.col(j), sides.col(j + 1), Scalar{});
            for (int t = 0; t < sides.rows(); ++t) sides(t, j) = sides(t, j) - sum * share;
        }
        if (axis < kTime || levers_[axis].size() > 1) take_axis(sides, axis, axes, products);
    }
    return products;
}

// [look and pilot, column]: the paths at unit gain, and then their derivatives along these axes.
CMatrix<double> Model::transmit_sides(const Fit& fit, const std::vector<int>& sloped) const {
    const int size = fit.size(), nx = plan_.samples[kX], ny = plan_.samples[kY];
    CMatrix<double> columns(window_.looks * nx * ny, (sloped.size() + 1) * size);
    for (int j = 0; j < columns.cols(); ++j) {
        const int axis = j < size ? kReceive : sloped[j / size - 1];
        const Lanes* x = (axis == kX ? slopes_ : responses_)[kX].col(j % size);
        const Lanes* y = (axis == kY ? slopes_ : responses_)[kY].col(j % size);
        Scalar* to = columns.col(j);
        for (int look = 0; look < window_.looks; ++look) {
            const int b = look / Window::kBlock, l = look % Window::kBlock;
            for (int n = 0; n < ny; ++n) {
                Scalar along = lane(y[b * ny + n], l);
                if (axis >= kTime) along = along * Scalar{0, look_levers_[axis][b][l]};
                for (int m = 0; m < nx; ++m) *to++ = along * lane(x[b * nx + m], l);
            }
        }
    }
    return columns;
}

CMatrix<double> Model::products_by_look(const Fit& fit) const {
    const CMatrix<double> columns = transmit_sides(fit, axes);
    CMatrix<double> products = inner(columns, columns, true);
    if (fit.strength) {
        const CMatrix<double> sides = taken(inner(window_.modes, columns));
        const CMatrix<double> of_floor = inner(sides, sides, true);
        for (int i = 0; i < products.rows() * products.cols(); ++i)
            products(i) = products(i) - of_floor(i);
    }
    take_axis(with_slopes(vectors_[kReceive], levers_[kReceive]), kReceive, axes, products);
    return products;
}

}  // namespace gr::rice::fit
