// The Python face of the kernels. Only NumPy arrays and numbers cross it.
#include "bindings.h"

#include <gnuradio/rice/estimator.h>
#include <gnuradio/rice/feedback.h>
#include <gnuradio/rice/sync.h>

using namespace gr::rice;

namespace {

Shape make_shape(py::handle source) {
    Shape shape;
    const auto copy = copier(source);
    copy("tapers", shape.tapers);
    copy("price", shape.price);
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
    copy("remainder_price", prior.remainder_price);
    copy("path_price", prior.path_price);
    copy("borrowed_price", prior.borrowed_price);
    copy("shape_power", prior.shape_power);
    copy("largest_gain", prior.largest_gain);
    copy("noise_weight", prior.noise_weight);
    copy("weakest", prior.weakest);
    copy("strength_step", prior.strength_step);
    copy("strongest_unknown", prior.strongest_unknown);
    copy("most_hypotheses", prior.most_hypotheses);
    copy("most_without_noise", prior.most_without_noise);
    copy("least_weight", prior.least_weight);
    copy("unknown_noise_price", prior.unknown_noise_price);
    copy("least_rival", prior.least_rival);
    copy("search_temper", prior.search_temper);
    copy("rival_cells", prior.rival_cells);
    copy("ghost_worth", prior.ghost_worth);
    copy("ghost_share", prior.ghost_share);
    copy("ghost_price", prior.ghost_price);
    copy("ghost_share_price", prior.ghost_share_price);
    return prior;
}

std::unique_ptr<Estimator> make_estimator(const py::object& source) {
    Plan plan;
    plan.prior = make_prior(source.attr("prior"));
    const auto copy = copier(source);
    copy("elements", plan.elements);
    copy("samples", plan.samples);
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
    require(omegas.size() == 3 * gains.size(), "each path needs three phase steps and a gain");
    Array<std::complex<double>> channel({plan.elements[0], plan.elements[1] * plan.elements[2]});
    std::complex<double>* out = channel.mutable_data();
    Errors errors;
    {
        const py::gil_scoped_release unlocked;
        errors = self.complete(frame.data(), noise_var, omegas.data(), gains.data(),
                               static_cast<int>(gains.size()), out);
    }
    return py::make_tuple(channel, errors.channel, errors.paths);
}

// (error, the PathFields, None or (None or (width, largest, values), exponent, values))
py::tuple spend(const std::array<int, 3>& elements, int bits, const Array<double>& omegas,
                const Array<std::complex<double>>& gains,
                const Array<std::complex<double>>& channel, double keep, double known_error) {
    const py::ssize_t count = gains.size();
    require(omegas.size() == 3 * count, "each path needs three phase steps and a gain");
    require(channel.size() == elements[0] * elements[1] * elements[2],
            "the channel does not fit the link");
    std::vector<Path> paths;
    for (const double* omega = omegas.data(); omega < omegas.data() + count; ++omega) {
        const int source = paths.size();
        paths.push_back({{omega[0], omega[count], omega[2 * count]}, gains.data()[source], source});
    }
    const auto [error, fields, found] =
        spend_bits(elements, bits, paths, channel.data(), keep, known_error);
    py::object arrival = py::none(), remainder = py::none();
    if (found && found->arrival) {
        const auto& [width, largest, values] = *found->arrival;
        arrival = py::make_tuple(width, largest, values);
    }
    if (found) {
        const Array<int> values(found->values.size(), found->values.data());
        remainder = py::make_tuple(arrival, found->exponent, values);
    }
    return py::make_tuple(
        error, py::make_tuple(fields.levels, fields.widths, fields.values, fields.sources),
        remainder);
}

using Rows = py::array_t<std::complex<float>>;

Samples samples_of(const Rows& rows) {
    constexpr py::ssize_t size = sizeof(std::complex<float>);
    require(rows.ndim() == 2 && rows.strides(1) == size && rows.strides(0) % size == 0,
            "the samples must be contiguous rows");
    return {rows.data(), rows.shape(0), rows.shape(1), rows.strides(0) / size};
}

py::tuple preamble_of(const Rows& rows) {
    const Preamble found = read_preamble(samples_of(rows));
    const py::bytes header(found.header.data(), found.header.size());
    return py::make_tuple(found.start, found.offset, header);
}

py::tuple pilots_of(const Rows& rows, double offset, int repeats) {
    const Pilots p = read_pilots(samples_of(rows), offset, repeats);
    auto matrix = [&](const auto& values) {
        const py::ssize_t antennas = rows.shape(0), columns = values.size() / antennas;
        return py::array({antennas, columns}, values.data());
    };
    auto vector = [](const auto& values) { return py::array(values.size(), values.data()); };
    return py::make_tuple(matrix(p.snapshots), matrix(p.slopes), matrix(p.images), matrix(p.power),
                          vector(p.apart), vector(p.cell_noise), p.hum, p.shared, p.offset, p.delay,
                          p.signal, p.mismatch, p.strongest, p.peak, p.ties);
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
    // These keep the GIL: they are over sooner than it could be won back.
    module.def("find_sync", [](const Rows& rows) { return find_sync(samples_of(rows)); });
    module.def("best_ofdm_share", [](const Rows& rows, int period) {
        return best_ofdm_share(samples_of(rows), period);
    });
    module.def("read_preamble", preamble_of);
    module.def("read_pilots", pilots_of);
    module.def("spend", spend);
    py::class_<Estimator>(module, "Estimator", py::module_local())
        .def(py::init(&make_estimator))
        .def("one", estimate_one)
        .def("many", estimate_many)
        .def("complete", complete);
    bind_looks(module);
}
