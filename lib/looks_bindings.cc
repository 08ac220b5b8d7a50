// The Python face of the fit over looks. Arrays have the shapes and the row order of its NumPy
// twin.
#include "bindings.h"
#include "looks/departures.h"
#include "looks/slopes.h"

namespace gr::rice::looks {
namespace {

using Value = std::complex<double>;
// These take long enough to let other threads run meanwhile.
using Unlocked = py::gil_scoped_release;

Columns columns_of(const Array<Value>& array, py::ssize_t rows, py::ssize_t cols) {
    require(array.size() == rows * cols, "an array does not fit the window");
    Columns out(rows, cols);
    for (int j = 0; j < cols; ++j) {
        for (int i = 0; i < rows; ++i) out(i, j) = scalar(array.data()[i * cols + j]);
    }
    return out;
}

// Column by column, which is the transpose of the array.
Matrix<double> transposed(const Array<double>& array) {
    require(array.ndim() == 2, "a matrix has two axes");
    Matrix<double> out(array.shape(1), array.shape(0));
    std::copy_n(array.data(), array.size(), out.col(0));
    return out;
}

// NumPy has the subcarriers last where the kernels have them first.
Array<Value> to_array(View columns, int width = 1) {
    Array<Value> array({columns.size, columns.count});
    const int height = columns.size / width;
    Value* out = array.mutable_data();
    for (int row = 0; row < height; ++row) {
        for (int sub = 0; sub < width; ++sub) {
            for (int j = 0; j < columns.count; ++j) {
                const Scalar value = columns.col(j)[sub * height + row];
                *out++ = {value.re, value.im};
            }
        }
    }
    return array;
}

Array<double> to_array(const std::vector<double>& values) {
    return Array<double>(values.size(), values.data());
}

Array<double> symmetric(const Matrix<double>& m) {
    return Array<double>({m.rows(), m.cols()}, m.col(0));
}

// Each look's pilots along one axis, from the axis's own and the [frames, subcarriers, 2] hops.
Columns hopped(const Window& w, int axis, const Array<Value>& pilots, const Array<double>& steps) {
    const int elements = w.elements[axis + 1], count = w.pilots[axis];
    const Columns fixed = columns_of(pilots, elements, count);
    Columns sent(elements, w.width() * w.frames() * count), ramp(elements, 1);
    for (int look = 0; look < w.width() * w.frames(); ++look) {
        const int place = look % w.frames() * w.width() + look / w.frames();
        steer(phasor(steps.data()[2 * place + axis]), elements, ramp.col(0));
        for (int n = 0; n < count; ++n) {
            for (int m = 0; m < elements; ++m)
                sent(m, look * count + n) = conj(ramp(m) * fixed(m, n));
        }
    }
    return sent;
}

std::shared_ptr<Window> make_window(const py::object& source, const py::object& prices) {
    const py::object link = source.attr("link");
    auto made = std::make_shared<Window>();
    Window& w = *made;
    auto numbers = [&](const char* name) {
        const auto array = source.attr(name).cast<Array<double>>();
        return std::vector<double>(array.data(), array.data() + array.size());
    };
    auto values = [](py::handle owner, const char* name) {
        return owner.attr(name).cast<Array<Value>>();
    };
    const auto of_link = copier(link), of_prices = copier(prices);
    of_link("elements", w.elements);
    of_link("pilots", w.pilots);
    of_link("layers", w.layers);
    w.wideband = link.attr("subcarriers").cast<int>() > 0;
    of_prices("remainder", w.remainder_price);
    of_prices("noise_weight", w.noise_weight);
    of_prices("disbelief", w.disbelief_price);
    of_prices("noise_floor", w.noise_floor);
    copier(source.attr("plan"))("parameters", w.parameters);
    copier(source)("ridge_per_noise", w.ridge_per_noise);
    w.stated_noise = source.attr("stated_noise").cast<std::optional<double>>().value_or(-1);
    w.times = numbers("times");
    w.offsets = numbers("offsets");
    w.variances = numbers("variances");
    w.strengths = numbers("strengths");
    require(w.rows() > 0 && !w.variances.empty() && !w.strengths.empty(), "the window is empty");

    const auto steps = source.attr("steps").cast<Array<double>>();
    require(steps.size() == 2 * w.frames() * w.width(), "each look needs two phase steps");
    w.sent = {hopped(w, 0, values(link, "sx"), steps), hopped(w, 1, values(link, "sy"), steps)};
    const int rx = w.layers * w.elements[0], height = w.rows() / w.width();
    w.directions = columns_of(values(source, "directions"), rx, rx);
    // The adjoint's rows are the modes' columns, so this one is read in order.
    const auto adjoint = values(source, "modes_adjoint");
    w.modes.resize(height, w.variances.size());
    require(adjoint.size() == height * w.modes.cols(), "the modes do not fit the window");
    std::transform(adjoint.data(), adjoint.data() + adjoint.size(), w.modes.col(0),
                   [](Value value) { return conj(scalar(value)); });
    const Columns data = columns_of(values(source, "data"), w.rows(), rx);
    w.data.resize(w.rows(), rx);
    for (int d = 0; d < rx; ++d) {
        for (int i = 0; i < w.rows(); ++i)
            w.data(i % w.width() * height + i / w.width(), d) = data(i, d);
    }
    return made;
}

Fit make_fit(std::shared_ptr<Window> window, const Array<double>& omegas,
             const Array<double>& phases, double strength, double noise_var) {
    Guess guess{transposed(omegas), transposed(phases), strength, noise_var};
    require(guess.omegas.cols() == 3 + window->levers() &&
                guess.phases.rows() == window->levers() && guess.phases.cols() == window->frames(),
            "the guess does not fit the window");
    const Unlocked unlocked;
    return Fit(std::move(window), std::move(guess));
}

std::vector<int> places_of(const Slopes& slopes, const Array<bool>& free) {
    require(free.size() == slopes.information.cols(), "each parameter is free or not");
    std::vector<int> places;
    for (int i = 0; i < free.size(); ++i) {
        if (free.data()[i]) places.push_back(i);
    }
    return places;
}

Departures make_departures(std::array<int, 2> elements, const Array<float>& weights) {
    require(weights.ndim() == 2 && weights.size() > 0 && elements[0] > 0 && elements[1] > 0,
            "the grid is empty");
    return Departures(elements, {int(weights.shape(1)), int(weights.shape(0))}, weights.data());
}

Array<double> strongest(const Departures& grid, const Array<std::complex<float>>& beams) {
    require(beams.ndim() == 3 && beams.shape(2) == grid.tx_count(),
            "the beams do not fit the array");
    Array<double> found({beams.shape(0), py::ssize_t{3}});
    double* out = found.mutable_data();
    for (const Departure& each : grid.strongest(beams.data(), beams.shape(0), beams.shape(1))) {
        for (const double value : {each.height, each.omega_x, each.omega_y}) *out++ = value;
    }
    return found;
}

View first_columns(const Columns& all, int count) {
    return {all.col(0), all.rows(), count, all.rows()};
}

}  // namespace
}  // namespace gr::rice::looks

