cmake_minimum_required(VERSION 3.20)
project(px4_msgs)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
rosidl_generate_interfaces(px4_msgs
  msg/AuxGlobalPosition.msg msg/OnboardComputerStatus.msg msg/SensorCombined.msg
  msg/VehicleControlMode.msg msg/VehicleOdometry.msg
  "${CMAKE_CURRENT_SOURCE_DIR}/${RELEASE}:msg/SensorGps.msg")
ament_package()
