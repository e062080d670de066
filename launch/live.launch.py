"""The three nodes, for a live rig or for ``ros2 bag play``."""

from launch import LaunchDescription

from vslam_observer_ros.nodes.launching import describe


def generate_launch_description() -> LaunchDescription:
    """Run with --show-args to list the arguments."""
    return describe()
