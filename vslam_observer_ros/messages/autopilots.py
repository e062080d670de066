"""A pose for an autopilot, as the fields of each route's message."""

import math

from vslam_observer_ros.autopilot.feed import Sent
from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import FIX_3D, SECOND
from vslam_observer_ros.messages import encode, px4
from vslam_observer_ros.parameters.definition import FrameParameters

_QUALITY = {State.GOOD: 100, State.DEGRADED: 50}
_GPS_EPOCH = 315_964_800 - 18  # Unix time of GPS's zero, less the leap seconds since
_WEEK = 7 * 24 * 3600 * 1000  # milliseconds
_SECOND_RECEIVER = 1
_SATELLITES = 6  # the fewest that ArduPilot accepts, so that it prefers any real receiver
_LEAST_SPEED_SIGMA = 0.1  # m/s


def odometry(sent: Sent, frames: FrameParameters) -> encode.Fields:
    """An Odometry for MAVROS, which finds its axes by the names of the frames."""
    pose = {
        "pose": encode.pose(sent.T_autopilot_body),
        "covariance": encode.covariance(sent.covariance),
    }
    return {
        "header": encode.header(sent.stamp, frames.odom),
        "child_frame_id": frames.base,
        "pose": pose,
        "twist": encode.twist(sent.estimate.body_twist, sent.estimate.twist_covariance),
    }


def vehicle_odometry(sent: Sent, now: int) -> encode.Fields:
    """A px4_msgs/VehicleOdometry."""
    T, twist = sent.T_autopilot_body, sent.estimate.body_twist
    variances = sent.covariance.diagonal()
    return {
        "timestamp": now // 1000,
        "timestamp_sample": sent.stamp // 1000,
        "pose_frame": px4.POSE_FRAME_NED,
        "position": so3.R_ENU_NED @ T[:3, 3],
        "q": so3.to_xyzw(so3.R_ENU_NED @ T[:3, :3] @ so3.R_FLU_FRD)[[3, 0, 1, 2]],
        "velocity_frame": px4.VELOCITY_FRAME_BODY,
        "velocity": so3.R_FLU_FRD @ twist[3:],
        "angular_velocity": so3.R_FLU_FRD @ twist[:3],
        "position_variance": variances[[4, 3, 5]],
        "orientation_variance": variances[[1, 0, 2]],
        "velocity_variance": sent.estimate.twist_covariance.diagonal()[3:] + _LEAST_SPEED_SIGMA**2,
        "reset_counter": sent.resets % 256,
        "quality": _QUALITY[sent.estimate.health.state],
    }


def _gps_milliseconds(stamp: int) -> int:
    """ArduPilot takes the jitter out by these, but not in week zero, where an unset clock lies."""
    since = stamp - _GPS_EPOCH * SECOND
    return since // 10**6 if since > 0 else stamp // 10**6 + _WEEK


def gps_input(sent: Sent, origin: Array, above_sea: float) -> encode.Fields:
    """A mavros_msgs/GPSINPUT. ``above_sea`` is added to our altitude to get the receiver's."""
    latitude, longitude, altitude = geodesy.to_geodetic(sent.in_map, origin).tolist()
    east, north, up = (sent.T_autopilot_body[:3, :3] @ sent.estimate.body_twist[3:]).tolist()
    week, milliseconds = divmod(_gps_milliseconds(sent.stamp), _WEEK)
    variances = sent.covariance.diagonal()
    speed_variance = sent.estimate.twist_covariance[3:, 3:].trace()
    return {
        "header": encode.header(sent.stamp, ""),
        "fix_type": FIX_3D,
        "gps_id": _SECOND_RECEIVER,
        "time_week": week,
        "time_week_ms": milliseconds,
        "lat": round(1e7 * latitude),
        "lon": round(1e7 * longitude),
        "alt": altitude + above_sea,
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
