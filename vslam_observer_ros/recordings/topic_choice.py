"""Which of a bag's topics to use. They are found by type; the user chooses among several."""

import re
from dataclasses import replace
from pathlib import PurePosixPath

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.parameters.definition import TopicParameters
from vslam_observer_ros.recordings.recording import Choices

_TYPES = {
    "image": ("Image", "CompressedImage"),
    "camera_info": ("CameraInfo",),
    "imu": ("Imu",),
    "fix": ("NavSatFix",),
    "velocity": ("TwistStamped", "TwistWithCovarianceStamped"),
    "odometry": ("Odometry",),
}
ROLES = tuple(_TYPES)
_NOT_SENSORS = re.compile(r"(^|/)vslam/|cmd|setpoint|/odometry/out$|compressedDepth$")
# Of MAVROS's near twins, the ones that hold what the sensors measured.
_RAW = re.compile(r"imu/data_raw$|raw/fix$|raw/gps_vel$")


def choose(types: dict[str, str], asked: Choices, configured: TopicParameters) -> Choices:
    """``asked`` with a topic for each role that the bag can fill, and empty text for the rest."""
    chosen: dict[str, str] = {}
    for role, kinds in _TYPES.items():
        flag = f"--{role.replace('_', '-')}"
        found = sorted(topic for topic, kind in types.items() if kind.rsplit("/")[-1] in kinds)
        if wanted := getattr(asked, role):
            found_wanted = [topic for topic in found if topic.lstrip("/") == wanted.lstrip("/")]
            if not found_wanted and wanted != "none":
                raise InputError(
                    f"{flag} {wanted}: no such {kinds[0]} topic; the bag has "
                    f"{', '.join(found) or 'none'}"
                )
            found = found_wanted
        else:
            name = getattr(configured, role)
            named = [
                topic
                for topic in found
                if topic.removesuffix("/compressed").lstrip("/") == name.lstrip("/")
            ]
            if not named or name == getattr(TopicParameters(), role):
                named = [topic for topic in found if not _NOT_SENSORS.search(topic)]
            found = _narrowed(role, named, chosen)
        if len(found) > 1:
            raise InputError(
                f"several {kinds[0]} topics ({', '.join(found)}); choose one with {flag}"
            )
        chosen[role] = found[0] if found else ""
    return replace(asked, **chosen)  # type: ignore[arg-type]


def _narrowed(role: str, found: list[str], chosen: dict[str, str]) -> list[str]:
    if (role == "velocity" and not chosen["fix"]) or (role == "odometry" and chosen["imu"]):
        return []
    if role == "image":
        return [
            topic for topic in found if topic.removesuffix("/compressed") not in {*found} - {topic}
        ]
    if role == "camera_info":
        folder = PurePosixPath(chosen["image"].removesuffix("/compressed")).parent
        return [topic for topic in found if PurePosixPath(topic).parent == folder] or found
    return [topic for topic in found if _RAW.search(topic)] or found
