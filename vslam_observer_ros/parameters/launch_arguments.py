"""The launch files' arguments, and the parameters that they amount to."""

import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_yaml, user_path
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.sections import select
from vslam_observer_ros.parameters.values import DEFAULTS, RULES, allowed, flatten, updated

STAGES = ("tracker", "egomotion", "observer")
_SWITCH = dict.fromkeys(("true", "1", "yes", "on"), True) | dict.fromkeys(
    ("false", "0", "no", "off"), False
)
# These set one parameter each, over the presets and the file, if they are given and not empty.
_SHORTCUTS = {
    "image": "topics.image",
    "camera_info": "topics.camera_info",
    "imu": "topics.imu",
    "fix": "topics.fix",
    "velocity": "topics.velocity",
    "baro": "topics.baro",
    "odometry": "topics.odometry",
    "calibration": "camera.calibration",
    "route": "output.route",
    "map": "map.load",
    "imagery": "map.imagery",
    "start": "map.start",
    "start_error": "map.start_error",
    "autopilot": "output.autopilot",
    "tf": "output.tf",
    "map_folder": "output.map_folder",
}
_SOURCE_SHORTCUTS = {
    "recording": "player.recording",
    "telemetry": "player.telemetry",
    "columns": "telemetry.columns",
    "rate": "player.rate",
    "loop": "player.loop",
    "start_offset": "player.start_offset",
    "start_paused": "player.start_paused",
    "gps_outage": "player.gps_outage",
    "port": "disco.port",
}
_OTHER_WORDS = {
    "ns": "namespace", "gps": "fix", "gnss": "fix", "camera": "image", "config": "params",
    "bag": "recording", "video": "recording", "odom": "odometry",
}  # fmt: skip


def _shortcut(target: str) -> tuple[str, str]:
    """Returns the default of a parameter as a launch argument would give it, and a description."""
    default, rule = DEFAULTS[target], RULES[target]
    takes = "" if (values := allowed(target)) == "text" else f" It takes {values}."
    unit = f", in {rule.unit}" * bool(rule.unit)
    shown = str(default).lower() if isinstance(default, bool) else str(default)
    return "" if default == () else shown, f"Sets {target}{unit}. {rule.description}{takes}"


# Each argument's default and description.
ARGUMENTS: dict[str, tuple[str, str]] = {
    **{name: _shortcut(target) for name, target in _SOURCE_SHORTCUTS.items()},
    "preset": ("", "Presets from config/, separated by commas, such as mavros,light."),
    "params": ("", "A parameter file, applied after the presets. Both replace the defaults here."),
    **{name: _shortcut(target) for name, target in _SHORTCUTS.items()},
    "namespace": ("", "Namespace of the nodes and of their relative topics."),
    "nodes": (",".join(STAGES), "Which of the three to start on this machine."),
    "use_sim_time": ("false", "Take the time from /clock. It takes true or false."),
    "rviz": ("false", "Start RViz. It takes true or false."),
}
# The defaults of these are only shown, so that a preset or a parameter file can replace them.
ONLY_SHOWN = {*_SHORTCUTS, *_SOURCE_SHORTCUTS, "use_sim_time"}


def arguments_of(source: str) -> dict[str, tuple[str, str]]:
    """Returns the arguments of the launch file that has a source node: player, disco or none."""
    groups = {"player": ("player.", "telemetry."), "disco": ("disco.",)}.get(source, ())
    others = {name for name, target in _SOURCE_SHORTCUTS.items() if not target.startswith(groups)}
    return {name: argument for name, argument in ARGUMENTS.items() if name not in others}


def switch(name: str, text: str) -> bool:
    """An argument that is on or off."""
    if text.lower() not in _SWITCH:
        raise InputError(f"{name}:={text} is neither true nor false")
    return _SWITCH[text.lower()]


def stages(text: str) -> list[str]:
    """Splits a list of the three nodes' names at its commas."""
    names = [name.strip() for name in text.split(",") if name.strip()]
    if unknown := set(names) - set(STAGES):
        raise InputError(f"there is no node {min(unknown)!r}; choose from {', '.join(STAGES)}")
    return names


def misspelt(given: Iterable[str]) -> list[str]:
    """A warning for each argument that is not ours but looks it. Others may be a parent's."""
    known = {name: name for name in ARGUMENTS} | _OTHER_WORDS
    return [
        f"{name}:= is not an argument, and is ignored; did you mean {known[close[0]]}:=?"
        for name in given
        if name not in ARGUMENTS and (close := get_close_matches(name, known, 1, 0.7))
    ]


def unmatched_sections(arguments: Mapping[str, str]) -> str:
    """A warning if none of the parameter file is for this namespace; or else nothing."""
    path = _file(arguments)
    return files.unmatched(path, arguments.get("namespace")) if path else ""


def uses_sim_time(arguments: Mapping[str, str], node: str) -> bool:
    """By the argument, or else by the parameter file."""
    if text := arguments.get("use_sim_time"):
        return switch("use_sim_time", text)
    tree = read_yaml(path) if (path := _file(arguments)) else {}
    return select(tree, arguments.get("namespace"), node).get("use_sim_time") is True


def _file(arguments: Mapping[str, str]) -> Path | None:
    return user_path(arguments["params"]) if arguments["params"] else None


def parameters_from(arguments: Mapping[str, str], node: str = "") -> dict[str, Any]:
    """The checked parameters of a node that differ from the defaults."""
    values: dict[str, Any] = {}
    for name, target in (_SHORTCUTS | _SOURCE_SHORTCUTS).items():
        if text := arguments.get(name):
            values[target] = switch(name, text) if isinstance(DEFAULTS[target], bool) else text
    if node == "player" and "nodes" in arguments:
        values["player.nodes"] = arguments["nodes"]
    loaded = files.load(arguments["preset"], _file(arguments), arguments.get("namespace"), node)
    values = flatten(updated(loaded, values))
    return {name: value for name, value in values.items() if value != DEFAULTS[name]}


def environment(environ: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Names a Fast DDS profile for large images, unless the user has one already."""
    names = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
    if any(name in environ for name in names):
        return {}
    confined = environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") in ("LOCALHOST", "OFF")
    confined |= environ.get("ROS_LOCALHOST_ONLY") == "1"
    profile = "fastdds_one_machine.xml" if confined else "fastdds_large_images.xml"
    # Kilted reads both names, and fails if it is given the same file twice.
    name = names[environ.get("ROS_DISTRO", "") > "jazzy"]
    return {name: str(files.share_folder() / "config" / profile)}
