# MAVROS, with ArduPilot or PX4. The raw topics keep the autopilot's own estimate out of ours.
/**:
  ros__parameters:
    topics.imu: /mavros/imu/data_raw
    topics.fix: /mavros/global_position/raw/fix
    topics.velocity: /mavros/global_position/raw/gps_vel
    topics.autopilot: /mavros/odometry/out
    topics.baro: /mavros/imu/static_pressure
    topics.autopilot_pose: /mavros/local_position/pose
    topics.gps_input: /mavros/gps_input/gps_input
    topics.gps_raw: /mavros/gpsstatus/gps1/raw
    topics.autopilot_origin: /mavros/global_position/gp_origin
    topics.status_text: /mavros/statustext/send
    topics.stream_service: /mavros/set_message_interval
