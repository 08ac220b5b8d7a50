// The search over a window of looks, as one call that frees the GIL, and what is said of its paths.
#include "bindings.h"
#include "estimation/fit/search.h"
#include "estimation/posterior/crowding.h"
#include "estimation/posterior/merge.h"

namespace gr::rice {
namespace {

using Complexes = Array<std::complex<double>>;

fit::Plan make_fit_plan(const py::object& source) {
    fit::Plan plan;
    const auto copy = copier(source);
    copy("elements", plan.elements);
    copy("samples", plan.samples);
    copy("parameters", plan.parameters);
    copy("mean_gain", plan.mean_gain);
    copy("first_path_cost", plan.first_path_cost);
    copy("direction_cost", plan.direction_cost);
    copy("path_cost", plan.path_cost);
    copy("weak_path_cost", plan.weak_path_cost);
    const py::object link = source.attr("link");
    copy("layers", plan.layers);
    copier(link)("hopping", plan.hopping);
    copier(link)("subcarrier_offsets", plan.offsets);
    for (int axis : {fit::kX, fit::kY}) {
        const auto pilots = source.attr("pilots")[py::int_(axis)].cast<Complexes>();
        plan.pilots[axis].resize(plan.samples[axis], plan.elements[axis]);
        std::transform(pilots.data(), pilots.data() + pilots.size(), plan.pilots[axis].col(0),
                       scalar);
    }
    return plan;
}

// Between NumPy's row-major arrays and the kernels' column-major matrices, which are transposed.
template <class T>
auto to_array(const Matrix<T>& matrix) {
    using Value = std::conditional_t<std::is_same_v<T, double>, double, std::complex<double>>;
    return Array<Value>({matrix.cols(), matrix.rows()},
                        reinterpret_cast<const Value*>(matrix.col(0)));
}

template <class T, class Value>
void from_array(const Array<Value>& array, Matrix<T>& matrix) {
    require(array.ndim() == 2, "paths are given as a column for each");
    matrix.resize(array.shape(1), array.shape(0));
    std::copy_n(reinterpret_cast<const T*>(array.data()), array.size(), matrix.col(0));
}

Array<double> by_axis(const std::vector<std::array<double, fit::kAxes>>& paths) {
    const int size = paths.size();
    Array<double> out({int{fit::kAxes}, size});
    for (int i = 0; i < out.size(); ++i) out.mutable_data()[i] = paths[i % size][i / size];
    return out;
}

using Start = std::tuple<Array<double>, Array<double>, bool, double, double>;

fit::Fit from_start(const Start& start, int frames) {
    const auto& [omegas, phases, moving, noise_var, strength] = start;
    require(omegas.size() % fit::kAxes == 0 && phases.size() == 2 * frames,
            "the start does not fit the window");
    fit::Fit found;
    std::tie(found.moving, found.noise_var, found.strength) = std::tie(moving, noise_var, strength);
    found.omegas.resize(omegas.size() / fit::kAxes);
    for (int i = 0; i < omegas.size(); ++i)
        found.omegas[i % found.size()][i / found.size()] = omegas.data()[i];
    for (int t = 0; t < frames; ++t)
        found.phases.push_back({phases.data()[2 * t], phases.data()[2 * t + 1]});
    return found;
}

// Takes and gives the tuples of estimation/fit: `Start` and `Effort`, and `Fit`.
py::tuple search_window(const fit::Plan& plan, const Complexes& data, const Array<double>& times,
                        const Array<double>& hops, double stated_noise, const Complexes& modes,
                        const Array<double>& gains, const Start& start,
                        const std::tuple<int, int, int, int, bool, bool>& bounds) {
    const int frames = times.size(), looks = frames * plan.offsets.size(), count = gains.size();
    const py::ssize_t each = plan.rows() * plan.pilot_count(), rows = frames * plan.pilot_count();
    require(frames > 0 && data.size() == looks * each && hops.size() == 2 * looks,
            "the window does not fit the link");
    fit::Fit found = from_start(start, frames);
    require(modes.size() == rows * count && (count ? looks == frames : !found.strength),
            "the modes do not fit the window");
    const auto effort = std::apply([](auto... fields) { return fit::Effort{fields...}; }, bounds);

    Complexes residual(std::vector<py::ssize_t>(data.shape(), data.shape() + data.ndim()));
    std::complex<double>* out = residual.mutable_data();
    fit::Bound bound;
    std::vector<double> worth;
    double cost;
    {
        const py::gil_scoped_release unlocked;
        fit::Window window(plan, {times.data(), times.data() + frames}, stated_noise, data.data(),
                           hops.data());
        window.modes = View(reinterpret_cast<const Scalar*>(modes.data()), rows, count, rows);
        window.gains.assign(gains.data(), gains.data() + count);
        fit::Search search(window, effort);
        search.run(found);
        for (int look = 0; look < looks; ++look) {
            for (int i = 0; i < each; ++i) {
                const Scalar value =
                    lane(search.model.residual(i, look / window.kBlock), look % window.kBlock);
                *out++ = {value.re, value.im};
            }
        }
        bound = search.bound(found);
        worth = search.worth(found);
        cost = search.cost(found);
    }
    const Array<double> phases({frames, 2}, found.phases[0].data());
    return py::make_tuple(py::make_tuple(by_axis(found.omegas), phases, found.moving,
                                         found.noise_var, found.strength),
                          to_array(found.gain), residual, Array<double>(found.size(), worth.data()),
                          by_axis(bound.std_errors), bound.variance, bound.of_gains, cost);
}

// Gives the fields of estimation/posterior/merge.py's `Merged`.
py::tuple merge_paths(const fit::Plan& plan, const Array<double>& omegas, const Complexes& gain,
                      const Array<double>& errors, bool keeps_count) {
    Merger merger(plan);
    from_array(omegas, merger.omegas);
    from_array(gain, merger.gain);
    from_array(errors, merger.errors);
    require(omegas.shape(0) <= fit::kAxes && omegas.shape(1) == gain.shape(1) &&
                errors.shape(0) == omegas.shape(0) && errors.size() == omegas.size(),
            "each path needs its phase steps, their errors and its gains");
    merger.run(keeps_count);
    return py::make_tuple(to_array(merger.omegas), to_array(merger.gain), to_array(merger.errors),
                          merger.gap, to_array(merger.receive), to_array(merger.transmit),
                          to_array(merger.band));
}

double crowding_of(const fit::Plan& plan, const Array<double>& omegas, const Complexes& gain) {
    Matrix<double> steps;
    CMatrix<double> gains;
    from_array(omegas, steps);
    from_array(gain, gains);
    require(steps.cols() >= 3 && steps.rows() == gains.rows(),
            "each path needs its phase steps and its gains");
    return crowding(plan, steps, gains);
}

}  // namespace

void bind_fit(py::module_& module) {
    py::class_<fit::Plan>(module, "Looks", py::module_local())
        .def(py::init(&make_fit_plan))
        .def("search", search_window)
        .def("merge", merge_paths)
        .def("crowding", crowding_of);
}

}  // namespace gr::rice
