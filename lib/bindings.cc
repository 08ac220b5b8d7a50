// The Python face of the kernels. Only NumPy arrays and numbers cross it.
#include "bindings.h"

#include <gnuradio/rice/estimator.h>

using namespace gr::rice;

namespace {

Shape make_shape(py::handle source) {
    Shape shape;
    const auto copy = copier(source);
    copy("tapers", shape.tapers);
    copy("penalty", shape.penalty);
    copy("sharpness", shape.sharpness);
    copy("neutral", shape.neutral);
    copy("in_channel", shape.in_channel);
    copy("largest_share", shape.largest_share);
    return shape;
}

Prior make_prior(const py::object& source) {
    Prior prior;
    for (const py::handle shape : source.attr("shapes")) prior.shapes.push_back(make_shape(shape));
    for (const py::handle shape : source.attr("faults")) prior.faults.push_back(make_shape(shape));
    for (const py::handle shape : source.attr("probes")) prior.probes.push_back(make_shape(shape));
    const auto copy = copier(source);
    copy("probed_strengths", prior.probed_strengths);
    copy("clear_lead", prior.clear_lead);
    copy("usual_lead", prior.usual_lead);
    copy("lead_margin", prior.lead_margin);
    copy("remainder_penalty", prior.remainder_penalty);
    copy("path_penalty", prior.path_penalty);
    copy("borrowed_penalty", prior.borrowed_penalty);
    copy("shape_power", prior.shape_power);
    copy("depolarised", prior.depolarised);
    copy("largest_gain", prior.largest_gain);
    copy("noise_weight", prior.noise_weight);
    copy("weakest", prior.weakest);
    copy("strength_step", prior.strength_step);
    copy("strongest_unknown", prior.strongest_unknown);
    copy("most_hypotheses", prior.most_hypotheses);
    copy("most_without_noise", prior.most_without_noise);
    copy("least_weight", prior.least_weight);
    copy("unknown_noise_penalty", prior.unknown_noise_penalty);
    copy("least_rival", prior.least_rival);
    copy("search_temper", prior.search_temper);
    copy("rival_cells", prior.rival_cells);
    copy("ghost_worth", prior.ghost_worth);
    copy("ghost_share", prior.ghost_share);
    copy("ghost_penalty", prior.ghost_penalty);
    copy("ghost_share_penalty", prior.ghost_share_penalty);
    return prior;
}

std::unique_ptr<Estimator> make_estimator(const py::object& source) {
    Plan plan;
    plan.prior = make_prior(source.attr("prior"));
    const auto copy = copier(source);
    copy("elements", plan.elements);
    copy("samples", plan.samples);
    copy("layers", plan.layers);
    copy("paths", plan.paths);
    copy("capacity", plan.capacity);
    copy("smoothing", plan.smoothing);
    copy("algebraic_limit", plan.algebraic_limit);
    copy("budget", plan.budget);
    copy("peak_work", plan.peak_work);
    copy("unseen", plan.unseen);
    copy("direction_cost", plan.direction_cost);
    copy("parameters", plan.parameters);
    copy("mean_gain", plan.mean_gain);
    copy("first_path_cost", plan.first_path_cost);
    copy("path_cost", plan.path_cost);
    copy("suspect_twins", plan.suspect_twins);
    copy("grid", plan.grid);
    copy("noise_edge", plan.noise_edge);
    copy("tail_edge", plan.tail_edge);
    for (int axis : {1, 2}) {
        const auto pilots =
            source.attr("pilots")[py::int_(axis)].cast<Array<std::complex<double>>>();
        plan.pilots[axis].assign(pilots.data(), pilots.data() + pilots.size());
    }
    const auto method = source.attr("method").cast<std::string>();
    require(method == "ml" || method == "ricer" || method == "rice",
            "method must be 'ml', 'ricer' or 'rice'");
    plan.method = method == "rice" ? Method::rice : method == "ricer" ? Method::ricer : Method::ml;
    return std::make_unique<Estimator>(std::move(plan));
}

Array<double> estimate_one(const Estimator& self, const Array<std::complex<double>>& frame,
                           double noise_var, const std::optional<Array<double>>& previous) {
    require(frame.size() == self.plan().frame_size(), "the frame does not fit the link");
    require(!previous || previous->size() == self.record_size(), "not this estimator's record");
    Array<double> record(self.record_size());
    double* out = record.mutable_data();
    {
        const py::gil_scoped_release unlocked;
        self.estimate(frame.data(), &noise_var, 1, previous ? previous->data() : nullptr, out);
    }
    return record;
}

Array<double> estimate_many(const Estimator& self, const Array<std::complex<double>>& frames,
                            const Array<double>& noise_var) {
    const py::ssize_t count = noise_var.size();
    require(frames.size() == count * self.plan().frame_size(), "the frames do not fit the link");
    Array<double> records({count, py::ssize_t{self.record_size()}});
    double* out = records.mutable_data();
    {
        const py::gil_scoped_release unlocked;
        self.estimate(frames.data(), noise_var.data(), count, nullptr, out);
    }
    return records;
}

py::tuple complete(const Estimator& self, const Array<std::complex<double>>& frame,
                   double noise_var, const Array<double>& omegas,
                   const Array<std::complex<double>>& gains) {
    const Plan& plan = self.plan();
    require(frame.size() == plan.frame_size(), "the frame does not fit the link");
    require(omegas.size() * plan.layers == 3 * gains.size(),
            "each path needs three phase steps and a gain");
    Array<std::complex<double>> channel({plan.samples[0], plan.elements[1] * plan.elements[2]});
    std::complex<double>* out = channel.mutable_data();
    Errors errors;
    {
        const py::gil_scoped_release unlocked;
        errors = self.complete(frame.data(), noise_var, omegas.data(), gains.data(),
                               static_cast<int>(omegas.size() / 3), out);
    }
    return py::make_tuple(channel, errors.channel, errors.paths);
}

// `one` and then `complete` for each frame: (records, channels, errors). A frame that has no paths,
// or more than `most`, is not completed, and has None for its errors.
py::tuple whole(const Estimator& self, const std::vector<Array<std::complex<double>>>& frames,
                const std::vector<double>& noise_var, int most) {
    const Plan& plan = self.plan();
    const int count = frames.size();
    require(frames.size() == noise_var.size(), "each frame needs a noise variance");
    for (const auto& frame : frames) {
        require(frame.size() == plan.frame_size(), "the frames do not fit the link");
    }
    Array<double> records({count, self.record_size()});
    Array<std::complex<double>> channels(
        {count, plan.elements[0], plan.elements[1] * plan.elements[2]});
    double* record = records.mutable_data();
    std::complex<double>* channel = channels.mutable_data();
    std::vector<std::optional<std::pair<double, double>>> errors(count);
    {
        const py::gil_scoped_release unlocked;
        for (int i = 0; i < count;
             ++i, record += self.record_size(), channel += plan.channel_size()) {
            self.estimate(frames[i].data(), &noise_var[i], 1, nullptr, record);
            if (record[kCount] == 0 || record[kCount] > most) continue;
            const Errors found = self.complete(frames[i].data(), noise_var[i], record, channel);
            errors[i] = {found.channel, found.paths};
        }
    }
    return py::make_tuple(records, channels, errors);
}

bool cpu_has_avx2() {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return false;
#endif
}

}  // namespace

PYBIND11_MODULE(RICE_MODULE, module) {
    module.attr("pybind11_version") =
        py::make_tuple(PYBIND11_VERSION_MAJOR, PYBIND11_VERSION_MINOR);
    module.def("cpu_has_avx2", cpu_has_avx2);
    py::class_<Estimator>(module, "Estimator", py::module_local())
        .def(py::init(&make_estimator))
        .def("one", estimate_one)
        .def("many", estimate_many)
        .def("complete", complete)
        .def("whole", whole);
    bind_air(module);
    bind_data(module);
    bind_feedback(module);
    bind_fit(module);
}
