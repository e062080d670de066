# PX4's own px4_msgs over uXRCE-DDS, from 1.14 on. A version's suffix is added to each name as needed.
/**:
  ros__parameters:
    topics.types: px4
    topics.imu: /fmu/out/sensor_combined
    topics.fix: /fmu/out/vehicle_gps_position
    topics.autopilot_pose: /fmu/out/vehicle_odometry
    topics.autopilot: /fmu/in/vehicle_visual_odometry
    topics.autopilot_origin: /fmu/out/vehicle_local_position
    topics.global_position: /fmu/in/aux_global_position
