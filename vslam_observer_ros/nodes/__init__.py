"""The ROS 2 nodes. Beside them, only the bench's probe imports rclpy."""
