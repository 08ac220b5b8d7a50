// The chance that a path leaves in another direction that the pilots show alike.
// python/rice/estimation/posterior/lookalikes.py takes the same steps, and explains them.
#pragma once

#include "evidence.h"

namespace gr::rice {

class Lookalikes {
public:
    explicit Lookalikes(const Plan& plan);

    // `evidence` has the hypothesis's basis.
    double variance(const Evidence& evidence, const Hypothesis& hypothesis);

private:
    double rival_odds(const Evidence& evidence, const Hypothesis& hypothesis, int path, int axis);

    const Plan& plan_;
    CMatrix<double> steps_[3], grid_[3];  // Each cell's phase step, and its response.
    CMatrix<double> tried_[3], own_[3], residual_, matched_;
    std::vector<double> spread_, scores_;
};

}  // namespace gr::rice
