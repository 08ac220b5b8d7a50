// The channel as paths plus a remainder. python/rice/estimation/posterior/one_look.py explains the
// steps. Here the errors' energy is found from the frame's values, which are fewer than the
// channel's.
#pragma once

#include "lookalikes.h"

namespace gr::rice {

class Posterior {
public:
    CMatrix<double> channel;  // The result of `run`, flat.

    explicit Posterior(const Plan& plan) : plan_(plan), evidence_(plan), lookalikes_(plan) {}

    // `frame` has unit energy. `gains` is [layer, path].
    Errors run(const CMatrix<double>& frame, double noise_var, const Paths<double>& paths,
               const CMatrix<double>& gains);

private:
    // Those that matter. Sets a factor on their variance for any that were not tried.
    std::vector<Hypothesis>& hypotheses(int count, double& margin);
    // Writes the mean, and returns the sum of the variances.
    double moments(const Hypothesis& hypothesis, Scalar* mean);
    void find_slopes();
    // Of the first `used` parameters, under the evidence's factorisation.
    void find_parameters(int used);
    void find_mean(double strength, int used, Scalar* mean);
    double remainder_variance(double strength);
    double parameter_variance(double strength, int used);

    const Plan& plan_;
    Evidence evidence_;
    Lookalikes lookalikes_;
    std::vector<double> weights_, variances_;
    CMatrix<double> slopes_;    // [element, parameter]
    CMatrix<double> overlaps_;  // Of the derivatives with each other.
    CMatrix<double> parameters_;
    Matrix<double> inverse_, covariance_;
    CMatrix<double> means_, remainder_, taken_, returned_, scratch_, seen_[3];
};

}  // namespace gr::rice
