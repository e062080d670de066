"""Calibrations in other tools' layouts, turned into the names that ``calibration`` reads."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.arrays import open_arrays
from vslam_observer_ros.files.text import read_text, read_yaml

Tree = dict[str, Any]
_OST_NAMES = {
    "camera matrix": "camera_matrix",
    "distortion": "distortion_coefficients",
    "rectification": "rectification_matrix",
    "projection": "projection_matrix",
}
_ECHO_NAMES = {"r": "rectification_matrix", "p": "projection_matrix"}  # of a printed CameraInfo
_ORB_MODELS = {"pinhole": "k1 k2 p1 p2 k3", "rectified": "", "kannalabrandt8": "k1 k2 k3 k4"}


def read_tree(path: Path, topic: str) -> Tree:
    """The entries of a file of any layout. Of several cameras, it takes the one on ``topic``."""
    if path.suffix.lower() == ".npz":
        return _numpy(path)
    text = read_text(path)
    if text.lstrip().startswith("<"):
        return _opencv_xml(text, path)
    if re.search(r"^[ \t]*camera matrix[ \t]*$", text, re.MULTILINE):
        return _ost(text)
    tree = lower(read_yaml(path))
    if "cam0" in tree:
        return lower(tree[chain_camera(tree, topic) or "cam0"])
    if "cam0_calib" in tree:  # VINS-Fusion keeps each camera in a file of its own
        k = int(_same_topic(tree.get("image1_topic"), topic))
        camera = lower(read_yaml(path.parent / str(tree.get(f"cam{k}_calib"))))
        return tree | camera | {"t_imu_cam": tree.get(f"body_t_cam{k}")}
    if "camera1.fx" in tree or "camera.fx" in tree:
        return _orb_slam(tree, path)
    return {_ECHO_NAMES.get(name, name): value for name, value in tree.items()}


def chain_camera(tree: Tree, topic: str) -> str | None:
    """The name of the camera of a Kalibr chain that is on ``topic``."""
    cameras = {name: entry for name, entry in tree.items() if isinstance(entry, dict)}
    return next(
        (n for n, entry in cameras.items() if _same_topic(entry.get("rostopic"), topic)), None
    )


def lower(tree: Any) -> Tree:
    """A mapping with its names in lower case."""
    if not isinstance(tree, dict):
        raise InputError("the calibration is not a list of `name: value` lines")
    return {str(key).lower(): value for key, value in tree.items()}


def _same_topic(stated: Any, topic: str) -> bool:
    a, b = (str(name).removesuffix("/compressed").strip("/") for name in (stated, topic))
    return f"/{a}".endswith(f"/{b}") or f"/{b}".endswith(f"/{a}")


def _numpy(path: Path) -> Tree:
    with open_arrays(path, "a file of plain NumPy arrays") as arrays:
        return lower({name: arrays[name] for name in arrays if not re.match(r"[rt]vecs", name)})


def _opencv_xml(text: str, path: Path) -> Tree:
    try:
        if "<!DOCTYPE" in text:  # its entities could expand without end
            raise ElementTree.ParseError("it has a DOCTYPE, which OpenCV never writes")
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: bad XML: {error}") from None
    words = {entry.tag: (entry.findtext("data") or entry.text or "").split() for entry in root}
    return lower({name: value[0] if len(value) == 1 else value for name, value in words.items()})


def _ost(text: str) -> Tree:
    """camera_calibration's ost.txt: each name on a line, with its numbers below."""
    tree: Tree = {}
    values: list[str] = []
    for line in map(str.strip, text.splitlines()):
        if re.match(r"[-+.\d]", line):
            values += line.split()
        elif line:
            values = []
            tree.setdefault(_OST_NAMES.get(line, line), values)
    return tree


def _orb_slam(tree: Tree, path: Path) -> Tree:
    prefix = "camera1." if "camera1.fx" in tree else "camera."
    model = str(tree.get("camera.type", "pinhole"))
    if model.lower() not in _ORB_MODELS:
        raise InputError(f"{path}: camera model {model!r} is not supported")
    size = (
        {"resolution": [tree["camera.width"], tree.get("camera.height")]}
        if "camera.width" in tree
        else {}
    )
    return size | {
        "intrinsics": [tree.get(prefix + name) for name in ("fx", "fy", "cx", "cy")],
        "distortion": [tree.get(prefix + name, 0.0) for name in _ORB_MODELS[model.lower()].split()],
        "distortion_model": "equidistant" if model.lower() == "kannalabrandt8" else "radtan",
        "t_imu_cam": tree.get("imu.t_b_c1", tree.get("tbc")),
    }
