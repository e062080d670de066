# ArduPilot's own DDS topics. The IMU is forward-right-down, and its quaternion is scrambled.
# /ap/twist/filtered is labelled base_link, but its linear part is east-north-up.
/**:
  ros__parameters:
    imu.axes: frd
    imu.world: none
    topics.imu: /ap/imu/experimental/data
    topics.fix: /ap/navsat
    topics.velocity: /ap/twist/filtered
    output.route: none
