// What the parts of the Python module share.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace gr::rice {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

inline void require(bool condition, const char* message) {
    if (!condition) throw py::value_error(message);
}

// A function that copies the attributes of `source`, by name, into fields.
inline auto copier(py::handle source) {
    return [source](const char* name, auto& field) {
        field = source.attr(name).cast<std::decay_t<decltype(field)>>();
    };
}

template <class T>
std::vector<T> vector_of(const Array<T>& array) {
    return {array.data(), array.data() + array.size()};
}

void bind_air(py::module_& module);
void bind_data(py::module_& module);
void bind_feedback(py::module_& module);
void bind_fit(py::module_& module);

}  // namespace gr::rice
