// The directions on a grid that best match a residual.
#pragma once

#include <gnuradio/rice/estimator.h>

#include "linalg/matrix.h"

namespace gr::rice {

class PeakFinder {
public:
    struct Peak {
        float power;
        std::array<int, 3> cell;
    };

    explicit PeakFinder(const Plan& plan);

    // The local maxima within a factor `share` of the highest, highest first. Never empty.
    const std::vector<Peak>& find(const CMatrix<double>& residual, float share);

    Scalar step(int axis, int cell) const { return steps_[axis](cell); }

    const Scalar* response(int axis, int cell) const { return responses_[axis].col(cell); }

    // The cell along one axis whose response is most like `factor`.
    int match(int axis, const Scalar* factor) const;

private:
    struct Planes {
        Matrix<float> re, im;
    };

    void scan_arrival(int arrival, float share, float& highest);
    void collect_peaks(int arrival, int x, float level);

    const Plan& plan_;
    CMatrix<double> steps_[3], responses_[3];  // The responses have unit energy.
    Planes matched_[3];                        // Their conjugates, [cell, sample]
    Planes frame_, beams_, rows_;
    Matrix<float> bounds_, row_bounds_, row_maxima_, power_;
    std::vector<int> order_;
    std::vector<Peak> peaks_;
};

}  // namespace gr::rice
