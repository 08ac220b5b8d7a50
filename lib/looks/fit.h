// Paths at given angles on a window of looks: their gains, what they leave, and what that costs.
#pragma once

#include <memory>

#include "window.h"

namespace gr::rice::looks {

struct Guess {
    Matrix<double> omegas;  // [path, kind]
    Matrix<double> phases;  // [lever, frame]
    double strength = 0, noise_var = 0;
};

struct Weighed {
    double cost, misfit, noise_var, strength;
    std::vector<double> strengths;
};

class Fit {
public:
    std::shared_ptr<const Window> window;
    Guess guess;
    int size;
    double ridge, misfit = 0;
    Columns data;  // Without the frames' phases.
    std::array<Columns, 3> vectors;
    std::array<Columns, 2> responses;  // What the pilots along x and y make of those.
    Columns turns;                     // [look, path]
    Columns by_gain;                   // [direction, layer * path]
    Columns inverse, gain, receive;    // gain is [path, layer].
    Seen seen;                         // A column for each path, and then the residual's.

    Fit(std::shared_ptr<const Window> looks, Guess start);

    int directions() const { return data.cols(); }
    View residual() const;
    View residual_on_modes() const;
    Columns white_residual() const;
    // Writes a column of rows for each path, from responses along x and y.
    void hear(const Columns& along_x, const Columns& along_y, Scalar* out) const;
    // [direction, layer * path] from [antenna, path].
    Columns from_antennas(const Columns& arrivals) const;
    // [direction, path]: the layers of that added up, each times its gain.
    Columns with_gains(const Columns& by_layer) const;
    Weighed weigh() const;

private:
    void place();
    void solve();
};

}  // namespace gr::rice::looks
