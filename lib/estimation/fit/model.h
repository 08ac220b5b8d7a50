// The looks that paths at given phase steps would give: best gains, residual and normal equations.
#pragma once

#include "window.h"

namespace gr::rice::fit {

class Model {
public:
    CMatrix<Pack> residual;      // As `Window::data`, without the frames' phases. See `subtract`.
    std::vector<int> axes;       // Those that can be observed, as of `linearise`.
    Matrix<double> information;  // [axis and path] squared, with the gains projected out.
    std::vector<double> gradient;

    explicit Model(const Window& window);

    // Sets the fit's gains, Gram matrix and misfit. The calls below are for the last such fit.
    void evaluate(Fit& fit);
    // Moves each frame's phase and timing to where the paths put them.
    void align(Fit& fit);
    void subtract(const Fit& fit);
    // After `subtract`.
    void linearise(const Fit& fit);
    // After `subtract`: the residual, less what a floor explains.
    const CMatrix<Pack>& whitened(const Fit& fit) const {
        return fit.strength ? whitened_ : residual;
    }
    // After `subtract`: sets the likeliest strength of a floor beside the fit, and its unevenness.
    void find_floor(Fit& fit);
    // At the fit of the last `linearise`.
    Bound bound(double noise_var) const;
    // The weight of the gains' prior, which is Gaussian and as wide as the channel is strong.
    double ridge(const Fit& fit) const;

private:
    using Lanes = Complex<Pack>;
    using PerAxis = std::array<CMatrix<Pack>, 3>;

    void turn_data(const Fit& fit);
    void place(const Fit& fit);
    void respond(int axis, int path, bool slope, CMatrix<Pack>& out);
    CMatrix<double> transmit_sides(const Fit& fit, const std::vector<int>& sloped) const;
    CMatrix<double> by_pilot(const CMatrix<Pack>& looks) const;
    CMatrix<double> taken(CMatrix<double> on_modes) const;
    void subtract_floor(const Fit& fit);
    void align_beside_floor(Fit& fit);
    CMatrix<Pack> transmit_gram(int size) const;
    void solve_gains(Fit& fit);
    void receive_side(const Fit& fit, int path, bool slope, Lanes* out) const;
    void find_gradient(const Fit& fit);
    CMatrix<double> products_by_look(const Fit& fit) const;
    CMatrix<double> products_by_axis(bool as_heard) const;

    const Window& window_;
    const Plan& plan_;
    std::vector<double> levers_[kAxes];  // Each place's distance from the middle of its axis.
    std::vector<Pack> look_levers_[kAxes];
    std::vector<std::array<double, 2>> phases_;  // Those that `data_` is without.
    CMatrix<Pack> data_, turns_, whitened_;
    std::array<CMatrix<double>, kAxes> vectors_;  // [place, path]
    PerAxis responses_, slopes_;  // [block and pilot, path]. Those along y hold the turns.
    CMatrix<double> factor_;
    // As of `linearise`: the Gram matrix's factor, and the derivatives' products with the paths,
    // solved through it.
    CMatrix<double> own_, coupling_;
    Fit linearised_;
    std::array<CMatrix<double>, kAxes> linearised_vectors_;
    CMatrix<double> directions_;  // [row, direction]: the eigenvectors of the data's covariance.
    std::vector<double> direction_powers_;  // Their eigenvalues, highest first.
    // With a floor: the roots of the shares that it takes of each mode, and [mode, path] and
    // [mode, row], what it takes of the paths at unit gain and of the data.
    std::vector<double> roots_;
    CMatrix<double> taken_paths_, data_on_modes_;
    std::vector<Lanes> receive_;
    std::vector<Scalar> by_look_;
    CMatrix<double> weights_;
};

}  // namespace gr::rice::fit
