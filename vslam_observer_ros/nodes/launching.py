"""What the launch files share. This is the only module that imports launch."""

from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.launch_arguments import ARGUMENTS, environment, parameters_from

_PACKAGE = "vslam_observer_ros"
_STAGES = ("tracker", "egomotion", "observer")


def describe(source: str = "", **defaults: str | None) -> LaunchDescription:
    """The three nodes, with a ``source`` node to feed them. A default of None must be given."""
    declared = {
        name: (defaults.get(name, default), text)
        for name, (default, text) in ARGUMENTS.items()
        if default is not None or name in defaults
    }

    def nodes(context: Any) -> list[Any]:
        given = {name: context.launch_configurations[name] for name in declared}
        values = {
            name: ParameterValue(value, value_type=str) if isinstance(value, str) else value
            for name, value in parameters_from(given).items()
        }
        sim_time = {"use_sim_time": given["use_sim_time"].lower() == "true"}
        common = {
            "namespace": given["namespace"],
            "output": "screen",
            "additional_env": environment(),
        }
        stages = [name.strip() for name in given["nodes"].split(",") if name.strip()]
        if unknown := set(stages) - set(_STAGES):
            raise ValueError(
                f"nodes: there is no {min(unknown)!r}; choose from {', '.join(_STAGES)}"
            )
        actions = [
            Node(
                package=_PACKAGE,
                executable=f"{name}_node",
                parameters=[values | sim_time],
                **common,
            )
            for name in stages
        ]
        if source:
            actions.append(
                Node(
                    package=_PACKAGE,
                    executable=f"{source}_node",
                    parameters=[values | {"use_sim_time": False}],
                    **common,
                )
            )
        if given["rviz"].lower() == "true":
            layout = str(files.share_folder() / "rviz" / "vslam.rviz")
            actions.append(
                Node(
                    package="rviz2",
                    executable="rviz2",
                    arguments=["-d", layout],
                    parameters=[sim_time],
                    **common,
                )
            )
        return actions

    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in declared.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=nodes)])
