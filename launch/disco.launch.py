"""The three nodes, fed by a Parrot Disco's RTP stream."""

from launch import LaunchDescription

from vslam_observer_ros.nodes.launching import describe


def generate_launch_description() -> LaunchDescription:
    """Run with --show-args to list the arguments."""
    return describe("disco", preset="disco")
