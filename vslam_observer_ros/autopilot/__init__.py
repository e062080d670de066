"""What is sent to an autopilot, with no ROS in it."""
