#include "evidence.h"

#include <numeric>
#include <utility>

#include "estimation/algebraic/factorise.h"
#include "linalg/products.h"

namespace gr::rice {
namespace {

void set_identity(CMatrix<double>& matrix, int size) {
    matrix.zero(size, size);
    for (int i = 0; i < size; ++i) matrix(i, i) = Scalar::one();
}

// std::lgamma writes a global, so several threads may not call it.
double log_gamma(double x) {
    int sign;
    return lgamma_r(x, &sign);
}

Pack logarithm(Pack x) {
    for (int l = 0; l < kLanes<Pack>; ++l) x[l] = std::log(x[l]);
    return x;
}

// The sum of the logs of values that lie between 1e-18 and 1, with few calls of log.
Pack sum_of_logs(const Pack* values, int count) {
    Pack sum{};
    for (int first = 0; first < count; first += 16) {
        Pack product = all_lanes<Pack>(1);
        for (int i = first; i < std::min(first + 16, count); ++i) product *= values[i];
        sum += logarithm(product);
    }
    return sum;
}

}  // namespace

Evidence::Evidence(const Plan& plan) : plan_(plan), prior_(plan.prior) {
    set_identity(pilots_[0], plan.samples[0]);
    for (int axis : {1, 2}) {
        pilots_[axis].resize(plan.samples[axis], plan.elements[axis]);
        std::transform(plan.pilots[axis].begin(), plan.pilots[axis].end(), pilots_[axis].col(0),
                       scalar);
    }
    for (int axis = 0; axis < 3; ++axis) adjoint(pilots_[axis], pilots_adjoint_[axis]);
}

void Evidence::begin(const CMatrix<double>& frame, double noise_var, const Paths<double>& paths,
                     const Scalar* gains) {
    frame_ = &frame;
    count_ = paths.count();
    known_axes_ = 0;
    chosen_ = nullptr;
    noise_weight_ = noise_var < 0 ? 0 : prior_.noise_weight;
    noise_var_ = std::max(noise_var, kNoiseFloor / plan_.frame_size());
    const double top =
        noise_var < 0 ? prior_.strongest_unknown : 1 / (plan_.frame_size() * noise_var_);
    strengths_ = {0, prior_.weakest};
    while (strengths_.back() < top) strengths_.push_back(strengths_.back() * prior_.strength_step);

    order_paths(paths, gains);
    find_slope_factors();
    paths_channel.zero(plan_.channel_size(), 1);
    residual_.resize(plan_.frame_size(), 1);
    std::copy_n(frame.col(0), plan_.frame_size(), residual_.col(0));
    for (int k = 0; k < count_; ++k) {
        for_outer({vectors, vectors + 1, vectors + 2}, k,
                  [&](int i, Scalar value) { paths_channel(i).add(value, gain(k)); });
        for_outer({responses, responses + 1, responses + 2}, k,
                  [&](int i, Scalar value) { residual_(i).add(value, -gain(k)); });
    }
}

void Evidence::order_paths(const Paths<double>& paths, const Scalar* gains) {
    const int layers = plan_.layers, antennas = plan_.elements[0];
    gain.resize(count_, 1);
    mixtures_.resize(layers, count_);
    arrivals_.resize(antennas, count_);
    for (int axis = 0; axis < 3; ++axis) vectors[axis].resize(pilots_[axis].cols(), count_);
    auto place = [&] {
        for (int k = 0; k < count_; ++k) {
            const Scalar* own = gains + order_[k] * layers;
            gain(k) = {std::sqrt(energy(own, layers)), 0};
            steer(paths.steps(0, order_[k]), antennas, arrivals_.col(k));
            for (int layer = 0, i = 0; layer < layers; ++layer) {
                mixtures_(layer, k) = own[layer] * (1 / (gain(k).re + kTiny));
                for (int m = 0; m < antennas; ++m)
                    vectors[0](i++, k) = mixtures_(layer, k) * arrivals_(m, k);
            }
            for (int axis : {1, 2})
                steer(conj(paths.steps(axis, order_[k])), plan_.elements[axis],
                      vectors[axis].col(k));
        }
        for (int axis = 0; axis < 3; ++axis)
            multiply(pilots_[axis], vectors[axis], responses[axis]);
    };
    order_.resize(count_);
    std::iota(order_.begin(), order_.end(), 0);
    place();
    heard_.assign(count_, antennas);
    for (int k = 0; k < count_; ++k) {
        for (int axis : {1, 2}) heard_[k] *= energy(responses[axis].col(k), plan_.samples[axis]);
        heard_[k] = norm(gain(k)) * std::min(heard_[k], plan_.mean_gain);
    }
    std::stable_sort(order_.begin(), order_.end(),
                     [&](int a, int b) { return heard_[a] > heard_[b]; });
    place();
}

void Evidence::find_slope_factors() {
    const int each = plan_.parameters, layers = plan_.layers;
    const double largest = std::sqrt(prior_.largest_gain / plan_.mean_gain);
    for (int axis = 0, place = 2 * layers; axis < 3; ++axis) {
        const int elements = plan_.elements[axis], sloped = elements > 1 ? place++ : -1;
        const double deviation = std::sqrt((elements * elements - 1) / 12.0);
        const CMatrix<double>& steering = axis ? vectors[axis] : arrivals_;
        factors[axis].resize(vectors[axis].rows(), each * count_);
        for (int j = 0; j < each * count_; ++j) {
            const int k = j / each, kind = j % each;
            Scalar* out = factors[axis].col(j);
            for (int layer = 0; layer < (axis ? 1 : layers); ++layer) {
                Scalar scale = Scalar::one();
                if (axis == 0) {
                    const double own = (kind / 2 == layer) / std::sqrt(layers);
                    scale = kind >= 2 * layers ? mixtures_(layer, k)
                            : kind % 2         ? Scalar{0, own}
                                               : Scalar{own, 0};
                    scale = scale * std::min(gain(k).re, largest);
                }
                for (int m = 0; m < elements; ++m, ++out) {
                    *out = steering(m, k) * scale;
                    if (kind == sloped)
                        *out = *out * Scalar{0, (m - 0.5 * (elements - 1)) / deviation};
                }
            }
        }
        multiply(pilots_[axis], factors[axis], seen_factors_[axis]);
    }
}

void Evidence::find_covariance(int axis, const std::vector<double>& taper) {
    const int elements = plan_.elements[axis], layers = axis ? 1 : plan_.layers;
    set_identity(covariance_, layers * elements);
    if (count_ == 0) return;
    scratch_.zero(elements, 1);
    CMatrix<double> mixed(layers, layers);
    for (int k = 0; k < count_; ++k) {
        const double share = std::pow(gain(k).re, prior_.shape_power) + kTiny;
        add_scaled(scratch_.col(0), Scalar{share, 0}, (axis ? vectors[axis] : arrivals_).col(k),
                   elements);
        for (int a = 0; a < layers; ++a) {
            for (int b = 0; b < layers; ++b)
                mixed(a, b).add(mixtures_(a, k) * share, conj(mixtures_(b, k)));
        }
    }
    const double total = scratch_(0).re, even = layers > 1 ? prior_.depolarised : 1;
    for (int a = 0; a < layers; ++a) {
        for (int b = 0; b < layers; ++b) {
            const Scalar between =
                mixed(a, b) * ((1 - even) * layers / total) + Scalar{even * (a == b), 0};
            for (int lag = 0; lag < elements; ++lag) {
                const Scalar value = scratch_(lag) * (taper[lag] / total);
                for (int m = lag; m < elements; ++m) {
                    covariance_(a * elements + m, b * elements + m - lag) = between * value;
                    covariance_(a * elements + m - lag, b * elements + m) = between * conj(value);
                }
            }
        }
    }
}

const Evidence::Axis& Evidence::axis_basis(int axis, const std::vector<double>& taper,
                                           bool in_channel) {
    for (std::size_t i = 0; i < known_axes_; ++i) {
        const Axis& known = axes_[i];
        if (known.axis == axis && *known.taper == taper && known.in_channel == in_channel) {
            return known;
        }
    }
    if (known_axes_ == axes_.size()) axes_.emplace_back();
    Axis& made = axes_[known_axes_++];
    made.axis = axis;
    made.taper = &taper;
    made.in_channel = in_channel;

    const int samples = plan_.samples[axis];
    find_covariance(axis, taper);
    multiply(covariance_, pilots_adjoint_[axis], across_);
    multiply(pilots_[axis], across_, eigen_.input);
    if (!in_channel) set_identity(eigen_.input, samples);
    made.mean = kTiny;
    for (int i = 0; i < samples; ++i) made.mean += eigen_.input(i, i).re / samples;
    for (int i = 0; i < samples * samples; ++i) eigen_.input(i) = eigen_.input(i) * (1 / made.mean);
    eigen_.compute();
    eigen_.leading_vectors(samples, turned_);
    made.variances.resize(samples, 1);
    for (int i = 0; i < samples; ++i) made.variances(i) = {std::max(eigen_.values(i), 0.0), 0};
    adjoint(turned_, made.turn);
    multiply(across_, turned_, made.cross);
    for (int i = 0; i < samples * made.cross.rows(); ++i) {
        made.cross(i) = made.cross(i) * (in_channel / made.mean);
    }
    multiply(made.turn, seen_factors_[axis], made.jacobian);
    return made;
}

void Evidence::choose_basis(const Shape& shape) {
    if (std::exchange(chosen_, &shape) == &shape) return;
    PerAxis spectra{}, jacobian{};
    power = shape.in_channel;
    for (int axis = 0; axis < 3; ++axis) {
        const Axis& basis = axis_basis(axis, shape.tapers[axis], shape.in_channel || axis == 0);
        spectra[axis] = &basis.variances;
        turns[axis] = &basis.turn;
        jacobian[axis] = &basis.jacobian;
        cross[axis] = &basis.cross;
        power *= basis.cross.rows() / basis.mean;
    }
    const int size = plan_.frame_size(), parameters = plan_.parameters * count_;
    variances.resize(size, 1);
    for_outer(spectra, 0, [&](int i, Scalar value) { variances(i) = value.re; });
    columns.resize(size, parameters + 1);
    for (int j = 0; j < parameters; ++j) {
        for_outer(jacobian, j, [out = columns.col(j)](int i, Scalar value) { out[i] = value; });
    }
    turned_.resize(size, 2);
    std::copy_n(frame_->col(0), size, turned_.col(0));
    std::copy_n(residual_.col(0), size, turned_.col(1));
    along_axes(turns, turned_, scratch_);
    std::copy_n(turned_.col(0), size, columns.col(parameters));
    residual_power_.resize(size, 1);
    for (int i = 0; i < size; ++i) residual_power_(i) = norm(turned_(i, 1));
}

Pack Evidence::factorise(Pack strengths, int used) {
    const int size = plan_.frame_size(), width = columns.cols();
    weights.resize(size, 1);
    Pack noise = all_lanes<Pack>(noise_weight_ * noise_var_ + kNoiseFloor / 100);
    for (int i = 0; i < size; ++i) {
        weights(i) = 1 / (1 + strengths * variances(i));
        noise += weights(i) * residual_power_(i);
    }
    noise /= spare_values(plan_, count_) + noise_weight_;
    normal.zero(width, width);
    weighted_.resize(size, width);
    scales_.resize(size, 1);
    for (int l = 0; l < used; ++l) {
        for (int i = 0; i < size; ++i) scales_(i) = {weights(i)[l], weights(i)[l]};
        for (int j = 0; j < width; ++j) {
            const Scalar *in = columns.col(j), *by = scales_.col(0);
            Scalar* out = weighted_.col(j);
            for (int i = 0; i < size; ++i) out[i] = {in[i].re * by[i].re, in[i].im * by[i].im};
        }
        lower_real_inner(weighted_, columns,
                         [&](int i, int j, double sum) { normal(i, j)[l] = sum; });
    }
    for (int j = 0; j + 1 < width; ++j) normal(j, j) = normal(j, j) * (1 + 1e-13) + noise;
    frame_energy_ = normal(width - 1, width - 1);
    ldl(normal);
    return noise;
}

std::vector<Hypothesis>& Evidence::weigh(const std::vector<Shape>& shapes, int most_strengths) {
    hypotheses_.clear();
    const int end = std::min<int>(strengths_.size(), 1 + most_strengths);
    for (int index = 0; index < (count_ ? static_cast<int>(shapes.size()) : 1); ++index) {
        choose_basis(shapes[index]);
        for (int first = index ? 1 : 0; first < end; first += kLanes<Pack>) {
            weigh_strengths(shapes[index], index, &strengths_[first],
                            std::min(kLanes<Pack>, end - first));
        }
    }
    return hypotheses_;
}

void Evidence::weigh_strengths(const Shape& shape, int index, const double* tried, int used) {
    const int size = plan_.frame_size(), each = plan_.parameters, last = each * count_;
    Pack strengths{};
    for (int l = 0; l < used; ++l) strengths[l] = tried[l];
    const Pack noise = factorise(strengths, used);
    Pack left = frame_energy_, volume = -sum_of_logs(weights.col(0), size);
    for (int count = 0; count <= count_; ++count) {
        const Pack misfit = larger(left, all_lanes<Pack>(1e-15)) + noise_weight_ * noise_var_;
        const double values =
            std::max(size + noise_weight_ - (0.5 * each - plan_.layers) * count, 0.5);
        double penalty = count * (plan_.direction_cost + prior_.path_penalty);
        penalty -= log_gamma(values) + log_gamma(count + 1);
        penalty += prior_.borrowed_penalty * shape.sharpness * (count_ - count);
        for (int l = 0; l < used && (count || !index); ++l) {
            const double level = misfit[l] / values;
            double cost = values * std::log(misfit[l]) + volume[l] + penalty;
            if (tried[l] > 0) cost += prior_.remainder_penalty + shape.penalty;
            if (size * level * tried[l] <= shape.largest_share && std::isfinite(cost)) {
                hypotheses_.push_back({cost, index, tried[l], count, level});
            }
        }
        if (count == count_) break;
        Pack inverse_pivots = all_lanes<Pack>(1);
        for (int layer = 0; layer < plan_.layers; ++layer) inverse_pivots *= noise * noise;
        for (int j = each * count; j < each * (count + 1); ++j) {
            left -= normal(last, j) * normal(last, j) / normal(j, j);
            inverse_pivots *= normal(j, j);
        }
        volume -= 0.5 * logarithm(inverse_pivots);
    }
}

}  // namespace gr::rice
