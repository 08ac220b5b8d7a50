// The estimation kernels. python/rice/estimation holds the NumPy reference of each step.
#pragma once

#include <array>
#include <complex>
#include <cstddef>
#include <memory>
#include <utility>
#include <vector>

namespace gr::rice {

enum class Method { rice, ricer, ml };

// estimation/posterior/prior.py explains these two.
struct Shape {
    std::array<std::vector<double>, 3> tapers;
    double penalty = 0;
    double sharpness = 0;
    bool neutral = false;
    bool in_channel = true;
    double largest_share = 0;
};

struct Prior {
    std::vector<Shape> shapes, faults, probes;
    double remainder_penalty = 0;
    double path_penalty = 0;
    double borrowed_penalty = 0;
    double shape_power = 0;
    double depolarised = 0;
    double largest_gain = 0;
    double noise_weight = 0;
    double weakest = 0;
    double strength_step = 0;
    double strongest_unknown = 0;
    int most_hypotheses = 0;
    int most_without_noise = 0;
    double least_weight = 0;
    double unknown_noise_penalty = 0;
    int probed_strengths = 0;
    double clear_lead = 0, usual_lead = 0, lead_margin = 0;
    double least_rival = 0;
    double search_temper = 0;
    int rival_cells = 0;
    double ghost_worth = 0;
    double ghost_share = 0;
    double ghost_penalty = 0;
    double ghost_share_penalty = 0;
};

// All that is fixed for an estimator. estimation/plan.py works it out and explains each field.
struct Plan {
    std::array<int, 3> elements{};  // Mr, Mx, My
    std::array<int, 3> samples{};   // layers * Mr, Nx, Ny
    // The pilots of each axis, row-major [elements, samples]; the first is unused.
    std::array<std::vector<std::complex<double>>, 3> pilots;
    Method method = Method::ml;
    int layers = 1;
    int paths = 0;  // 0: find the count
    int capacity = 0;
    int smoothing = 1;
    int algebraic_limit = 0;
    double budget = 0;
    double peak_work = 0;
    double mean_gain = 1;
    double first_path_cost = 0;
    double path_cost = 0;
    double unseen = 0;
    double direction_cost = 0;
    int parameters = 5;
    Prior prior;
    std::vector<std::pair<double, int>> suspect_twins;
    std::array<int, 3> grid{};
    std::vector<double> noise_edge;
    std::vector<double> tail_edge;

    int frame_size() const { return samples[0] * samples[1] * samples[2]; }
    int channel_size() const { return samples[0] * elements[1] * elements[2]; }
};

// An estimate is a row of doubles: these fields, then `capacity` values of each PathField.
enum Field { kCount, kTwinned, kResidual, kSnr, kNoiseVar, kRivalError, kFields };
enum PathField { kOmega = 0, kError = 3, kGain = 6, kPathFields = 8 };

// Expected NMSEs, as power ratios.
struct Errors {
    double channel = 1;
    double paths = 1;
};

// May be called from several threads at once.
class Estimator {
public:
    explicit Estimator(Plan plan);
    ~Estimator();

    const Plan& plan() const { return plan_; }
    int record_size() const { return kFields + kPathFields * plan_.capacity; }

    // `frames` is [count, Mr, Nx*Ny]. `noise_var` has one value per frame, negative when unknown.
    // `previous`, unless null, is a record that `ml` tries as a start.
    // Throws std::invalid_argument on a frame that is not finite.
    void estimate(const std::complex<double>* frames, const double* noise_var, std::size_t count,
                  const double* previous, double* records) const;

    // Writes the [layers * Mr, Mx*My] channel of one frame: `count` paths and a remainder.
    // `omegas` is [3, count], and `gains` [layers, count].
    Errors complete(const std::complex<double>* frame, double noise_var, const double* omegas,
                    const std::complex<double>* gains, int count,
                    std::complex<double>* channel) const;
    // The same, for the paths of a record.
    Errors complete(const std::complex<double>* frame, double noise_var, const double* record,
                    std::complex<double>* channel) const;

private:
    class Workspaces;
    Plan plan_;
    std::unique_ptr<Workspaces> workspaces_;
};

}  // namespace gr::rice
