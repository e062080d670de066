"""The fields of what each route sends to an autopilot, and what is read from the autopilot."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymap3d

from vslam_observer_ros.autopilot.feed import LEAST_SPEED_SIGMA, Sent
from vslam_observer_ros.autopilot.origin import ARDUPILOT_RADIUS, PX4_RADIUS, Origin
from vslam_observer_ros.autopilot.solution import Solution
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import FIX_3D
from vslam_observer_ros.messages import decode, encode, px4
from vslam_observer_ros.parameters.definition import GpsParameters

_QUALITY = {State.GOOD: 100, State.DEGRADED: 50, State.LOST: 1}
_UNKNOWN = 65535  # in a field of MAVLink's GPS_RAW_INT
_NO_VELOCITY, _NO_CLIMB_RATE = 8, 16  # flags of its GPS_INPUT
_SECOND_RECEIVER = _NO_FIX = 1
_SOURCE_ID, _FROM_VISION = 1, 2  # of a global position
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
        "velocity_variance": sent.estimate.twist_covariance.diagonal()[3:] + LEAST_SPEED_SIGMA**2,
        "reset_counter": sent.resets % 256,
        "quality": _QUALITY[sent.estimate.health.state],
    }


def vehicle_velocity(solution: Solution, resets: int, now: int) -> encode.Fields:
    """A px4_msgs/VehicleOdometry that holds only a velocity."""
    return {
        "timestamp": now // 1000,
        "timestamp_sample": solution.stamp // 1000,
        "position": np.full(3, np.nan),
        "q": np.full(4, np.nan),
        "velocity_frame": px4.VELOCITY_FRAME_NED,
        "velocity": so3.R_ENU_NED @ solution.velocity,
        "velocity_variance": np.full(3, solution.speed_sigma**2),
        "reset_counter": resets % 256,
        "quality": _QUALITY[State.DEGRADED],
    }


def decisive(solution: Solution, gps: Gps) -> Solution:
    """Returns our solution with an error that outweighs PX4's own receiver, if there is one.

    PX4 weighs the two by their stated errors. We have weighed that receiver already, so a large σ
    must not hand the aircraft back to it.
    """
    most = math.inf if gps is Gps.ABSENT else _DECISIVE_SIGMA
    return replace(solution, horizontal_sigma=min(solution.horizontal_sigma, most))


def global_position(solution: Solution, resets: int, now: int, kind: str) -> encode.Fields:
    """A px4_msgs/AuxGlobalPosition, or the VehicleGlobalPosition that did its job before."""
    source = {"id": _SOURCE_ID, "source": _FROM_VISION} if kind == px4.AUX_POSITION else {}
    return source | {
        "timestamp": now // 1000,
        "timestamp_sample": solution.stamp // 1000,
        **dict(zip(("lat", "lon", "alt"), solution.place.tolist(), strict=True)),
        "eph": solution.horizontal_sigma,
        "epv": solution.vertical_sigma,
        "lat_lon_reset_counter": resets % 256,
    }


def solution(message: Any, defaults: GpsParameters) -> Solution | None:
    """Returns the receiver's solution from MAVROS's GPSRAW or PX4's fix; None if it has no fix.

    The ``defaults`` give the errors that a receiver does not state.
    """
    altitude, m = px4.sea_level_altitude(message), message
    if altitude is None or px4.is_spoofed(message):
        return None
    if hasattr(m, "cog"):  # MAVLink gives a speed and a course, and no climb rate
        stamp, place = decode.stamp(m), [1e-7 * m.lat, 1e-7 * m.lon, altitude]
        speed = math.nan if m.vel == _UNKNOWN else 0.01 * m.vel
        course = math.nan if m.cog == _UNKNOWN else math.radians(0.01 * m.cog)
        velocity = speed * np.array([math.sin(course), math.cos(course), math.nan])
        stated = [1e-3 * m.h_acc, 1e-3 * m.v_acc, 1e-3 * m.vel_acc]
        hdop = 1.0 if m.eph == _UNKNOWN else 0.01 * m.eph
        quality = {"satellites": m.satellites_visible, "hdop": hdop}
    else:
        fix, moving = px4.gps(m)
        stamp, place, quality = fix.stamp, [*fix.geodetic[:2], altitude], {}
        velocity = moving.velocity if moving else np.full(3, np.nan)
        stated = [*(np.zeros(2) if fix.sigma is None else fix.sigma[1:]), moving and moving.sigma]
    if not (np.abs(place) < (90.0, 360.0, 1e5)).all():
        raise InputError("position is NaN or out of range")
    usual = defaults.position_noise, 2.0 * defaults.position_noise, defaults.velocity_noise
    across, up, speed_sigma = (float(s or u) for s, u in zip(stated, usual, strict=True))
    return Solution(stamp, np.array(place), across, up, velocity, speed_sigma, **quality)


def is_armed(message: Any) -> bool | None:
    """Reads PX4's VehicleControlMode or MAVROS's State, which cannot tell while it has no link."""
    if hasattr(message, "flag_armed"):
        return bool(message.flag_armed)
    return bool(message.armed) if message.connected else None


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


def no_fix(stamp: int) -> encode.Fields:
    """A GPSINPUT on which ArduPilot goes to its own receiver at once, and not after 4 s."""
    return {"header": encode.header(stamp, ""), "fix_type": _NO_FIX, "gps_id": _SECOND_RECEIVER}


def gps_input(solution: Solution, week: int, milliseconds: int) -> encode.Fields:
    """A mavros_msgs/GPSINPUT, for a solution of that GPS time."""
    latitude, longitude, altitude = solution.place.tolist()
    east, north, up = np.nan_to_num(solution.velocity).tolist()
    unknown = np.isnan(solution.velocity).tolist()
    return {
        "header": encode.header(solution.stamp, ""),
        "fix_type": FIX_3D,
        "gps_id": _SECOND_RECEIVER,
        "ignore_flags": _NO_VELOCITY * unknown[0] + _NO_CLIMB_RATE * unknown[2],
        "time_week": week,
        "time_week_ms": milliseconds,
        "lat": round(1e7 * latitude),
        "lon": round(1e7 * longitude),
        "alt": altitude,
        "hdop": solution.hdop,
        "vdop": solution.hdop,
        "vn": north,
        "ve": east,
        "vd": -up,
        "speed_accuracy": solution.speed_sigma,
        "horiz_accuracy": solution.horizontal_sigma,
        "vert_accuracy": solution.vertical_sigma,
        "satellites_visible": solution.satellites,
    }