void gr::rice::bind_looks(py::module_& module) {
    using namespace looks;
    py::class_<Departures>(module, "Departures", py::module_local())
        .def(py::init(&make_departures))
        .def("strongest", strongest);
    py::class_<Window, std::shared_ptr<Window>>(module, "Window", py::module_local())
        .def(py::init(&make_window))
        .def("fit", make_fit);
    py::class_<Fit>(module, "Fit", py::module_local())
        .def("solution",
             [](const Fit& fit) {
                 return py::make_tuple(to_array(fit.gain).attr("T"), to_array(fit.inverse),
                                       fit.misfit);
             })
        .def("transmit",
             [](const Fit& fit) {
                 return to_array(first_columns(fit.seen.rows, fit.size), fit.window->width());
             })
        .def("receive", [](const Fit& fit) { return to_array(fit.receive); })
        .def("residual",
             [](const Fit& fit) { return to_array(fit.residual(), fit.window->width()); })
        .def("residual_on_modes",
             [](const Fit& fit) { return to_array(fit.residual_on_modes(), fit.window->width()); })
        .def("white_residual",
             [](const Fit& fit) { return to_array(fit.white_residual(), fit.window->width()); })
        .def("weigh",
             [](const Fit& fit) {
                 const Weighed found = fit.weigh();
                 return py::make_tuple(found.cost, found.misfit, found.noise_var, found.strength,
                                       to_array(found.strengths));
             })
        .def(
            "slopes", [](const Fit& fit) { return Slopes(fit); }, py::call_guard<Unlocked>());
    py::class_<Slopes>(module, "Slopes", py::module_local())
        .def("equations",
             [](const Slopes& slopes) {
                 return py::make_tuple(symmetric(slopes.information), to_array(slopes.gradient));
             })
        .def("receive", [](const Slopes& slopes) { return to_array(slopes.receive); })
        .def("on_modes",
             [](const Slopes& slopes) {
                 const int sides = std::max(slopes.seen.modes.cols() - slopes.receive.rows(), 0);
                 return to_array(first_columns(slopes.seen.modes, sides));
             })
        .def("step",
             [](const Slopes& slopes, const Array<bool>& free, double damping) {
                 return to_array(slopes.step(places_of(slopes, free), damping));
             })
        .def("inverse", [](const Slopes& slopes, const Array<bool>& free) {
            Matrix<double> part = slopes.among(places_of(slopes, free));
            return invert(part) ? py::object(symmetric(part)) : py::object(py::none());
        });
}
