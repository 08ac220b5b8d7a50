// The Python face of air/.
#include <gnuradio/rice/equaliser.h>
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

Grid grid_of(const Rows& grid) {
    constexpr py::ssize_t size = sizeof(std::complex<float>);
    require(grid.ndim() == 3 && grid.strides(2) == size &&
                grid.strides(1) == size * grid.shape(2) && grid.strides(0) % size == 0,
            "each layer of a grid must be contiguous");
    return {grid.data(), int(grid.shape(0)), int(grid.shape(1)), int(grid.shape(2)),
            grid.strides(0) / size};
}

py::tuple equalised(const Rows& symbols, const Array<int>& places, const Rows& sent,
                    const Array<float>& polynomials, const Array<int>& rows) {
    const Grid heard = grid_of(symbols), references = grid_of(sent);
    require(polynomials.size() == heard.width * heard.width, "each subcarrier needs a polynomial");
    Rows values({references.layers, int(rows.size()), heard.width});
    auto* out = values.mutable_data();
    const std::vector<int> known = vector_of(places), wanted = vector_of(rows);
    Equalised found;
    {
        py::gil_scoped_release others_may_run;
        found = equalise(heard, known, references, polynomials.data(), wanted, out);
    }
    return py::make_tuple(values, py::array({references.layers, heard.width}, found.sinr.data()),
                          found.slope);
}

}  // namespace

void bind_air(py::module_& module) {
    module.def("equalise", equalised);
    // These keep the GIL: they are over sooner than it could be won back.
    module.def("find_sync", [](const Rows& rows) { return find_sync(samples_of(rows)); });
    module.def("best_ofdm_share", [](const Rows& rows, int period) {
        return best_ofdm_share(samples_of(rows), period);
    });
    module.def("read_preamble", preamble_of);
    module.def("read_pilots", pilots_of);
}

}  // namespace gr::rice
