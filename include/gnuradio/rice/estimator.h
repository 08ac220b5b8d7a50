// The estimation kernels. python/rice/estimation holds the NumPy reference of each step.
#pragma once

#include <array>
#include <complex>
#include <cstddef>
#include <memory>
#include <vector>

namespace gr::rice {

enum class Method { rice, ricer, ml };

// All that is fixed for an estimator. estimation/plan.py works it out and explains each field.
struct Plan {
    std::array<int, 3> elements{};  // Mr, Mx, My
    std::array<int, 3> samples{};   // Mr, Nx, Ny
    // The pilots of each axis, row-major [elements, samples]; the first is unused.
    std::array<std::vector<std::complex<double>>, 3> pilots;
    Method method = Method::ml;
    int paths = 0;  // 0: find the count
    int capacity = 0;
    int smoothing = 1;
    int algebraic_limit = 0;
    double budget = 0;
    double peak_work = 0;
    double mean_gain = 1;
    double first_path_cost = 0;
    double path_cost = 0;
    double chance_cost = 0;
    double beams = 1;
    std::array<int, 3> grid{};
    std::vector<double> noise_edge;
    std::vector<double> tail_edge;

    int frame_size() const { return samples[0] * samples[1] * samples[2]; }
};

// An estimate is a row of doubles: these fields, then `capacity` values of each PathField.
enum Field { kCount, kTrusted, kResidual, kSnr, kNoiseVar, kFields };
enum PathField { kOmega = 0, kError = 3, kGain = 6, kPathFields = 8 };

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

private:
    class Workspaces;
    Plan plan_;
    std::unique_ptr<Workspaces> workspaces_;
};

}  // namespace gr::rice
