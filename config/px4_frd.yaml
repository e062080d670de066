# IMU and GPS copied from px4_msgs as they are: forward-right-down axes in a north-east-down world.
/**:
  ros__parameters:
    imu.axes: frd
    imu.world: ned
    gps.velocity_frame: ned
