"""IMU, GPS, odometry and optical flow to the velocity U."""
