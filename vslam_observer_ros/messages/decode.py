"""Sensor messages to measurements. A message that cannot be used raises InputError."""

import math
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import (
    SECOND,
    Calibration,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Odometry,
    Pressure,
)
from vslam_observer_ros.messages import px4

_NO_FIX = -1
_MAX_SPEED = 1000.0
_LEAST_PRESSURE, _MOST_PRESSURE = 25_000.0, 115_000.0  # Pa, from 10 km up to a deep valley


def stamp(message: Any) -> int:
    """The header's stamp."""
    time = message.header.stamp
    return time.sec * SECOND + time.nanosec


def frame_name(name: str) -> str:
    """A TF frame without the leading slash of ROS 1."""
    return name.lstrip("/")


def vector(v: Any) -> Array:
    """A Vector3 or a Point."""
    return np.array((v.x, v.y, v.z))


def rotation(q: Any) -> Array | None:
    """A Quaternion, or None if it is not of unit length."""
    xyzw = (q.x, q.y, q.z, q.w)
    return so3.from_xyzw(xyzw) if 0.9 < math.hypot(*xyzw) < 1.1 else None


def pose(message: Any) -> Array:
    """A PoseStamped."""
    R, x = rotation(message.pose.orientation), vector(message.pose.position)
    if R is None or not np.isfinite(x).all():
        raise InputError("it is not a valid pose")
    return se3.pose(R, x)


def transform(message: Any) -> Array:
    """T_parent_child of a TransformStamped."""
    R, x = rotation(message.transform.rotation), vector(message.transform.translation)
    if R is None or not np.isfinite(x).all():
        raise InputError(f"the transform to {message.child_frame_id} is not a valid pose")
    return se3.pose(R, x)


def image(message: Any) -> Frame:
    """An Image or a CompressedImage."""
    if hasattr(message, "format"):
        return Frame(stamp(message), message.data)
    m = message
    return Frame(stamp(m), m.data, m.encoding, m.width, m.height, m.step, bool(m.is_bigendian))


def camera_info(message: Any, rectified: bool) -> Calibration:
    """A CameraInfo of ROS 2 or ROS 1, with its region of interest and binning applied."""
    m = message
    D, K, R, P = (
        np.array(getattr(m, key if hasattr(m, key) else key.upper()), float) for key in "dkrp"
    )
    size = (m.width, m.height)
    if rectified and P[0]:
        camera = Camera.from_projection(size, P.reshape(3, 4), R.reshape(3, 3))
    elif P[0] and not K[0]:
        raise InputError(
            "K is zero but P is set: if the images are rectified, set camera.rectified"
        )
    else:
        model = {"": "plumb_bob", "fisheye": "equidistant"}.get(
            m.distortion_model, m.distortion_model
        )
        camera = Camera.from_matrix(size, K.reshape(3, 3), model, D[:0] if rectified else D)
    if m.roi.width and m.roi.height:
        camera = camera.cropped(m.roi.x_offset, m.roi.y_offset, m.roi.width, m.roi.height)
    if m.binning_x > 1 or m.binning_y > 1:
        camera = camera.scaled(1 / max(m.binning_x, 1), 1 / max(m.binning_y, 1))
    return Calibration(stamp(m), camera)


def imu(message: Any) -> Imu:
    """An Imu. ArduPilot marks valid fields as absent, so only zeros mean no acceleration."""
    if hasattr(message, "gyro_rad"):
        return px4.imu(message)
    a, q = message.linear_acceleration, message.orientation
    accel = vector(a) if a.x or a.y or a.z else None
    is_set = message.orientation_covariance[0] >= 0 and q.w != 1.0  # the identity is the default
    return Imu(
        stamp(message), vector(message.angular_velocity), accel, rotation(q) if is_set else None
    )


def fix(message: Any) -> Fix:
    """A NavSatFix. The altitude may be NaN."""
    m = message
    if m.status.status == _NO_FIX:  # "unknown", which is -2, is what many drivers leave it at
        raise InputError("no fix")
    variance = np.array(m.position_covariance)[::4] if m.position_covariance_type > 0 else None
    return checked_fix(stamp(m), np.array([m.latitude, m.longitude, m.altitude]), variance)


def checked_fix(time: int, place: Array, variance: Array | None) -> Fix:
    """An altitude or a variance that cannot be true is left out."""
    check_position(*place[:2])
    if not abs(place[2]) < 1e5:
        place[2] = math.nan
    if variance is None or not ((variance > 0) & (variance < 1e8)).all():
        return Fix(time, place)
    return Fix(time, place, np.sqrt(variance))


def check_position(latitude: float, longitude: float) -> None:
    """Refuses what receivers send in place of a position."""
    if not (abs(latitude) <= 90 and abs(longitude) <= 360) or (latitude == 0 and longitude == 0):
        raise InputError("position is zero, NaN or out of range")


def gps_velocity(message: Any) -> GpsVelocity:
    """A TwistStamped or a TwistWithCovarianceStamped."""
    velocity = vector(getattr(message.twist, "twist", message.twist).linear)
    return checked_velocity(
        stamp(message), velocity, getattr(message.twist, "covariance", [0.0])[0]
    )


def checked_velocity(time: int, velocity: Array, variance: float) -> GpsVelocity:
    """A climb rate of NaN is none."""
    if math.isnan(velocity[2]):
        velocity[2] = 0.0
    if not velocity @ velocity < _MAX_SPEED**2:
        raise InputError("not a finite, possible value")
    return GpsVelocity(time, velocity, math.sqrt(variance) if 0 < variance < 1e4 else None)


def pressure(message: Any) -> Pressure:
    """A FluidPressure."""
    return checked_pressure(stamp(message), message.fluid_pressure)


def checked_pressure(time: int, value: float) -> Pressure:
    """Some drivers send hectopascals, which cannot be mistaken for pascals."""
    pascals = value * (100.0 if value < 2000.0 else 1.0)
    if not _LEAST_PRESSURE < pascals < _MOST_PRESSURE:
        raise InputError("not the pressure of air at any flying height")
    return Pressure(time, pascals)


def odometry(message: Any) -> Odometry:
    """An Odometry. A position or a velocity is absent if it is NaN, marked -1, or left at zero."""
    pose, twist = message.pose, message.twist
    R = rotation(pose.pose.orientation)
    if R is None:
        raise InputError("the orientation is not a unit quaternion")
    position, position_sigma = _optional(pose.pose.position, pose.covariance[0], 1e8)
    velocity, velocity_sigma = _optional(twist.twist.linear, twist.covariance[0], _MAX_SPEED)
    return Odometry(stamp(message), R, position, velocity, position_sigma, velocity_sigma)


def _optional(field: Any, variance: float, limit: float) -> tuple[Array | None, float | None]:
    value = vector(field)
    sigma = max(math.sqrt(variance), 0.005) if 0 < variance < 1e8 else None
    if variance < 0 or not value @ value < limit**2 or not (value.any() or sigma):
        return None, None
    return value, sigma
