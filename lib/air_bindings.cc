// The Python face of air/.
#include <gnuradio/rice/equaliser.h>
#include <gnuradio/rice/ofdm.h>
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

Numerology numerology_of(const py::handle& symbols) {
    const auto [width, size, prefix] = symbols.cast<std::array<int, 3>>();
    return {width, size, prefix};
}

OfdmLayout layout_of(const py::object& frame) {
    OfdmLayout layout{};
    layout.symbols = numerology_of(frame.attr("symbols"));
    const auto copy = copier(frame);
    copy("width", layout.width), copy("repeats", layout.repeats),
        copy("payload_symbols", layout.payload_symbols);
    copy("known", layout.known), copy("pilots", layout.pilots);
    copy("sync_wave", layout.sync_wave), copy("header_wave", layout.header_wave),
        copy("pilot_wave", layout.pilot_wave);
    return layout;
}

py::tuple modulated(const py::object& sizes, const Array<std::complex<float>>& values,
                    const std::optional<Array<std::complex<float>>>& weights) {
    const Numerology symbols = numerology_of(sizes);
    require(values.ndim() == 3 && values.shape(2) == symbols.width, "each subcarrier needs values");
    require(!weights || (weights->ndim() == 3 && weights->shape(0) == symbols.width &&
                         weights->shape(1) == values.shape(0)),
            "each subcarrier and stream needs weights");
    const py::ssize_t ports = weights ? weights->shape(2) : values.shape(0);
    Rows samples({values.shape(1) * symbols.period(), ports});
    auto* out = samples.mutable_data();
    float peak;
    {
        py::gil_scoped_release others_may_run;
        peak = modulate(symbols, values.data(), values.shape(1), values.shape(0),
                        weights ? weights->data() : nullptr, ports, out);
    }
    return py::make_tuple(samples, peak);
}

Rows demodulated(const py::object& sizes, const Rows& rows, int first, int count) {
    const Numerology symbols = numerology_of(sizes);
    const Samples samples = samples_of(rows);
    Rows values({int(samples.antennas), count, symbols.width});
    auto* out = values.mutable_data();
    {
        py::gil_scoped_release others_may_run;
        for (int a = 0; a < samples.antennas; ++a, out += count * symbols.width)
            demodulate(symbols, samples.row(a), samples.count, first, count, out);
    }
    return values;
}

// None if there is none, and an empty tuple if the careful search must look.
py::object found_preamble(const OfdmLayout& layout, const Rows& rows, int room, double level,
                          bool only_plain, double last_offset) {
    const auto found =
        find_ofdm_preamble(layout, samples_of(rows), room, level, only_plain, last_offset);
    if (!found) return py::none();
    if (!found->is_plain) return py::tuple();
    return py::make_tuple(found->start, found->offset, found->shifts, found->turns);
}

py::object heard_frame(const OfdmLayout& layout, const Rows& rows,
                       const Array<std::complex<float>>& waves, double offset, bool with_payload) {
    const Samples samples = samples_of(rows);
    const py::ssize_t antennas = samples.antennas, width = layout.symbols.width,
                      known = layout.known.size();
    require(waves.size() == known * layout.width, "each known symbol needs a wave");
    Rows payload({antennas, py::ssize_t{layout.payload_symbols * with_payload}, width});
    auto* out = with_payload ? payload.mutable_data() : nullptr;
    std::optional<OfdmHeard> heard;
    {
        py::gil_scoped_release others_may_run;
        heard = read_ofdm_frame(layout, samples, waves.data(), offset, out);
    }
    if (!heard) return py::none();
    const auto vector = [](const auto& values) { return py::array(values.size(), values.data()); };
    const py::ssize_t columns = heard->snapshots.size() / width / antennas;
    return py::make_tuple(py::array({width, antennas, columns}, heard->snapshots.data()),
                          py::array({antennas, known}, heard->misfit.data()), vector(heard->noise),
                          vector(heard->signal), vector(heard->floor), vector(heard->beside),
                          heard->uncovered, heard->unrepeated, heard->offset, heard->clock,
                          heard->jump, heard->peak, heard->ties, heard->tones,
                          with_payload ? py::object(payload) : py::none());
}

}  // namespace

void bind_air(py::module_& module) {
    module.def("equalise", equalised);
    module.def("modulate", modulated);
    module.def("demodulate", demodulated);
    py::class_<OfdmLayout>(module, "OfdmLayout", py::module_local())
        .def(py::init(&layout_of))
        .def("find", found_preamble)
        .def("read", heard_frame);
    // These keep the GIL: they are over sooner than it could be won back.
    module.def("find_sync", [](const Rows& rows) { return find_sync(samples_of(rows)); });
    module.def("read_preamble", preamble_of);
    module.def("read_pilots", pilots_of);
}

}  // namespace gr::rice
