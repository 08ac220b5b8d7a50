#include "window.h"

namespace gr::rice::looks {

Columns Window::on_modes(View columns) const {
    Columns along =
        inner(modes, {columns.first, modes.rows(), width() * columns.count, modes.rows()});
    along.resize(modes.cols() * width(), columns.count);
    return along;
}

std::vector<double> Window::taken(double strength) const {
    std::vector<double> shares;
    for (const double variance : variances) shares.push_back(1 - 1 / (1 + strength * variance));
    return shares;
}

Columns Window::gram(const Seen& columns, double strength) const {
    if (strength == 0) return inner(columns.rows, columns.rows, true);
    if (is_spanned()) {
        std::vector<double> kept;
        for (const double variance : variances) kept.push_back(1 / (1 + strength * variance));
        return inner(columns.modes, weighted(columns.modes, kept), true);
    }
    Columns whole = inner(columns.rows, columns.rows, true);
    const Columns part = inner(columns.modes, weighted(columns.modes, taken(strength)), true);
    for (int i = 0; i < whole.rows() * whole.cols(); ++i) whole(i) = whole(i) - part(i);
    return whole;
}

Columns weighted(Columns along, const std::vector<double>& weights) {
    const int count = weights.size();
    for (Scalar* run = along.col(0); run < along.col(along.cols()); run += count) {
        for (int mode = 0; mode < count; ++mode) run[mode] = run[mode] * weights[mode];
    }
    return along;
}

}  // namespace gr::rice::looks
