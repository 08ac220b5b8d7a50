// The looks that are fitted together. python/rice/estimation/looks/ explains each step.
// Here rows run over subcarriers, then frames, then pilots, so that whitening is one product.
#pragma once

#include <array>

#include "linalg/products.h"

namespace gr::rice::looks {

using Columns = CMatrix<double>;

// Columns with a value for each row, and the same along the remainder's modes.
struct Seen {
    Columns rows, modes;
};

struct Window {
    std::array<int, 3> elements{};
    std::array<int, 2> pilots{};
    int layers = 1;
    bool wideband = false;
    std::vector<double> times, offsets;
    // For x and y: [elements, looks * pilots of the axis], conjugated.
    std::array<Columns, 2> sent;
    Columns data, directions, modes;
    std::vector<double> variances;
    double stated_noise = -1;  // Negative if there is none.

    // What the fit takes from the plan, and its prices.
    double ridge_per_noise = 0, parameters = 0;
    double remainder_price = 0, noise_weight = 0, disbelief_price = 0, noise_floor = 0;
    std::vector<double> strengths;

    int frames() const { return times.size(); }
    int width() const { return offsets.size(); }
    int frame_rows() const { return pilots[0] * pilots[1]; }
    int rows() const { return width() * frames() * frame_rows(); }
    int levers() const { return 1 + wideband; }
    // Whether the modes span all rows, and so can stand in for them.
    bool is_spanned() const { return modes.rows() == modes.cols(); }

    // [modes * subcarriers, n] from n columns of rows.
    Columns on_modes(View columns) const;
    // The share of each mode that whitening takes.
    std::vector<double> taken(double strength) const;
    // The columns' inner products once whitened.
    Columns gram(const Seen& columns, double strength) const;
};

// Columns on the modes, each mode times its weight.
Columns weighted(Columns along, const std::vector<double>& weights);

}  // namespace gr::rice::looks
