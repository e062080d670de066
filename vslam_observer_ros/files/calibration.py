"""Calibration files: the camera, and its mount and clock where a file has them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration_dialects import Tree, lower, read_tree
from vslam_observer_ros.files.writing import write_text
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
_SIZES = "resolution", "dim", "image_size", "imagesize", "img_size"


@dataclass
class CalibrationFile:
    """A camera and, if the file has them, its place and its clock relative to the IMU."""

    camera: Camera
    T_imu_camera: Array | None = None
    time_shift: float = 0.0


def read_calibration(
    path: Path, rectified: bool = False, topic: str = "", model: str = ""
) -> CalibrationFile:
    """Reads any of the formats. Of several cameras it takes the one on ``topic``, or the first.

    ``model`` is the distortion model of a file that names none.
    """
    if not (tree := read_tree(path, topic)):
        raise InputError(f"{path} holds no calibration")
    try:
        return CalibrationFile(_camera(tree, rectified, model), _mount(tree), _time_shift(tree))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: the calibration has no {error.args[0]}") from None


def write_camera_info(path: Path, camera: Camera) -> None:
    """Writes a camera as ROS's camera_calibration does."""

    def matrix(M: Array) -> Tree:
        return {"rows": len(M), "cols": M.shape[1], "data": M.ravel().round(7).tolist()}

    tree = {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": "camera",
        "camera_matrix": matrix(camera.K),
        "distortion_model": camera.model,
        "distortion_coefficients": matrix(np.array([camera.distortion])),
        "rectification_matrix": matrix(so3.I3),
        "projection_matrix": matrix(camera.K @ np.eye(3, 4)),
    }
    write_text(path, yaml.safe_dump(tree, default_flow_style=None, sort_keys=False, width=200))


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


def _camera(tree: Tree, rectified: bool, model: str) -> Camera:
    if "imu0" in tree or tree.get("sensor_type") == "imu":
        raise InputError("this describes an IMU and has no camera model; give the camera's file")

    def get(name: str, count: int | None = None) -> Array:
        return _numbers(tree[name], name, count)

    projection = str(tree.get("camera_model", tree.get("model_type", "pinhole"))).strip()
    if projection.lower() not in ("pinhole", "kannala_brandt"):
        raise InputError(
            f"camera model {projection!r} is not supported; calibrate as pinhole or equidistant"
        )
    size = _size(tree)
    if "projection_parameters" in tree:
        return _named_camera(tree, size)
    if rectified and "projection_matrix" in tree:
        R = get("rectification_matrix", 9) if "rectification_matrix" in tree else so3.I3
        return Camera.from_projection(
            size, get("projection_matrix", 12).reshape(3, 4), R.reshape(3, 3)
        )
    K = _matrix(tree)
    if "resolution" not in tree and not any("width" in name for name in tree):
        # A bare pair is rows and columns to MATLAB and NumPy, and the reverse to OpenCV.
        size = size if (size[0] > size[1]) == (K[0, 2] > K[1, 2]) else size[::-1]
    return Camera.from_matrix(size, K, *_distortion(tree, model))


def _size(tree: Tree) -> tuple[int, int]:
    """The width and the height, or zeros if the file states none."""
    sides: Any = 0, 0
    if prefixes := [p for p in ("image_", "image", "img_", "") if f"{p}width" in tree]:
        names = f"{prefixes[0]}width", f"{prefixes[0]}height"
        sides = [_numbers(tree[name], name, 1)[0] for name in names]
    elif name := next((name for name in _SIZES if name in tree), None):
        sides = _numbers(tree[name], name, 2)
    if any(side < 0 or side % 1 for side in sides):
        raise InputError("the image's size must be in whole pixels")
    return int(sides[0]), int(sides[1])


def _matrix(tree: Tree) -> Array:
    """The camera matrix, which MATLAB stores transposed."""
    if "intrinsics" in tree:
        fx, fy, cx, cy = _numbers(tree["intrinsics"], "intrinsics", 4)
        return np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
    name = next((name for name in ("cameramatrix", "k", "mtx") if name in tree), "camera_matrix")
    K = _numbers(tree[name], name, 9).reshape(3, 3)
    K = K if K[:2, 2].any() else K.T
    if K[1:, 0].any() or K[2, 1]:
        raise InputError(f"{name} is not a camera matrix, which is [fx 0 cx, 0 fy cy, 0 0 1]")
    return K


def _distortion(tree: Tree, assumed: str) -> tuple[str, Array]:
    """The model and its coefficients."""
    name = next((name for name in _DISTORTIONS if name in tree), None)
    model = str(tree.get("distortion_model") or "").strip().lower()
    if "fisheye_model" in tree:  # as OpenCV's calibration sample writes it
        is_fisheye = _numbers(tree["fisheye_model"], "fisheye_model", 1)[0]
        model = "equidistant" if is_fisheye else model or "pinhole"
    if name is None and model != "none":
        raise KeyError("distortion coefficients")
    distortion = _numbers(tree[name], name) if name else np.zeros(0)
    if distortion.any() and (distortion == distortion.round()).all():
        raise InputError(
            "the distortion coefficients are whole numbers; write them with decimal points"
        )
    if len(distortion) < 4 and distortion.any():
        raise InputError(
            f"camera model {model!r} with {len(distortion)} coefficients is not supported"
        )
    if len(distortion) == 4 and not (model := model or assumed):
        raise InputError(
            "the file has four distortion coefficients and names no model, so they may be of a "
            "fisheye lens or of an ordinary one. Set the parameter camera.distortion_model to "
            "equidistant if the lens was calibrated as a fisheye, and to plumb_bob if not"
        )
    if model in ("", "pinhole"):
        model = "rational_polynomial" if len(distortion) > 5 else "plumb_bob"
    return _MODELS.get(model, model), distortion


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
