// Takes frames through the steps of a method, several at a time where the method allows.
#include <gnuradio/rice/estimator.h>

#include <mutex>
#include <optional>
#include <stdexcept>

#include "estimation/algebraic/ricer.h"
#include "estimation/posterior/one_look.h"
#include "estimation/start/quality.h"
#include "estimation/start/restarts.h"

namespace gr::rice {
namespace {

template <class R>
class Pipeline {
public:
    explicit Pipeline(const Plan& plan)
        : plan_(plan), factoriser_(plan), ricer_(plan), model_(plan), quality_(plan) {
        frame_.resize(plan.samples[1] * plan.samples[2], plan.samples[0]);
    }

    // Estimates kLanes<R> frames.
    void run(const std::complex<double>* frames, const double* noise_var, const double* previous,
             double* records) {
        for (int l = 0; l < kLanes<R>; ++l) load(frames + l * plan_.frame_size(), noise_var[l], l);
        factoriser_.analyse(frame_);
        if constexpr (kLanes<R> == 1) {
            if (plan_.method == Method::ml && scale_[0] > 0) {
                if (!search_) search_.emplace(plan_);
                const int count =
                    plan_.paths ? plan_.paths : factoriser_.starting_count(noise_var_[0]);
                find_angles(std::min(count, plan_.algebraic_limit));
                paths_ = search_->run(frame_, noise_var_[0], factoriser_, paths_, recall(previous),
                                      count);
                model_.place(frame_, paths_);
                model_.factor_atoms(ridge());
                quality_.measure(model_, paths_);
                store(0, records);
                records[kRivalError] = search_->rival_error;
                return;
            }
        }
        int counts[kLanes<R>];
        for (int l = 0; l < kLanes<R>; ++l) {
            counts[l] = plan_.paths ? plan_.paths : factoriser_.count_paths(noise_var_[l], l);
            if (scale_[l] == 0) counts[l] = 0;
        }
        // Lanes share their loop bounds, so each distinct count takes a pass of its own.
        for (int first = 0; first < kLanes<R>; ++first) {
            const int count = counts[first];
            if (std::find(counts, counts + first, count) < counts + first) continue;
            find_angles(count);
            find_gains();
            quality_.measure(model_, paths_);
            for (int l = first; l < kLanes<R>; ++l) {
                if (counts[l] == count) store(l, records + l * record_size());
            }
        }
    }

    Errors complete(const std::complex<double>* frame, double noise_var, const double* omegas,
                    const std::complex<double>* gains, int count, std::complex<double>* channel) {
        load(frame, noise_var, 0);
        std::fill_n(channel, plan_.channel_size(), 0.0);
        if (scale_[0] == 0) return {};
        paths_.resize(count);
        gains_.resize(plan_.layers, count);
        for (int k = 0; k < count; ++k) {
            for (int axis = 0; axis < 3; ++axis) {
                paths_.steps(axis, k) = phasor(omegas[axis * count + k]);
            }
            for (int layer = 0; layer < plan_.layers; ++layer) {
                gains_(layer, k) = scalar(gains[layer * count + k] / scale_[0]);
            }
        }
        if (!posterior_) posterior_.emplace(plan_);
        const Errors errors = posterior_->run(frame_, noise_var_[0], paths_, gains_);
        for (int i = 0; i < plan_.channel_size(); ++i) {
            const Scalar value = posterior_->channel(i) * scale_[0];
            channel[i] = {value.re, value.im};
        }
        return errors;
    }

private:
    int record_size() const { return kFields + kPathFields * plan_.capacity; }
    R ridge() const { return all_lanes<R>(1e-14 * plan_.mean_gain); }

    // Scales the frame to unit energy, in two steps so that no square overflows.
    void load(const std::complex<double>* frame, double noise_var, int l) {
        const int size = plan_.frame_size();
        double peak = 0, probe = 0, sum = 0;
        for (int i = 0; i < size; ++i) {
            peak = larger(peak, larger(std::abs(frame[i].real()), std::abs(frame[i].imag())));
            probe += 0 * frame[i].real() + 0 * frame[i].imag();
        }
        if (probe != 0) throw std::invalid_argument("a frame holds NaN or infinity; drop it");
        const double shrink = peak > 1e-300 ? 1 / peak : 0;
        for (int i = 0; i < size; ++i) sum += norm(scalar(frame[i]) * shrink);
        const double inverse = sum > 0 ? shrink / std::sqrt(sum) : 0;
        for (int i = 0; i < size; ++i) set_lane(frame_(i), l, scalar(frame[i]) * inverse);
        scale_[l] = peak * std::sqrt(sum);
        noise_var_[l] = noise_var < 0 ? -1 : std::min(noise_var * inverse * inverse, 1e30);
    }

    const Paths<double>* recall(const double* record) {
        const int count = record ? static_cast<int>(record[kCount]) : 0;
        if (count < std::max(plan_.paths, 1) || count > plan_.capacity) return nullptr;
        recalled_.resize(count);
        for (int i = 0; i < 3 * count; ++i) {
            recalled_.steps(i) =
                phasor(record[kFields + (kOmega + i % 3) * plan_.capacity + i / 3]);
        }
        return &recalled_;
    }

    void find_angles(int count) {
        if (count == 0) {
            paths_.resize(0);
        } else if (plan_.samples[0] == 1) {
            factoriser_.find_subspace(count);
            ricer_.single_antenna(frame_, factoriser_.subspace, model_, paths_);
        } else {
            factoriser_.factorise(count);
            rice_angles(factoriser_.factor, paths_);
            if (plan_.method == Method::ricer) {
                for (int axis : {1, 2}) ricer_.sharpen(axis, factoriser_.factor[axis], paths_);
            }
        }
    }

