// Maximum likelihood: refine from the algebraic factors, then restart while the fit is poor.
// python/rice/estimation/start/restarts.py takes the same steps, and explains them.
#pragma once

#include <cstdint>

#include "estimation/posterior/evidence.h"
#include "lines.h"
#include "rematch.h"

namespace gr::rice {

class Restarts {
public:
    double rival_error = 0;  // Of the last run.

    explicit Restarts(const Plan& plan);

    // `algebraic` are the angles that `factoriser`'s factors gave. `previous` may be null.
    // The start is filled up to `count` paths.
    const Paths<double>& run(const CMatrix<double>& frame, double noise_var,
                             const Factoriser<double>& factoriser, const Paths<double>& algebraic,
                             const Paths<double>* previous, int count);

private:
    void start(const Paths<double>& algebraic, const Paths<double>* previous, int count);
    void walk();
    void untangle();
    void grow(Candidate& fit, int count);
    void remember(const Candidate& fit);
    void shake(Candidate& fit, int idle, double slack);
    void settle_count(Candidate& fit);
    bool find_smaller();
    void drop_ghosts();
    double explanation_cost(const Candidate& fit, bool whole);
    bool adopt_if_better(Candidate& fit);
    void add_path(Candidate& fit, int rank);
    int weakest_path(const Candidate& fit);
    double patience() const;
    double penalty(int count) const;
    double advantage(const Candidate& fit, const Candidate& rival) const;
    double cost_to_beat(const Candidate& rival, int count) const;
    int draw(int count);

    const Plan& plan_;
    Refiner refiner_;
    PeakFinder peaks_;
    Rematcher rematcher_;
    LineStarts lines_;
    Evidence evidence_;
    const CMatrix<double>* frame_ = nullptr;
    const Factoriser<double>* factoriser_ = nullptr;
    double noise_var_ = 0;
    std::uint32_t random_ = 1;
    Candidate best_, current_, trial_, resized_;
    std::vector<Candidate> met_;
    std::size_t met_count_ = 0;
    std::vector<Candidate> smaller_;  // By count; one that has no paths is not a candidate.
    CMatrix<double> scratch_;
};

}  // namespace gr::rice
