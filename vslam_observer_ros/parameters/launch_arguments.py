"""The launch files' arguments, and the parameters that they amount to."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.values import DEFAULTS, RULES, flatten, updated

# These set one parameter each, over the presets and the file. Empty leaves it alone.
_SHORTCUTS = {
    "image": "topics.image",
    "camera_info": "topics.camera_info",
    "imu": "topics.imu",
    "fix": "topics.fix",
    "velocity": "topics.velocity",
    "baro": "topics.baro",
    "odometry": "topics.odometry",
    "calibration": "camera.calibration",
    "map": "map.load",
    "autopilot": "output.autopilot",
    "tf": "output.tf",
}
_SOURCE_SHORTCUTS = {
    "recording": "player.recording",
    "telemetry": "player.telemetry",
    "rate": "player.rate",
    "loop": "player.loop",
    "port": "disco.port",
}
# Name: default and description. One without a default is declared only where it is asked for.
ARGUMENTS: dict[str, tuple[str | None, str]] = {
    **{
        name: (None, f"Sets {target}. {RULES[target].description}")
        for name, target in _SOURCE_SHORTCUTS.items()
    },
    "preset": ("", "Presets from config/, separated by commas, such as mavros,light."),
    "params": ("", "A parameter file, applied after the presets."),
    **{
        name: ("", f"Sets {target}. {RULES[target].description}")
        for name, target in _SHORTCUTS.items()
    },
    "namespace": ("", "Namespace of the nodes and of their relative topics."),
    "nodes": ("tracker,egomotion,observer", "Which of the three to start on this machine."),
    "use_sim_time": ("false", "Take the time from /clock."),
    "rviz": ("false", "Start RViz."),
}


def parameters_from(arguments: Mapping[str, str]) -> dict[str, Any]:
    """The checked parameters that differ from the defaults."""
    path = Path(arguments["params"]).expanduser() if arguments["params"] else None
    values: dict[str, Any] = {}
    for name, target in (_SHORTCUTS | _SOURCE_SHORTCUTS).items():
        if text := arguments.get(name):
            is_flag = isinstance(DEFAULTS[target], bool)
            values[target] = (
                {"true": True, "false": False}.get(text.lower(), text) if is_flag else text
            )
    values = flatten(updated(files.load(arguments["preset"], path), values))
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