    void find_gains() {
        model_.place(frame_, paths_);
        if (plan_.method == Method::rice) {
            rice_gains(plan_, factoriser_.factor, paths_);
            model_.factor_atoms(ridge());
        } else {
            model_.fit_gains(ridge(), paths_);
        }
    }

    // Writes lane l, strongest path first. A fit that broke down numerically has no paths.
    void store(int l, double* record) {
        std::fill_n(record, record_size(), 0.0);
        const bool sound = lane(quality_.misfit, l) < 1e12;
        const int count = sound ? paths_.count() : 0, stride = plan_.capacity;
        const double misfit = sound ? lane(quality_.misfit, l) : 1, size = plan_.frame_size();
        const double found = misfit / spare_values(plan_, count);
        // Only `ml` fits well enough for its residual to be the noise.
        const bool from_tail = plan_.method != Method::ml && factoriser_.tail_size(count);
        const double seen = from_tail ? factoriser_.tail_variance(count, l) : found;
        const double noise = std::max(noise_var_[l] < 0 ? seen : noise_var_[l], 1e-30);
        record[kCount] = count;
        record[kTwinned] = count && lane(quality_.twin_marks, l) != 0;
        record[kResidual] = scale_[l] > 0 ? misfit : 1;
        record[kSnr] = scale_[l] > 0 ? std::max(1 / (size * noise) - 1, 0.0) : 0;
        record[kNoiseVar] = noise * scale_[l] * scale_[l];
        for (int k = 0; k < count; ++k) {
            const Scalar gain = lane(paths_.gain(k), l);
            int place = 0;
            for (int other = 0; other < count; ++other) {
                const double power = norm(lane(paths_.gain(other), l));
                place += other < k ? power >= norm(gain) : other > k && power > norm(gain);
            }
            double* out = record + kFields;
            for (int axis = 0; axis < 3; ++axis) {
                const Scalar step = lane(paths_.steps(axis, k), l);
                const double variance =
                    lane(quality_.variance(axis, k), l) * std::max(noise, found);
                out[(kOmega + axis) * stride + place] = std::atan2(step.im, step.re);
                out[(kError + axis) * stride + place] =
                    plan_.elements[axis] > 1 && variance >= 0 ? std::sqrt(variance) : INFINITY;
            }
            out[kGain * stride + 2 * place] = gain.re * scale_[l];
            out[kGain * stride + 2 * place + 1] = gain.im * scale_[l];
        }
    }

    const Plan& plan_;
    Factoriser<R> factoriser_;
    Ricer<R> ricer_;
    Model<R> model_;
    Quality<R> quality_;
    std::optional<Restarts> search_;
    std::optional<Posterior> posterior_;
    CMatrix<R> frame_;
    Paths<R> paths_;
    Paths<double> recalled_;
    CMatrix<double> gains_;
    double scale_[kLanes<R>]{}, noise_var_[kLanes<R>]{};
};

struct Workspace {
    explicit Workspace(const Plan& plan) : single(plan), packed(plan) {}
    Pipeline<double> single;
    Pipeline<Pack> packed;
};

}  // namespace

// One workspace per concurrent call, kept for the next so that frames allocate nothing.
class Estimator::Workspaces {
public:
    std::unique_ptr<Workspace> take(const Plan& plan) {
        const std::lock_guard<std::mutex> lock(mutex_);
        if (idle_.empty()) return std::make_unique<Workspace>(plan);
        auto workspace = std::move(idle_.back());
        idle_.pop_back();
        return workspace;
    }
    void give_back(std::unique_ptr<Workspace> workspace) {
        const std::lock_guard<std::mutex> lock(mutex_);
        idle_.push_back(std::move(workspace));
    }

private:
    std::mutex mutex_;
    std::vector<std::unique_ptr<Workspace>> idle_;
};

Estimator::Estimator(Plan plan)
    : plan_(std::move(plan)), workspaces_(std::make_unique<Workspaces>()) {}

Estimator::~Estimator() = default;

void Estimator::estimate(const std::complex<double>* frames, const double* noise_var,
                         std::size_t count, const double* previous, double* records) const {
    if (plan_.layers > 1) throw std::invalid_argument("these searches take one layer");
    auto workspace = workspaces_->take(plan_);
    const std::size_t in = plan_.frame_size(), out = record_size();
    std::size_t i = 0;
    for (; plan_.method != Method::ml && i + kLanes<Pack> <= count; i += kLanes<Pack>) {
        workspace->packed.run(frames + i * in, noise_var + i, previous, records + i * out);
    }
    for (; i < count; ++i) {
        workspace->single.run(frames + i * in, noise_var + i, previous, records + i * out);
    }
    workspaces_->give_back(std::move(workspace));
}

Errors Estimator::complete(const std::complex<double>* frame, double noise_var,
                           const double* omegas, const std::complex<double>* gains, int count,
                           std::complex<double>* channel) const {
    auto workspace = workspaces_->take(plan_);
    const Errors errors =
        workspace->single.complete(frame, noise_var, omegas, gains, count, channel);
    workspaces_->give_back(std::move(workspace));
    return errors;
}

Errors Estimator::complete(const std::complex<double>* frame, double noise_var,
                           const double* record, std::complex<double>* channel) const {
    const int count = record[kCount];
    auto field = [&](int index) { return record + kFields + index * plan_.capacity; };
    std::vector<double> omegas;
    for (int axis = 0; axis < 3; ++axis) {
        omegas.insert(omegas.end(), field(kOmega + axis), field(kOmega + axis) + count);
    }
    const auto* gains = reinterpret_cast<const std::complex<double>*>(field(kGain));
    return complete(frame, noise_var, omegas.data(), gains, count, channel);
}

}  // namespace gr::rice
