cmake_minimum_required(VERSION 3.20)
project(mavros_msgs)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)
# The wheels export include paths of the machine that built them.
find_package(service_msgs REQUIRED)
foreach(p builtin_interfaces service_msgs std_msgs)
  set_target_properties(${p}::${p}__rosidl_generator_py PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()
rosidl_generate_interfaces(mavros_msgs
  msg/GPSINPUT.msg msg/GPSRAW.msg msg/State.msg msg/StatusText.msg srv/MessageInterval.srv
  DEPENDENCIES std_msgs)
ament_package()
