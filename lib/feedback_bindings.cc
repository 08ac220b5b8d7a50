// The Python face of feedback/.
#include <gnuradio/rice/feedback.h>

#include "bindings.h"

namespace gr::rice {
namespace {

Contents spend(const std::array<int, 3>& elements, int bits,
               const std::array<Array<double>, 3>& omegas, const Array<std::complex<double>>& gains,
               const Array<std::complex<double>>& channel, double keep, double known_error) {
    for (const auto& axis : omegas) {
        require(axis.size() == gains.size(), "each path needs three phase steps and a gain");
    }
    require(channel.size() == elements[0] * elements[1] * elements[2],
            "the channel does not fit the link");
    std::vector<Path> paths;
    for (int k = 0; k < gains.size(); ++k) {
        paths.push_back(
            {{omegas[0].data()[k], omegas[1].data()[k], omegas[2].data()[k]}, gains.data()[k], k});
    }
    return spend_bits(elements, bits, paths, channel.data(), keep, known_error);
}

// (the PathFields, None or (None or (width, largest, values), exponent, values))
py::tuple fields_of(const Contents& contents) {
    const auto& fields = contents.paths;
    const auto& found = contents.remainder;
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
        py::make_tuple(fields.levels, fields.widths, fields.values, fields.sources), remainder);
}

py::bytes packet_of(const Contents& contents, int rx, int seed, int sequence, bool trusted,
                    int error) {
    const Heading heading{seed, sequence, trusted && !contents.paths.levels.empty(), error};
    return write_packet(heading, contents, rx);
}

}  // namespace

void bind_feedback(py::module_& module) {
    module.def("spend", spend);
    py::class_<Contents>(module, "Contents", py::module_local())
        .def_readonly("error", &Contents::error)
        .def_readonly("left", &Contents::left)
        .def("fields", fields_of)
        .def("packet", packet_of);
}

}  // namespace gr::rice
