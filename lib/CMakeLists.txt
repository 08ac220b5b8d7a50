if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "The kernels use the vector types of GCC and Clang: with "
                  "${CMAKE_CXX_COMPILER_ID}, the slower NumPy back end will serve.")
  return()
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra -Wshadow -fno-math-errno $<$<BOOL:${RICE_WERROR}>:-Werror>)
add_compile_definitions(_USE_MATH_DEFINES)  # Windows has no M_PI without it.
if(RICE_SANITIZE)
  add_compile_options(-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=address,undefined)
endif()

if(RICE_USRP)
  add_subdirectory(usrp)
endif()

find_package(Python COMPONENTS Interpreter Development.Module)
find_package(Eigen3 QUIET NO_MODULE HINTS "$ENV{CONDA_PREFIX}")
if(Python_Development.Module_FOUND)
  # A pybind11 from pip is newer than the distribution's, so it goes first.
  execute_process(COMMAND "${Python_EXECUTABLE}" -m pybind11 --cmakedir
                  OUTPUT_VARIABLE pip_pybind11 OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  find_package(pybind11 2.9 QUIET CONFIG HINTS "${pip_pybind11}")
endif()
if(NOT (Eigen3_FOUND AND pybind11_FOUND))
  message(WARNING "The kernels need Eigen, pybind11 and Python's headers (libeigen3-dev, "
                  "pybind11-dev, python3-dev): the slower NumPy back end will serve.")
  return()
endif()

add_library(svd OBJECT linalg/svd.cc)
target_link_libraries(svd PRIVATE Eigen3::Eigen)

# pybind11 takes longer to compile than any kernel, so the files that use it are compiled as one.
set(bindings bindings.cc air_bindings.cc data_bindings.cc feedback_bindings.cc fit_bindings.cc)
set_source_files_properties(${bindings} PROPERTIES UNITY_GROUP bindings)

# Each instruction set gets a module of its own, and native.py picks one at run time.
function(add_kernels name)
  Python_add_library(${name} MODULE WITH_SOABI ${bindings}
                     air/demodulate.cc air/equaliser.cc air/preamble.cc air/references.cc
                     air/ofdm/demodulate.cc air/ofdm/search.cc air/ofdm/symbols.cc air/ofdm/tones.cc
                     data/blocks.cc data/decisions.cc data/viterbi.cc
                     estimation/estimator.cc
                     estimation/fit/jacobian.cc estimation/fit/model.cc estimation/fit/peaks.cc
                     estimation/fit/floor.cc estimation/fit/search.cc
                     estimation/posterior/evidence.cc estimation/posterior/lookalikes.cc
                     estimation/posterior/merge.cc estimation/posterior/one_look.cc
                     estimation/start/peaks.cc estimation/start/restarts.cc
                     feedback/budget.cc feedback/packet.cc feedback/remainder.cc feedback/rounding.cc)
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  target_include_directories(${name} PRIVATE . ../include)
  target_compile_definitions(${name} PRIVATE RICE_MODULE=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(${name} PRIVATE svd pybind11::headers)
  install(TARGETS ${name} DESTINATION "${GR_PYTHON_DIR}/gnuradio/rice")
endfunction()

add_kernels(_kernels)
if(RICE_DISPATCH AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(_kernels_avx2 -mavx2 -mfma)
endif()
