# MAVROS, with ArduPilot or PX4. The raw topics keep the autopilot's own estimate out of ours.
/**:
  ros__parameters:
    topics.imu: /mavros/imu/data_raw
    topics.fix: /mavros/global_position/raw/fix
    topics.velocity: /mavros/global_position/raw/gps_vel
    topics.autopilot: /mavros/odometry/out
