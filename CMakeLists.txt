cmake_minimum_required(VERSION 3.21)
project(risam_ros C CXX)

option(RISAM_INSTALL_PYTHON "Install the Python sources. setup.py turns this off and does it itself." ON)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)
include(cmake/ros_wheels.cmake)

file(GLOB interfaces RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES builtin_interfaces geometry_msgs std_msgs)

install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN "__pycache__" EXCLUDE)
ament_export_dependencies(rosidl_default_runtime)
ament_package()

# rosidl installs a Python package of this name, with an empty __init__.py. Up to Kilted it does so at once, and a
# second ament_python_install_package() clashes. From Lyrical on it does so in ament_package(). Ours must come last.
if(RISAM_INSTALL_PYTHON)
  ament_get_python_install_dir(python_dir)
  install(DIRECTORY risam_ros/ DESTINATION ${python_dir}/risam_ros PATTERN "__pycache__" EXCLUDE)
  install(PROGRAMS scripts/risam scripts/risam_node scripts/risam_scan_node DESTINATION lib/${PROJECT_NAME})
  install(PROGRAMS scripts/risam DESTINATION bin)
endif()
