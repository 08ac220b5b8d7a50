# The software USRP, a module of UHD. It is tied to the libuhd that it is built with.
find_path(UHD_HEADERS uhd/device.hpp)
find_path(BOOST_HEADERS boost/config.hpp)
find_library(UHD_LIBRARY uhd)
if(NOT (UHD_HEADERS AND BOOST_HEADERS AND UHD_LIBRARY AND CMAKE_SYSTEM_NAME STREQUAL Linux))
  message(STATUS "No software USRP: it needs Linux, libuhd-dev and libboost-dev.")
  return()
endif()

add_library(rice_usrp MODULE air.cc device.cc radio.cc streamers.cc)
set_target_properties(rice_usrp PROPERTIES UNITY_BUILD ON)
target_include_directories(rice_usrp PRIVATE ..)
target_include_directories(rice_usrp SYSTEM PRIVATE ${UHD_HEADERS} ${BOOST_HEADERS})
target_link_libraries(rice_usrp PRIVATE ${UHD_LIBRARY})
# UHD tries every file in a folder of modules, so this one has its own.
install(TARGETS rice_usrp DESTINATION "${GR_PYTHON_DIR}/gnuradio/rice/uhd")
