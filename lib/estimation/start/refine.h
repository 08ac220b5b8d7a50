// Levenberg-Marquardt on the angles, with the gains solved for at every step.
#pragma once

#include "estimation/algebraic/factorise.h"
#include "model.h"

namespace gr::rice {

// Paths, and how well they explain a frame of unit energy.
struct Candidate {
    Paths<double> paths;
    double misfit = 1;  // |frame - model|^2
    double prior = 0;   // -log of a Gaussian prior on the gains, as wide as the frame is strong

    int count() const { return paths.count(); }
};

class Refiner {
public:
    Model<double> model;  // After `evaluate` or `refine`, placed at that fit.
    double work = 0;      // Since `begin`, in the units of Plan::budget.

    explicit Refiner(const Plan& plan) : model(plan), plan_(plan) {}

    void begin(const CMatrix<double>& frame, double noise_var) {
        frame_ = &frame;
        work = 0;
        weight_ = noise_var < 0 ? 0 : kNoiseWeight;
        noise_var_ = std::max(noise_var, kNoiseFloor / plan_.frame_size());
    }

    // -log posterior. A misfit above the stated noise is taken for more noise, so a noise variance
    // that is unknown or too low does no harm.
    double cost(const Candidate& fit, double spare) const {
        const double excess = fit.misfit / noise_var_ - spare, weight = std::max(spare, weight_);
        return spare + (excess > 0 ? weight * std::log1p(excess / weight) : excess) + fit.prior;
    }

    // Fits the gains at fit's angles. `misfit` is what the fit is expected to leave.
    void evaluate(Candidate& fit, double misfit) {
        const double ridge = plan_.mean_gain * misfit / spare_values(plan_, fit.count());
        work += fit.count() * (fit.count() + plan_.frame_size() / 16.0);
        model.place(*frame_, fit.paths);
        const double explained = model.fit_gains(ridge, fit.paths);
        const double power = energy(fit.paths.gain.col(0), fit.count());
        fit.misfit = std::max(1 - explained - ridge * power, 1e-15);
        fit.prior = plan_.mean_gain * power;
    }

    // Descends until a step gains less than `tolerance`, or cannot be expected to reach `target`.
    void refine(Candidate& fit, double tolerance, double target = INFINITY) {
        evaluate(fit, fit.misfit);
        if (fit.count() == 0) return;
        const double spare = spare_values(plan_, fit.count());
        double now = cost(fit, spare), damping = 1e-3;
        bool placed = true;
        model.linearise(fit.paths);
        for (int step = 0; step < kMaxSteps; ++step) {
            const double scale = std::max(noise_var_, fit.misfit / spare);
            const double promise = propose(fit, damping) / scale;
            if (promise < tolerance || (step >= 2 && now - kPatience * promise > target)) break;
            evaluate(trial_, fit.misfit);
            const double next = cost(trial_, spare);
            placed = next < now;
            if (placed) {
                std::swap(fit, trial_);
                now = next;
                damping *= 0.2;
                model.linearise(fit.paths);
            } else {
                damping = std::max(10 * damping, 0.05);
            }
        }
        if (!placed) evaluate(fit, fit.misfit);
    }

private:
    static constexpr int kMaxSteps = 40;
    static constexpr double kPatience = 10, kNoiseWeight = 32;

    // Sets trial_ to one damped step from fit and returns the fall in misfit that it promises.
    double propose(const Candidate& fit, double damping) {
        const int size = 3 * fit.count();
        system_ = model.information;
        for (int i = 0; i < size; ++i) system_(i, i) *= 1 + damping;
        step_ = model.gradient;
        ldl(system_);
        ldl_solve(system_, step_.col(0));
        trial_.paths.resize(fit.count());
        double promise = 0;
        for (int i = 0; i < size; ++i) {
            promise += step_(i) * model.gradient(i);
            // This turns by atan(step): the same for small steps, and bounded for wild ones.
            trial_.paths.steps(i) = unit(fit.paths.steps(i) * Scalar{1, step_(i)});
        }
        return promise;
    }

    const Plan& plan_;
    const CMatrix<double>* frame_ = nullptr;
    double noise_var_ = 0, weight_ = 0;
    Candidate trial_;
    Matrix<double> system_, step_;
};

}  // namespace gr::rice
