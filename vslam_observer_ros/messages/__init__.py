"""Measurements to and from ROS messages, whether rclpy's or a bag reader's."""
