"""An estimate as the fields of the observer's output messages."""

from vslam_observer_ros.files.tum import in_seconds
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import Estimate, Fix
from vslam_observer_ros.messages import encode
from vslam_observer_ros.parameters.definition import FrameParameters

CAMERA_FRAME = "vslam_camera"
_COVARIANCE_KNOWN, _NO_FIX, _GPS_SERVICE = 3, -1, 1  # as NavSatFix numbers them


def pose(estimate: Estimate, frames: FrameParameters) -> encode.Fields:
    """A PoseStamped in ``map``."""
    return {
        "header": encode.header(estimate.stamp, frames.map),
        "pose": encode.pose(estimate.T_map_body),
    }


def odometry(estimate: Estimate, frames: FrameParameters) -> encode.Fields:
    """An Odometry in ``odom``, with the twist in the body."""
    covariance = se3.rotate_covariance(estimate.T_map_odom[:3, :3].T, estimate.covariance)
    covariance[(3, 4, 5), (3, 4, 5)] += estimate.drift_variance
    return {
        "header": encode.header(estimate.stamp, frames.odom),
        "child_frame_id": frames.base,
        "pose": {
            "pose": encode.pose(estimate.T_odom_body),
            "covariance": encode.covariance(covariance),
        },
        "twist": encode.twist(estimate.body_twist, estimate.twist_covariance),
    }


def transforms(estimate: Estimate, frames: FrameParameters) -> list[encode.Fields]:
    """``map -> odom`` and ``odom -> base_link``."""
    return [
        encode.transform(estimate.stamp, frames.map, frames.odom, estimate.T_map_odom),
        encode.transform(estimate.stamp, frames.odom, frames.base, estimate.T_odom_body),
    ]


def camera_transform(stamp: int, T_body_camera: Array, frames: FrameParameters) -> encode.Fields:
    """Returns the link from the body to the camera, as it is estimated."""
    return encode.transform(stamp, frames.base, CAMERA_FRAME, T_body_camera)


def health(estimate: Estimate) -> encode.Fields:
    """A DiagnosticStatus, whose values are the columns of health.csv."""
    health = estimate.health
    values = {
        "stamp": in_seconds(estimate.stamp),
        "state": health.state.value,
        "gps": health.gps.name.lower(),
        "sigma_m": f"{health.sigma:.3f}",
        "on_map": str(int(health.on_map)),
        "reason": health.reason,
        "protection_m": f"{health.protection:.1f}",
    }
    if health.withheld_error is not None:
        values["withheld_error_m"] = f"{health.withheld_error:.2f}"
    return {
        "level": bytes([list(State).index(health.state)]),  # OK, WARN or ERROR
        "name": "vslam/health",
        "message": f"{health.state.value}: {health.reason}"
        if health.reason
        else health.state.value,
        "hardware_id": "vslam",
        "values": [{"key": key, "value": value} for key, value in values.items()],
    }


def fix(estimate: Estimate, origin: Array, frames: FrameParameters) -> encode.Fields:
    """A NavSatFix of the body, which is no fix while the pose is lost."""
    place = Fix(estimate.stamp, geodesy.to_geodetic(estimate.T_map_body[:3, 3], origin))
    known = {
        "position_covariance": estimate.covariance[3:, 3:].ravel(),
        "position_covariance_type": _COVARIANCE_KNOWN,
    }
    fields = encode.fix(place, frames.base) | known
    if estimate.health.state is State.LOST:
        fields["status"] = {"status": _NO_FIX, "service": _GPS_SERVICE}
    return fields
