"""PX4's own messages, from 1.14 on. Its axes are forward-right-down and north-east-down."""

import struct
from types import SimpleNamespace
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import FIX_3D, SECOND, Fix, GpsVelocity, Imu

IMU, GPS, ODOMETRY = (
    f"px4_msgs/msg/{n}" for n in ("SensorCombined", "SensorGps", "VehicleOdometry")
)
GNSS, LOCAL_POSITION = "px4_msgs/msg/VehicleGnss", "px4_msgs/msg/VehicleLocalPosition"
AUX_POSITION = "px4_msgs/msg/AuxGlobalPosition"
GLOBAL_POSITIONS = AUX_POSITION, "px4_msgs/msg/VehicleGlobalPosition"  # the newest first
MODE, COMPUTER_STATUS = "px4_msgs/msg/VehicleControlMode", "px4_msgs/msg/OnboardComputerStatus"
POSE_FRAME_NED, VELOCITY_FRAME_NED, VELOCITY_FRAME_BODY = 1, 1, 3
_SPOOFED = 3  # the receiver's own verdict
PLACE_FIELDS = (
    ("latitude", "latitude_deg"),
    ("longitude", "longitude_deg"),
    ("altitude_ellipsoid", "altitude_ellipsoid_m"),
)
VELOCITY_FIELDS = ("vel_east", "vel_e_m_s"), ("vel_north", "vel_n_m_s"), ("vel_down", "vel_d_m_s")
# The leading fields as CDR lays them out, which every release so far has kept.
_IMU = struct.Struct("<Q3f8x3f")
_GPS_TAIL = "f4xB3xff28xfff4x?"
_GPS = struct.Struct(f"<Q16xdd8xd{_GPS_TAIL}")
_GPS_1_14 = struct.Struct(f"<Q12xii4xi{_GPS_TAIL}")
_GPS_FIELDS = "s_variance_m_s fix_type eph epv vel_n_m_s vel_e_m_s vel_d_m_s vel_ned_valid"
_LONGEST_1_14 = 152  # bytes
_CDR = 4  # bytes of its header


def deserialise(kind: str, raw: Any) -> Any:
    """A SensorCombined or a SensorGps of a known layout, from a bag that has no definitions."""
    if kind == IMU:
        timestamp, *values = _IMU.unpack_from(raw, _CDR)
        fields: dict[str, Any] = {"gyro_rad": values[:3], "accelerometer_m_s2": values[3:]}
    else:
        old = len(raw) <= _LONGEST_1_14
        timestamp, *values = (_GPS_1_14 if old else _GPS).unpack_from(raw, _CDR)
        place = (
            "lat lon alt_ellipsoid" if old else "latitude_deg longitude_deg altitude_ellipsoid_m"
        )
        fields = dict(zip(f"{place} {_GPS_FIELDS}".split(), values, strict=True))
    return with_header(fields | {"timestamp": timestamp})


def with_header(fields: dict[str, Any]) -> Any:
    """A message of those fields, with the header that a standard one would have."""
    sec, nanosec = divmod(1000 * fields["timestamp"], SECOND)
    header = SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=nanosec), frame_id="")
    return SimpleNamespace(**fields | {"header": header})


def imu(message: Any) -> Imu:
    """A SensorCombined."""
    gyro, accel = (so3.R_FLU_FRD @ v for v in (message.gyro_rad, message.accelerometer_m_s2))
    return Imu(1000 * message.timestamp, gyro, accel)


def _receiver(message: Any) -> Any:
    return getattr(message, "receiver", message)


def _field(message: Any, *names: str) -> Any:
    """The first that this release has."""
    for name in names:
        if hasattr(message, name):
            return getattr(message, name)
    raise InputError(f"the message has no field {names[0]}")


def gps(message: Any) -> tuple[Fix, GpsVelocity | None]:
    """A SensorGps, or the VehicleGnss that follows it after 1.18."""
    m, stamp = _receiver(message), 1000 * message.timestamp
    if m.fix_type < FIX_3D:
        raise InputError("no fix")
    if hasattr(m, "lat"):
        place = np.array([m.lat, m.lon, m.alt_ellipsoid]) * (1e-7, 1e-7, 1e-3)
    else:
        place = np.array([_field(m, *names) for names in PLACE_FIELDS])
    if not (np.abs(place) < (90.0, 360.0, 1e5)).all():
        raise InputError("position is NaN or out of range")
    sigma = np.array([m.eph, m.eph, m.epv])
    velocity = np.array([_field(m, *names) for names in VELOCITY_FIELDS]) * (1.0, 1.0, -1.0)
    fix = Fix(stamp, place, sigma if (sigma > 0).all() else None)
    if not (m.vel_ned_valid and np.isfinite(velocity).all()):
        return fix, None
    deviation = _field(m, "speed_accuracy", "s_variance_m_s")  # that "variance" is one too
    return fix, GpsVelocity(stamp, velocity, deviation if deviation > 0 else None)


def is_spoofed(message: Any) -> bool:
    """Returns whether the receiver itself says that it is being spoofed."""
    return bool(getattr(_receiver(message), "spoofing_state", 0) == _SPOOFED)


def sea_level_altitude(message: Any) -> float | None:
    """Of either of those, or of MAVROS's GPSRAW; if there is a fix."""
    m = _receiver(message)
    if m.fix_type < FIX_3D:
        return None
    return 1e-3 * m.alt if hasattr(m, "alt") else _field(m, "altitude_msl", "altitude_msl_m")


def pose(message: Any) -> tuple[int, Array]:
    """The stamp and the pose of a VehicleOdometry, in our axes."""
    (w, *xyz), position = map(float, message.q), np.array(message.position, float)
    if message.pose_frame != POSE_FRAME_NED or not np.isfinite(w + position.sum()):
        raise InputError("it is not a valid north-east-down pose")
    R = so3.R_ENU_NED @ so3.from_xyzw([*xyz, w]) @ so3.R_FLU_FRD
    return 1000 * message.timestamp, se3.pose(R, so3.R_ENU_NED @ position)
