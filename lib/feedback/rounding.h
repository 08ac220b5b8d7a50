// Picks the paths that are worth their bits, and rounds them.
// python/rice/feedback/rounding.py takes the same steps, and explains them.
#pragma once

#include "lengths.h"
#include "linalg/matrix.h"

namespace gr::rice {

using Elements = std::array<int, 3>;
using Channel = std::vector<Scalar>;  // Row-major [Mr, Mx*My].

struct Selection {
    std::vector<Path> paths;  // Strongest first, with gains at the centres of the arrays.
    std::vector<int> levels;
    double lost = 0;
};

std::vector<int> allocate(const Elements& elements, const std::vector<int>& levels, int total);

class Rounder {
public:
    std::vector<double> lost;  // Of the first 1, 2, 3... paths alone.

    // `channel` must outlive the rounder.
    Rounder(const Elements& elements, const std::vector<Path>& paths, const Channel& channel);

    Selection select(int count) const;
    double rounding_error(const Selection& selection, const std::vector<int>& widths) const;
    PathFields fill(int bits) const;
    PathFields round(const Selection& selection, const std::vector<int>& widths) const;
    // The channel less the paths that `fields` decode to.
    Channel left_by(const PathFields& fields) const;

private:
    using Gains = std::vector<std::complex<double>>;

    double centre_phase(const Path& path) const;
    Matrix<double> overlaps(const std::vector<Path>& paths) const;
    Gains wanted(const std::vector<Path>& paths) const;
    double own_power(int path) const;

    Elements elements_;
    const Channel& channel_;
    std::vector<Path> paths_;
    Matrix<double> overlaps_;
    std::vector<Gains> gains_;  // Of the first 1, 2, 3... paths alone.
};

}  // namespace gr::rice
