// The Python face of data/.
#include <gnuradio/rice/data.h>

#include "bindings.h"

namespace gr::rice {
namespace {

using Values = Array<std::complex<float>>;

Mapping mapping_of(const Array<std::int32_t>& sources, const Array<std::uint8_t>& masks,
                   std::size_t bytes) {
    require(sources.ndim() == 2 && sources.shape(0) == masks.size(), "each value needs a mask");
    return {std::size_t(masks.size()), bytes, int(sources.shape(1)), sources.data(), masks.data()};
}

Values encoded(const Array<std::int32_t>& sources, const Array<std::uint8_t>& masks,
               const std::string& block, const Values& points) {
    const Mapping mapping = mapping_of(sources, masks, block.size());
    require(mapping.bits <= 8 && points.size() == 1 << mapping.bits, "each word needs a point");
    Values values(masks.size());
    auto* out = values.mutable_data();
    {
        py::gil_scoped_release others_may_run;
        encode_block(mapping, block, points.data(), out);
    }
    return values;
}

py::bytes decoded(const Array<std::int32_t>& sources, const Array<std::uint8_t>& masks,
                  std::size_t bytes, const Values& values, const Array<float>& precisions) {
    const Mapping mapping = mapping_of(sources, masks, bytes);
    require(values.size() == masks.size() && precisions.size() == masks.size(),
            "each mask needs a value and a precision");
    std::string block;
    {
        py::gil_scoped_release others_may_run;
        block = decode_block(mapping, values.data(), precisions.data());
    }
    return block;
}

py::tuple refined(const Values& values, const Array<double>& sinr, int bits,
                  const Array<int>& others, const Array<double>& variances,
                  const Array<double>& distances, const Array<double>& factors) {
    require(values.ndim() == 2 && values.shape(1) == sinr.size(), "each subcarrier needs an SINR");
    Values turned({values.shape(0), values.shape(1)}, values.data());
    Array<float> precisions({values.shape(0), values.shape(1)});
    Decisions given{bits,
                    int(values.shape(0)),
                    vector_of(sinr),
                    vector_of(others),
                    vector_of(variances),
                    vector_of(distances),
                    vector_of(factors)};
    auto* changed = turned.mutable_data();
    float* out = precisions.mutable_data();
    {
        py::gil_scoped_release others_may_run;
        refine(std::move(given), changed, out);
    }
    return py::make_tuple(turned, precisions);
}

}  // namespace

void bind_data(py::module_& module) {
    module.def("encode_block", encoded);
    module.def("decode_block", decoded);
    module.def("refined", refined);
}

}  // namespace gr::rice
