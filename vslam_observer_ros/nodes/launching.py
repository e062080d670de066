"""What the launch files share. This is the only module that imports launch."""

from collections.abc import Callable
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.nodes.main import REFUSED
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.launch_arguments import (
    ONLY_SHOWN,
    arguments_of,
    environment,
    misspelt,
    parameters_from,
    stages,
    switch,
    unmatched_sections,
    uses_sim_time,
)

_PACKAGE = "vslam_observer_ros"
_RESPAWN_DELAY = 0.2  # seconds


def describe(source: str = "", **defaults: str | None) -> LaunchDescription:
    """The three nodes, with a ``source`` node to feed them. A default of None must be given."""
    declared, left_out = arguments_of(source), set[str]()

    def note_left_out(context: Any) -> None:
        """Runs before the arguments are declared, when only those that were given exist."""
        left_out.update(ONLY_SHOWN - defaults.keys() - context.launch_configurations.keys())

    def nodes(context: Any) -> list[Any]:
        for name in left_out:  # or a later include of this file would take them as given
            context.launch_configurations.pop(name, None)
        given = {name: context.launch_configurations.get(name, "") for name in declared}
        # All that can be wrong is found before anything starts, so that nothing is left running.
        if rviz := switch("rviz", given["rviz"]):
            _check_rviz()
        if source == "player" and not user_path(given["recording"]).exists():
            raise InputError(f"recording:={given['recording']} does not exist")
        actions = [LogInfo(msg=warning) for warning in misspelt(context.launch_configurations)]
        if unmatched := unmatched_sections(given):
            actions.append(LogInfo(msg=unmatched))
        again = {"respawn": True, "respawn_delay": _RESPAWN_DELAY, "on_exit": _ending(False)}
        for name in stages(given["nodes"]):
            actions.append(_stage(name, given, uses_sim_time(given, name), **again))
        if source:  # with RViz open, the result stays to be looked at
            actions.append(_stage(source, given, False, on_exit=_ending(not rviz)))
        if rviz:
            layout = str(files.share_folder() / "rviz" / "vslam.rviz")
            values = {"use_sim_time": uses_sim_time(given, "observer")}
            more = {"arguments": ["-d", layout]}
            if source == "player":  # an aircraft's nodes must outlive it
                more["on_exit"] = [Shutdown(reason="RViz was closed")]
            actions.append(_node("rviz2", "rviz2", given, values, **more))
        return actions

    arguments = [
        DeclareLaunchArgument(name, default_value=defaults.get(name, default), description=text)
        for name, (default, text) in declared.items()
    ]
    return LaunchDescription(
        [OpaqueFunction(function=note_left_out), *arguments, OpaqueFunction(function=nodes)]
    )


def _ending(with_it: bool) -> Callable[[Any, Any], list[Any]]:
    """What follows a node's exit. One that has refused its input would only refuse it again."""

    def on_exit(event: Any, context: Any) -> list[Any]:
        if event.returncode == REFUSED and not context.is_shutdown:
            raise InputError(f"{event.process_name} could not go on; its last line says why")
        return [Shutdown(reason=f"{event.process_name} has ended")] if with_it else []

    return on_exit


def _stage(name: str, given: dict[str, str], sim_time: bool, **more: Any) -> Node:
    values = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in parameters_from(given, name).items()
    }
    return _node(_PACKAGE, f"{name}_node", given, values | {"use_sim_time": sim_time}, **more)


def _node(
    package: str, executable: str, given: dict[str, str], values: dict[str, Any], **more: Any
) -> Node:
    return Node(
        package=package,
        executable=executable,
        namespace=given["namespace"],
        parameters=[values],
        output="screen",
        additional_env=environment(),
        **more,
    )


def _check_rviz() -> None:
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        raise InputError("rviz:=true needs RViz: sudo apt install ros-$ROS_DISTRO-rviz2") from None
