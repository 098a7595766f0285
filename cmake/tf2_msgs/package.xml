<?xml version="1.0"?>
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>TFMessage only, for installs that have no tf2_msgs</description>
  <maintainer email="maintainers@users.noreply.risamros.example">the risam_ros maintainers</maintainer>
  <license>BSD-3-Clause</license>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
