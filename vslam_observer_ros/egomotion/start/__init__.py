"""Where the filter starts from, with an IMU and without one."""
