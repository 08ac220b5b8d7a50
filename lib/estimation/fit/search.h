// Finds the paths of a window: descend, add the residual's peaks, and drop what does not pay.
#pragma once

#include <optional>

#include "model.h"
#include "peaks.h"

namespace gr::rice::fit {

// The bounds on one search. estimation/fit/search.py explains each field.
struct Effort {
    int steps = 0, rounds = 0, most = 0, exactly = 0;
    bool aligns = true, tests_motion = false;
};

class Search {
public:
    Model model;  // After `run`, it has the fit's residual.

    Search(const Window& window, const Effort& effort)
        : model(window), window_(window), plan_(window.plan), effort_(effort) {}

    void run(Fit& fit);
    // After `run`.
    Bound bound(const Fit& fit);
    std::vector<double> worth(const Fit& fit) const;
    // -log evidence, up to a constant for each value.
    double cost(const Fit& fit) const;

private:
    void descend(Fit& fit, int steps);
    bool prune(Fit& fit, double least, int most);
    bool grow(Fit& fit);
    bool shrink(Fit& fit);
    bool keep_if(bool is_better, Fit& fit, Fit& trial);
    void learn_floor(Fit& fit);
    void test_motion(Fit& fit);
    void settle(Fit& fit) const;
    double propose(Fit& fit, double damping) const;
    double noise_var(const Fit& fit) const;
    CMatrix<double> inverse(const Fit& fit) const;
    double least_worth(const Fit& fit);
    Peaks& peaks();

    const Window& window_;
    const Plan& plan_;
    const Effort effort_;
    std::optional<Peaks> peaks_;
    bool is_linearised_ = false;
};

}  // namespace gr::rice::fit
