"""Which of a bag's topics to use: by type, then by what they hold, then by the user's word."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import PurePosixPath
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages import decode
from vslam_observer_ros.messages.streams import Receiver
from vslam_observer_ros.parameters.definition import TopicParameters
from vslam_observer_ros.recordings.recording import Choices

_TYPES = {
    "image": ("Image", "CompressedImage", "FFMPEGPacket", "CompressedVideo"),
    "camera_info": ("CameraInfo",),
    "imu": ("Imu", "SensorCombined"),
    "accel": ("Imu",),
    "fix": ("NavSatFix", "SensorGps"),
    "velocity": ("TwistStamped", "TwistWithCovarianceStamped"),
    "baro": ("FluidPressure",),
    "odometry": ("Odometry",),
}
ROLES = tuple(_TYPES)
_NOT_SENSORS = re.compile(r"(^|/)vslam/|cmd|setpoint|/odometry/out$|compressedDepth$")
_TRANSPORT = re.compile(r"/(compressed|ffmpeg)$")
# Of MAVROS's near twins, the ones that hold what the sensors measured.
_RAW = re.compile(r"imu/data_raw$|raw/fix$|raw/gps_vel$|static_pressure$")
_USUAL_RATE = 25  # Hz; an IMU that is slower gives way to one that is not
_SAMPLES = {"imu": 50, "fix": 3000}  # messages that are looked at

Peek = Callable[[str], Iterable[Any]]  # a topic's messages


def choose(
    types: dict[str, str], asked: Choices, configured: TopicParameters, peek: Peek
) -> Choices:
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
            named = [t for t in found if _TRANSPORT.sub("", t).lstrip("/") == name.lstrip("/")]
            if not named or name == getattr(TopicParameters(), role):
                named = [topic for topic in found if not _NOT_SENSORS.search(topic)]
            found = _by_name(role, _by_content(role, named, chosen, peek), chosen)
        if len(found) > 1 and role != "baro":  # one barometer is as good as another
            raise InputError(
                f"several {kinds[0]} topics ({', '.join(found)}); choose one with {flag}"
            )
        chosen[role] = found[0] if found else ""
    return replace(asked, **chosen)  # type: ignore[arg-type]


def _by_content(role: str, found: list[str], chosen: dict[str, str], peek: Peek) -> list[str]:
    def having(test: Callable[[Any], Any], topics: list[str]) -> list[str]:
        def passes(message: Any) -> bool:
            with suppress(InputError):
                return bool(test(message))
            return False

        return [t for t in topics if any(map(passes, islice(peek(t), _SAMPLES.get(role, 50))))]

    def accelerates(message: Any) -> bool:
        return decode.imu(message).accel is not None

    if role == "accel":
        lacking = chosen["imu"] and not having(accelerates, [chosen["imu"]])
        return having(accelerates, found) if lacking else []
    if role == "baro":
        return having(decode.pressure, found)
    if len(found) < 2:
        return found
    if role == "imu":
        turning = having(lambda message: decode.imu(message).gyro.any(), found) or found
        turning = [topic for topic in turning if _is_quick(peek(topic))] or turning
        return having(accelerates, turning) or turning
    if role == "image":
        return (
            having(lambda m: getattr(m, "encoding", "") not in ("16UC1", "32FC1"), found) or found
        )
    return (having(lambda m: Receiver().fix(m), found) or found) if role == "fix" else found


def _is_quick(messages: Iterable[Any]) -> bool:
    stamps = [decode.imu(message).stamp for message in islice(messages, _SAMPLES["imu"])]
    return len(stamps) > 1 and (stamps[-1] - stamps[0]) * _USUAL_RATE < SECOND * (len(stamps) - 1)


def _by_name(role: str, found: list[str], chosen: dict[str, str]) -> list[str]:
    if (role == "velocity" and not chosen["fix"]) or (role == "odometry" and chosen["imu"]):
        return []
    if role == "image":  # of one camera's transports, the plainest
        return [
            t
            for t in found
            if t == min(o for o in found if _TRANSPORT.sub("", o) == _TRANSPORT.sub("", t))
        ]
    beside = {"camera_info": "image", "velocity": "fix"}.get(role)
    if beside:
        folder = PurePosixPath(_TRANSPORT.sub("", chosen[beside])).parent
        found = [topic for topic in found if PurePosixPath(topic).parent == folder] or found
    return [topic for topic in found if _RAW.search(topic)] or found
