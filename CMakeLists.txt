# Serves both the classic install into a prefix and pip, which sets SKBUILD.
cmake_minimum_required(VERSION 3.18)
project(gr-rice LANGUAGES NONE)

option(RICE_KERNELS "Build the C++ kernels when a compiler, Eigen and pybind11 are there" ON)
option(RICE_DISPATCH "On x86-64, build the kernels for AVX2 too, and choose at run time" ON)
option(RICE_USRP "Build the software USRP when UHD's headers are there" ON)
option(RICE_WERROR "Treat compiler warnings as errors" OFF)
option(RICE_SANITIZE "Build the kernels with AddressSanitizer and UBSan" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

# GNU Radio imports in one Python only, which need not be the first on PATH.
if(NOT Python_EXECUTABLE)
  foreach(candidate python3 /usr/bin/python3)
    execute_process(
      COMMAND ${candidate} -c "import sys, gnuradio.gr; print(sys.executable, end='')"
      OUTPUT_VARIABLE found ERROR_QUIET)
    if(found)
      set(Python_EXECUTABLE "${found}" CACHE FILEPATH "The Python that GNU Radio runs in")
      break()
    endif()
  endforeach()
endif()
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter)

if(SKBUILD)
  set(GR_PYTHON_DIR .)
  set(data_dir "${SKBUILD_DATA_DIR}/share/gnuradio")
else()
  # A folder of the prefix that this Python already searches, or else the usual one.
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "
import os, site, sys
lib = os.path.join(sys.argv[1], 'lib')
known = [os.path.relpath(p, sys.argv[1]) for p in site.getsitepackages() if p.startswith(lib)]
print((known + ['lib/python%d.%d/site-packages' % sys.version_info[:2]])[0], end='')"
    "${CMAKE_INSTALL_PREFIX}" OUTPUT_VARIABLE site_dir)
  if(NOT GR_PYTHON_DIR)
    set(GR_PYTHON_DIR "${site_dir}")
  endif()
  set(data_dir share/gnuradio)

  install(DIRECTORY python/rice DESTINATION "${GR_PYTHON_DIR}/gnuradio"
          PATTERN __pycache__ EXCLUDE PATTERN *.so EXCLUDE PATTERN uhd EXCLUDE)
  configure_file(cmake/gr-rice.in gr-rice @ONLY)
  install(PROGRAMS "${PROJECT_BINARY_DIR}/gr-rice" DESTINATION bin)
  add_custom_target(uninstall COMMAND "${CMAKE_COMMAND}" -P "${PROJECT_SOURCE_DIR}/cmake/uninstall.cmake")
  message(STATUS "gnuradio.rice goes to ${GR_PYTHON_DIR}, for ${Python_EXECUTABLE}")
endif()

install(DIRECTORY grc/ DESTINATION "${data_dir}/grc/blocks")
install(DIRECTORY examples/ DESTINATION "${data_dir}/examples/rice" PATTERN __pycache__ EXCLUDE)

if(RICE_KERNELS)
  include(CheckLanguage)
  check_language(CXX)
  if(CMAKE_CXX_COMPILER)
    enable_language(CXX)
    add_subdirectory(lib)
  else()
    message(WARNING "No C++ compiler: the slower NumPy back end will serve.")
  endif()
endif()
