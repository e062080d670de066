"""Parameter files and presets."""

from pathlib import Path
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_yaml, user_path
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.sections import select
from vslam_observer_ros.parameters.values import nearest, updated

FILE_NAMES = ("camera.calibration", "camera.mask", "map.load", "map.imagery")


def share_folder() -> Path:
    """The folder that holds ``config``, in a checkout or under any installation prefix."""
    for parent in Path(__file__).resolve().parents[2:]:
        for folder in (parent, parent / "share" / "vslam_observer_ros"):
            if (folder / "config" / "paper.yaml").is_file():
                return folder
    raise InputError("the package's config folder is missing; install the package again")


def preset_file(name: str) -> Path:
    """The file of a preset."""
    presets = {path.stem: path for path in (share_folder() / "config").glob("*.yaml")}
    if name not in presets:
        raise InputError(f"there is no preset {name!r}; did you mean {nearest(name, presets)}?")
    return presets[name]


def is_ros_parameter(name: str) -> bool:
    """Whether rclpy itself owns this name."""
    return name.split(".")[0] in ("use_sim_time", "start_type_description_service", "qos_overrides")


def read_values(path: Path, namespace: str | None = None, node: str = "") -> dict[str, Any]:
    """The checked values in a ROS 2 parameter file, or in plain YAML with nested or dotted names.

    A relative file name is taken from the parameter file's folder.
    """
    tree = read_yaml(path)
    try:
        values = {k: v for k, v in select(tree, namespace, node).items() if not is_ros_parameter(k)}
        updated(Parameters(), values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for name in FILE_NAMES:
        if values.get(name):
            values[name] = str(path.resolve().parent / user_path(values[name]))
    return values


def unmatched(path: Path, namespace: str | None) -> str:
    """A warning if a file has sections, but none for our nodes in a namespace; or else nothing."""
    tree = read_yaml(path)
    if not tree or select(tree, namespace):
        return ""
    return f"{path} is ignored: no section matches our nodes in /{(namespace or '').strip('/')}"


def load(
    presets: str = "", path: Path | None = None, namespace: str | None = None, node: str = ""
) -> Parameters:
    """The defaults, then the comma-separated presets in turn, then the user's file."""
    paths = [preset_file(name.strip()) for name in presets.split(",") if name.strip()]
    parameters = Parameters()
    for source in [*paths, *([path] if path else [])]:
        parameters = updated(parameters, read_values(source, namespace, node))
    return parameters
