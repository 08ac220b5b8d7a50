// The normal equations at a fit, with the parameters in the order of looks/slopes.py.
#pragma once

#include "fit.h"

namespace gr::rice::looks {

class Slopes {
public:
    Matrix<double> information;
    std::vector<double> gradient;
    Columns receive;  // [direction, parameter of a path]
    Seen seen;        // The slopes' transmit sides, and then the residual.

    explicit Slopes(const Fit& fit);

    // The step in the `free` parameters, with this share added to the diagonal.
    std::vector<double> step(const std::vector<int>& free, double damping) const;
    Matrix<double> among(const std::vector<int>& free) const;

private:
    void find_sides(const Fit& fit);
    void add_phases(const Fit& fit);

    std::vector<int> columns_;  // Which transmit side each parameter of a path has.
};

}  // namespace gr::rice::looks
