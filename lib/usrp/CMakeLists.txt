# The software USRP, a module of UHD. It is tied to the libuhd that it is built with.
# In a conda environment that must be the environment's own.
execute_process(COMMAND "${Python_EXECUTABLE}" -c "import sys; print(sys.base_prefix, end='')"
                OUTPUT_VARIABLE base)
if(EXISTS "${base}/conda-meta")
  set(where PATHS "${base}/include" "${base}/lib" NO_DEFAULT_PATH)
endif()
find_path(UHD_HEADERS uhd/device.hpp ${where})
find_path(BOOST_HEADERS boost/config.hpp ${where})
find_library(UHD_LIBRARY uhd ${where})
if(NOT (UHD_HEADERS AND BOOST_HEADERS AND UHD_LIBRARY AND CMAKE_SYSTEM_NAME STREQUAL Linux))
  message(STATUS "No software USRP: it needs Linux, and the headers of UHD and Boost.")
  return()
endif()

add_library(rice_usrp MODULE air.cc device.cc radio.cc streamers.cc)
set_target_properties(rice_usrp PROPERTIES UNITY_BUILD ON INSTALL_RPATH_USE_LINK_PATH ON)
target_include_directories(rice_usrp PRIVATE ..)
target_include_directories(rice_usrp SYSTEM PRIVATE ${UHD_HEADERS} ${BOOST_HEADERS})
target_link_libraries(rice_usrp PRIVATE ${UHD_LIBRARY})
# UHD tries every file in a folder of modules, so this one has its own.
install(TARGETS rice_usrp DESTINATION "${GR_PYTHON_DIR}/gnuradio/rice/uhd")
