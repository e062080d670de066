"""Calibration files: the camera, and its mount and clock where a file has them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration_dialects import Tree, lower, read_tree
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera

_DISTORTIONS = (
    *("distortion_coefficients", "distortion_coeffs", "distortion"),
    *("dist_coeffs", "distcoeffs", "dist", "d"),
)
_MODELS = {
    "radtan": "plumb_bob",
    "radial-tangential": "plumb_bob",
    "none": "plumb_bob",
    "equi": "equidistant",
    "fisheye": "equidistant",
}


@dataclass
class CalibrationFile:
    """A camera and, if the file has them, its place and its clock relative to the IMU."""

    camera: Camera
    T_imu_camera: Array | None = None
    time_shift: float = 0.0


def read_calibration(path: Path, rectified: bool = False, topic: str = "") -> CalibrationFile:
    """Reads any of the formats. Of several cameras it takes the one on ``topic``, or the first."""
    if not (tree := read_tree(path, topic)):
        raise InputError(f"{path} holds no calibration")
    try:
        return CalibrationFile(_camera(tree, rectified), _mount(tree), _time_shift(tree))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: the calibration has no {error.args[0]}") from None


def read_pose(entry: Any, name: str) -> Array:
    """A 4x4 pose from a YAML matrix."""
    T = _numbers(entry, name, 16).reshape(4, 4)
    if np.abs(T[:3, :3] - so3.nearest(T[:3, :3])).max() > 0.01:
        raise InputError(f"{name} does not hold a rotation")
    return se3.pose(so3.nearest(T[:3, :3]), T[:3, 3])


def _numbers(entry: Any, name: str, count: int | None = None) -> Array:
    """A number, a list, nested lists or a {rows, cols, data} matrix, flattened."""
    if isinstance(entry, dict):
        entry = entry["data"]
    try:
        values = np.array(entry, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} holds something that is not a number") from None
    if (count and len(values) != count) or not np.isfinite(values).all():
        raise InputError(f"{name} must hold {count or 'only'} finite numbers, with decimal points")
    return values


def _camera(tree: Tree, rectified: bool) -> Camera:
    if "imu0" in tree or tree.get("sensor_type") == "imu":
        raise InputError("this describes an IMU and has no camera model; give the camera's file")

    def get(name: str, count: int | None = None) -> Array:
        return _numbers(tree[name], name, count)

    projection = str(tree.get("camera_model", tree.get("model_type", "pinhole"))).strip()
    if projection.lower() not in ("pinhole", "kannala_brandt"):
        raise InputError(
            f"camera model {projection!r} is not supported; calibrate as pinhole or equidistant"
        )
    size = (0, 0)
    if "image_width" in tree:
        size = int(get("image_width", 1)[0]), int(get("image_height", 1)[0])
    elif "resolution" in tree:
        size = int(get("resolution", 2)[0]), int(get("resolution", 2)[1])
    if "projection_parameters" in tree:
        return _named_camera(tree, size)
    if rectified and "projection_matrix" in tree:
        R = get("rectification_matrix", 9) if "rectification_matrix" in tree else so3.I3
        return Camera.from_projection(
            size, get("projection_matrix", 12).reshape(3, 4), R.reshape(3, 3)
        )

    name = next((name for name in _DISTORTIONS if name in tree), None)
    model = str(tree.get("distortion_model", "")).strip().lower()
    if name is None and model != "none":
        raise KeyError("distortion coefficients")
    distortion = get(name) if name else np.zeros(0)
    if distortion.any() and (distortion == distortion.round()).all():
        raise InputError(
            "the distortion coefficients are whole numbers; write them with decimal points"
        )
    if len(distortion) < 4 and distortion.any():
        raise InputError(
            f"camera model {model!r} with {len(distortion)} coefficients is not supported"
        )
    if tree.get("fisheye_model"):
        model = "equidistant"
    model = _MODELS.get(model, model) or (
        "rational_polynomial" if len(distortion) > 5 else "plumb_bob"
    )
    if "intrinsics" in tree:
        fx, fy, cx, cy = get("intrinsics", 4).tolist()
        return Camera(*size, fx, fy, cx, cy, model, tuple(distortion))
    matrix = next((name for name in ("cameramatrix", "k", "mtx") if name in tree), "camera_matrix")
    return Camera.from_matrix(size, get(matrix, 9).reshape(3, 3), model, distortion)


def _named_camera(tree: Tree, size: tuple[int, int]) -> Camera:
    """The FileStorage layout of CamOdoCal and VINS, which names every coefficient."""
    values = lower(tree["projection_parameters"]) | lower(tree.get("distortion_parameters", {}))
    fisheye = "mu" in values
    names = "mu mv u0 v0 k2 k3 k4 k5" if fisheye else "fx fy cx cy k1 k2 p1 p2"
    fx, fy, cx, cy, *distortion = (
        float(_numbers(values[name], name, 1)[0]) for name in names.split()
    )
    return Camera(
        *size, fx, fy, cx, cy, "equidistant" if fisheye else "plumb_bob", tuple(distortion)
    )


def _mount(tree: Tree) -> Array | None:
    if "t_cam_imu" in tree:
        return se3.inverse(read_pose(tree["t_cam_imu"], "T_cam_imu"))
    if "extrinsicrotation" in tree and tree.get("estimate_extrinsic") != 2:  # 2 is VINS's "unknown"
        R = _numbers(tree["extrinsicrotation"], "extrinsicRotation", 9).reshape(3, 3)
        x = _numbers(tree["extrinsictranslation"], "extrinsicTranslation", 3)
        return read_pose(se3.pose(R, x), "extrinsicRotation")
    name = next((name for name in ("T_imu_cam", "T_BS") if tree.get(name.lower())), None)
    return read_pose(tree[name.lower()], name) if name else None


def _time_shift(tree: Tree) -> float:
    name = "td" if "td" in tree else "timeshift_cam_imu"
    return float(_numbers(tree.get(name, 0.0), name, 1)[0])
