// The channel as paths plus a remainder. python/rice/estimation/posterior.py explains the steps.
// Here the SIMD lanes hold the slopes of several parameters.
#pragma once

#include "lookalikes.h"

namespace gr::rice {

class Posterior {
public:
    CMatrix<double> channel;  // The result of `run`, flat.

    explicit Posterior(const Plan& plan) : plan_(plan), evidence_(plan), lookalikes_(plan) {}

    // `frame` has unit energy.
    Errors run(const CMatrix<double>& frame, double noise_var, const Paths<double>& paths);

private:
    // Those that matter. Sets a factor on their variance for any that were not tried.
    std::vector<Hypothesis>& hypotheses(int count, double& margin);
    // Writes the mean, and returns the sum of the variances.
    double moments(const Hypothesis& hypothesis, Scalar* mean);
    double remainder_moments(double strength, Scalar* mean);
    double add_path_moments(double strength, int used, Scalar* mean);
    void find_errors(double strength, int first, int end);

    const Plan& plan_;
    Evidence evidence_;
    Lookalikes lookalikes_;
    std::vector<double> weights_, variances_;
    CMatrix<double> slopes_, means_, remainder_, scratch_, seen_[3];
    Matrix<double> inverse_;
    CMatrix<Pack> errors_, packed_scratch_;
};

}  // namespace gr::rice
