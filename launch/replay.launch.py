"""The three nodes, fed by the player from any recording."""

from launch import LaunchDescription

from vslam_observer_ros.nodes.launching import describe


def generate_launch_description() -> LaunchDescription:
    """Run with --show-args to list the arguments."""
    return describe("player", recording=None, use_sim_time="true")
