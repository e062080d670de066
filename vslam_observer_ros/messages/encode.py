"""Measurements to the fields of ROS messages, as nested dictionaries of plain Python values.

rclpy silently corrupts an int or a NumPy scalar in a float64 field, hence ``tolist`` throughout.
"""

from typing import Any

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import (
    COMPRESSED,
    SECOND,
    Calibration,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Odometry,
    Pressure,
)

Fields = dict[str, Any]
_POSITION_FIRST = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)


def time(stamp: int) -> Fields:
    """A builtin_interfaces/Time."""
    sec, nanosec = divmod(int(stamp), SECOND)
    return {"sec": sec, "nanosec": nanosec}


def header(stamp: int, frame: str) -> Fields:
    """A Header."""
    return {"stamp": time(stamp), "frame_id": frame}


def vector(v: Array) -> Fields:
    """A Vector3 or a Point."""
    return dict(zip("xyz", v.astype(float).tolist(), strict=True))


def quaternion(R: Array) -> Fields:
    """A Quaternion."""
    return dict(zip("xyzw", so3.to_xyzw(R).tolist(), strict=True))


def pose(T: Array) -> Fields:
    """A Pose."""
    return {"position": vector(T[:3, 3]), "orientation": quaternion(T[:3, :3])}


def covariance(matrix: Array) -> Array:
    """A 6x6 covariance with rotation first, in ROS's order."""
    return matrix[_POSITION_FIRST].ravel()


def twist(U: Array, matrix: Array) -> Fields:
    """A TwistWithCovariance."""
    return {
        "twist": {"angular": vector(U[:3]), "linear": vector(U[3:])},
        "covariance": covariance(matrix),
    }


def transform(stamp: int, parent: str, child: str, T: Array) -> Fields:
    """A TransformStamped."""
    fields = {"translation": vector(T[:3, 3]), "rotation": quaternion(T[:3, :3])}
    return {"header": header(stamp, parent), "child_frame_id": child, "transform": fields}


def image(item: Frame, frame: str) -> Fields:
    """A CompressedImage or an Image, as the frame is."""
    data = np.frombuffer(item.data, np.uint8)
    fields = {"header": header(item.stamp, frame), "data": data}
    if item.encoding == COMPRESSED:
        return fields | {"format": "png" if data[:4].tobytes() == b"\x89PNG" else "jpeg"}
    size = {"width": item.width, "height": item.height, "step": item.step}
    return fields | size | {"encoding": item.encoding, "is_bigendian": int(item.big_endian)}


def camera_info(item: Calibration, frame: str) -> Fields:
    """A CameraInfo."""
    camera = item.camera
    return {
        "header": header(item.stamp, frame),
        "width": camera.width,
        "height": camera.height,
        "distortion_model": camera.model,
        "d": np.array(camera.distortion),
        "k": camera.K.ravel(),
        "r": np.array(camera.rectification) if camera.rectification else so3.I3.ravel(),
        "p": np.column_stack([camera.K, np.zeros(3)]).ravel(),
    }


def imu(item: Imu, frame: str) -> Fields:
    """An Imu."""
    fields: Fields = {"header": header(item.stamp, frame), "angular_velocity": vector(item.gyro)}
    if item.accel is None:
        fields["linear_acceleration_covariance"] = _variances(None, 3)
    else:
        fields["linear_acceleration"] = vector(item.accel)
    if item.R_world_imu is None:
        fields["orientation_covariance"] = _variances(None, 3)
    else:
        fields["orientation"] = quaternion(item.R_world_imu)
    return fields


def fix(item: Fix, frame: str) -> Fields:
    """A NavSatFix."""
    fields = dict(zip(("latitude", "longitude", "altitude"), item.geodetic.tolist(), strict=True))
    if item.sigma is not None:
        fields |= {"position_covariance": _variances(item.sigma, 3), "position_covariance_type": 2}
    return fields | {"header": header(item.stamp, frame), "status": {"status": 0, "service": 1}}


def gps_velocity(item: GpsVelocity, frame: str) -> Fields:
    """A TwistStamped."""
    return {"header": header(item.stamp, frame), "twist": {"linear": vector(item.velocity)}}


def pressure(item: Pressure, frame: str) -> Fields:
    """A FluidPressure."""
    return {"header": header(item.stamp, frame), "fluid_pressure": float(item.pascals)}


def odometry(item: Odometry, frame: str, child: str) -> Fields:
    """An Odometry."""
    place: Fields = {"orientation": quaternion(item.R_world_body)}
    motion: Fields = {}
    position_sigma = velocity_sigma = None
    if item.position is not None:
        place["position"], position_sigma = vector(item.position), item.position_sigma or 0.0
    if item.velocity is not None:
        motion["linear"], velocity_sigma = vector(item.velocity), item.velocity_sigma or 0.0
    return {
        "header": header(item.stamp, frame),
        "child_frame_id": child,
        "pose": {"pose": place, "covariance": _variances(position_sigma, 6)},
        "twist": {"twist": motion, "covariance": _variances(velocity_sigma, 6)},
    }


def _variances(sigma: Array | float | None, size: int) -> Array:
    """A flat covariance with ``sigma`` for its first three axes, or the mark of an absent field."""
    diagonal = np.zeros(size)
    diagonal[:3] = (-1.0, 0.0, 0.0) if sigma is None else np.square(sigma)
    return np.diag(diagonal).ravel()
