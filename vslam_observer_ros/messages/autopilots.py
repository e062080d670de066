"""A pose for an autopilot, as the fields of each route's message; and its origin."""

import math
from typing import Any

import numpy as np
import pymap3d

from vslam_observer_ros.autopilot.feed import Sent
from vslam_observer_ros.autopilot.origin import ARDUPILOT_RADIUS, PX4_RADIUS, Origin
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import FIX_3D, SECOND
from vslam_observer_ros.messages import encode, px4

_QUALITY = {State.GOOD: 100, State.DEGRADED: 50, State.LOST: 1}
_GPS_EPOCH = 315_964_800 - 18  # Unix time of GPS's zero, less the leap seconds since
_WEEK = 7 * 24 * 3600 * 1000  # milliseconds
_SECOND_RECEIVER = _NO_FIX = 1
_SOURCE_ID, _FROM_VISION = 1, 2  # of a global position
_SATELLITES = 6  # the fewest that ArduPilot accepts; we have none
_LEAST_SPEED_SIGMA = 0.1  # m/s
_DECISIVE_SIGMA = 1.0  # metres, at which we outweigh PX4's own receiver four hundred times


def odometry(sent: Sent, local: Array) -> encode.Fields:
    """An Odometry for MAVROS, which finds its axes by these names, whatever ours are."""
    pose = {
        "pose": encode.pose(se3.pose(sent.R_world_body, local)),
        "covariance": encode.covariance(sent.covariance),
    }
    return {
        "header": encode.header(sent.stamp, "odom"),
        "child_frame_id": "base_link",
        "pose": pose,
        "twist": encode.twist(sent.estimate.body_twist, sent.estimate.twist_covariance),
    }


def vehicle_odometry(sent: Sent, local: Array, now: int) -> encode.Fields:
    """A px4_msgs/VehicleOdometry."""
    R, twist = sent.R_world_body, sent.estimate.body_twist
    variances = sent.covariance.diagonal()
    return {
        "timestamp": now // 1000,
        "timestamp_sample": sent.stamp // 1000,
        "pose_frame": px4.POSE_FRAME_NED,
        "position": so3.R_ENU_NED @ local,
        "q": so3.to_xyzw(so3.R_ENU_NED @ R @ so3.R_FLU_FRD)[[3, 0, 1, 2]],
        "velocity_frame": px4.VELOCITY_FRAME_BODY,
        "velocity": so3.R_FLU_FRD @ twist[3:],
        "angular_velocity": so3.R_FLU_FRD @ twist[:3],
        "position_variance": variances[[4, 3, 5]],
        "orientation_variance": variances[[1, 0, 2]],
        "velocity_variance": sent.estimate.twist_covariance.diagonal()[3:] + _LEAST_SPEED_SIGMA**2,
        "reset_counter": sent.resets % 256,
        "quality": _QUALITY[sent.estimate.health.state],
    }


def global_position(sent: Sent, place: Array, now: int, kind: str) -> encode.Fields:
    """A px4_msgs/AuxGlobalPosition, or the VehicleGlobalPosition that did its job before.

    PX4 weighs it against its own receiver by the stated error. We have weighed that receiver
    already, so while there is one, a large σ must not hand the aircraft back to it.
    """
    variances = sent.covariance.diagonal()
    most = math.inf if sent.estimate.health.gps is Gps.ABSENT else _DECISIVE_SIGMA
    source = {"id": _SOURCE_ID, "source": _FROM_VISION} if kind == px4.AUX_POSITION else {}
    return source | {
        "timestamp": now // 1000,
        "timestamp_sample": sent.stamp // 1000,
        **dict(zip(("lat", "lon", "alt"), place.tolist(), strict=True)),
        "eph": min(math.sqrt(max(variances[3:5])), most),
        "epv": math.sqrt(variances[5]),
        "lat_lon_reset_counter": sent.resets % 256,
    }


def origin(message: Any) -> Origin | None:
    """From MAVROS's GeoPointStamped or PX4's VehicleLocalPosition, if it has one."""
    if is_px4 := hasattr(message, "ref_lat"):
        if not message.xy_global:
            return None
        place = [message.ref_lat, message.ref_lon, float(np.nan_to_num(message.ref_alt))]
    else:
        place = [message.position.latitude, message.position.longitude, message.position.altitude]
        if math.hypot(*place) > 0.9 * PX4_RADIUS:  # older MAVROS puts ECEF in these fields
            place = list(map(float, pymap3d.ecef2geodetic(*place)))
    if not (np.abs(place) < (90.0, 360.0, 1e5)).all():
        raise InputError("the autopilot's origin is NaN or out of range")
    latitude, longitude, altitude = place
    radius = PX4_RADIUS if is_px4 else ARDUPILOT_RADIUS
    return Origin(latitude, longitude, altitude, is_px4, radius) if latitude or longitude else None


def gps_time(stamp: int) -> tuple[int, int]:
    """The week and its milliseconds.

    ArduPilot takes the jitter out by these, but not in week zero, where an unset clock lies.
    """
    since = stamp - _GPS_EPOCH * SECOND
    return divmod(since // 10**6 if since > 0 else stamp // 10**6 + _WEEK, _WEEK)


def no_fix(stamp: int) -> encode.Fields:
    """A GPSINPUT on which ArduPilot goes to its own receiver at once, and not after 4 s."""
    return {"header": encode.header(stamp, ""), "fix_type": _NO_FIX, "gps_id": _SECOND_RECEIVER}


def gps_input(sent: Sent, place: Array) -> encode.Fields:
    """A mavros_msgs/GPSINPUT."""
    latitude, longitude, altitude = place.tolist()
    east, north, up = (sent.R_world_body @ sent.estimate.body_twist[3:]).tolist()
    week, milliseconds = gps_time(sent.stamp)
    variances = sent.covariance.diagonal()
    speed_variance = sent.estimate.twist_covariance[3:, 3:].trace()
    if not sent.has_north:
        east, north, speed_variance = 0.0, 0.0, max(speed_variance, east**2 + north**2)
    return {
        "header": encode.header(sent.stamp, ""),
        "fix_type": FIX_3D,
        "gps_id": _SECOND_RECEIVER,
        "time_week": week,
        "time_week_ms": milliseconds,
        "lat": round(1e7 * latitude),
        "lon": round(1e7 * longitude),
        "alt": altitude,
        "hdop": 1.0,
        "vdop": 1.0,
        "vn": north,
        "ve": east,
        "vd": -up,
        "speed_accuracy": max(math.sqrt(speed_variance), _LEAST_SPEED_SIGMA),
        "horiz_accuracy": math.sqrt(max(variances[3:5])),
        "vert_accuracy": math.sqrt(variances[5]),
        "satellites_visible": _SATELLITES,
    }
