// Where in a window's residual more paths may lie.
#pragma once

#include "window.h"

namespace gr::rice::fit {

struct Peak {
    double height;  // How much of the residual's energy a path there would explain.
    std::array<double, kAxes> omegas;
};

class Peaks {
public:
    explicit Peaks(const Window& window);

    // Highest first. The search is widened once if nothing stands clear of `least`.
    std::vector<Peak> find(const CMatrix<Pack>& residual, const Fit& fit, double least);

private:
    struct Beam {
        double power;
        int cell, arrival;
    };

    void find_weights();
    void to_elements(const CMatrix<Pack>& residual);
    void to_cells(const Fit& fit);
    bool is_near(const Fit& fit, int cell, int arrival = -1) const;
    std::vector<int> ranked_cells(const Fit& fit) const;
    void form_beam(int cell, int arrival);
    Peak strongest(const Beam& beam);
    double height_at(int cell, int arrival, int x, int y);

    const Window& window_;
    const Plan& plan_;
    int delays_ = 1;
    std::vector<double> shifts_;
    CMatrix<double> grids_[3];       // [cell, element]: the matched filters of each array axis.
    Matrix<double> weights_;         // [x, y]: one over the energy that a path of unit gain gives.
    CMatrix<double> looks_, cells_;  // [row and element, look], and by Doppler shift and delay.
    CMatrix<double> beam_, half_, line_;
    Matrix<double> heights_;
};

}  // namespace gr::rice::fit
