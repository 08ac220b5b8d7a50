// The Python face of air/.
#include <gnuradio/rice/sync.h>

#include "bindings.h"

namespace gr::rice {
namespace {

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

}  // namespace

void bind_air(py::module_& module) {
    // These keep the GIL: they are over sooner than it could be won back.
    module.def("find_sync", [](const Rows& rows) { return find_sync(samples_of(rows)); });
    module.def("best_ofdm_share", [](const Rows& rows, int period) {
        return best_ofdm_share(samples_of(rows), period);
    });
    module.def("read_preamble", preamble_of);
    module.def("read_pilots", pilots_of);
}

}  // namespace gr::rice
