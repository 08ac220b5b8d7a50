// Reports as one path what cannot be resolved. python/rice/estimation/posterior/merge.py takes the
// same steps, and explains them.
#pragma once

#include "estimation/fit/window.h"

namespace gr::rice {

class Merger {
public:
    // `omegas` and `errors` are [path, axis], with the first three axes or all, and `gain` is
    // [path, layer]. `run` leaves the merged paths in them, strongest first.
    Matrix<double> omegas, errors;
    CMatrix<double> gain;
    double gap = 0;
    // The correlations of those paths along the receive array, the transmit array and the band.
    CMatrix<double> receive, transmit, band;

    explicit Merger(const fit::Plan& plan) : plan_(plan) {}
    void run(bool keeps_count);

private:
    struct Path {
        std::array<double, fit::kAxes> omegas{}, errors{};
        std::array<std::vector<Scalar>, fit::kAxes> vectors;
    };

    void add(Path path);
    Scalar correlation(int i, int j, std::initializer_list<int> axes) const;
    std::pair<int, int> unresolved() const;
    void join(int first, int second);
    void refit(const CMatrix<double>& fitted);
    void store();

    const fit::Plan& plan_;
    std::vector<Path> paths_;  // Those that were fitted, and then each that a pair became.
    std::vector<int> kept_;    // Those that the rows of `gain` belong to.
    CMatrix<double> gram_;
};

}  // namespace gr::rice
