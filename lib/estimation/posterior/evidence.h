// How likely a frame is under each hypothesis of paths and remainder.
// python/rice/estimation/posterior/evidence.py takes the same steps, and explains them.
// Here the SIMD lanes hold several strengths of one shape.
#pragma once

#include <deque>

#include "estimation/start/model.h"
#include "linalg/hermitian_eigen.h"
#include "linalg/kronecker.h"

namespace gr::rice {

struct Hypothesis {
    double cost;
    int shape;
    double strength;
    int count;
    double noise_var;
};

class Evidence {
public:
    // Set by `begin`.
    CMatrix<double> factors[3];  // [element, parameter]
    CMatrix<double> vectors[3], responses[3], gain, paths_channel;
    // Set by `choose_basis`.
    CMatrix<double> columns;  // [value, parameters and then the frame]
    Matrix<double> variances;
    PerAxis turns{}, cross{};
    double power = 0;
    // Set by `factorise`. `normal` is L D L^T, whose last row is the solved right side.
    Matrix<Pack> weights, normal;

    explicit Evidence(const Plan& plan);

    // `frame` must outlive the calls that follow. `gains` is [layer, path].
    void begin(const CMatrix<double>& frame, double noise_var, const Paths<double>& paths,
               const Scalar* gains);
    // Every hypothesis, in no order.
    std::vector<Hypothesis>& weigh(const std::vector<Shape>& shapes, int most_strengths = 1000);
    void choose_basis(const Shape& shape);
    // For the first `used` lanes. Returns the noise variances that scale the prior.
    Pack factorise(Pack strengths, int used);

private:
    // One axis of a basis. Shapes share these.
    struct Axis {
        int axis = 0;
        const std::vector<double>* taper = nullptr;
        bool in_channel = true;
        double mean = 1;
        CMatrix<double> variances, turn, cross, jacobian;
    };

    void order_paths(const Paths<double>& paths, const Scalar* gains);
    void find_slope_factors();
    void find_covariance(int axis, const std::vector<double>& taper);
    const Axis& axis_basis(int axis, const std::vector<double>& taper, bool in_channel);
    void weigh_strengths(const Shape& shape, int index, const double* strengths, int used);

    const Plan& plan_;
    const Prior& prior_;
    CMatrix<double> pilots_[3], pilots_adjoint_[3];  // S^T and its adjoint.
    const CMatrix<double>* frame_ = nullptr;
    const Shape* chosen_ = nullptr;
    double noise_var_ = 0, noise_weight_ = 0;
    int count_ = 0;
    std::vector<int> order_;
    std::vector<double> heard_, strengths_;
    std::vector<Hypothesis> hypotheses_;
    std::deque<Axis> axes_;
    std::size_t known_axes_ = 0;
    CMatrix<double> seen_factors_[3], arrivals_, mixtures_;
    CMatrix<double> residual_, covariance_, across_, turned_, scales_, weighted_, scratch_;
    Matrix<double> residual_power_;
    Pack frame_energy_{};
    HermitianEigen<double> eigen_;
};

}  // namespace gr::rice
