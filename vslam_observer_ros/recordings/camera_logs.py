"""Telemetry that a camera records itself, read by Gyroflow's telemetry-parser."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Imu, Measurement
from vslam_observer_ros.recordings.log import Log
from vslam_observer_ros.recordings.video import Video

_KLV = b"\x06\x0e\x2b\x34"


def parse(path: Path, view: Literal["telemetry", "normalized_imu"]) -> tuple[str, list[Any]]:
    """Returns the camera's name and one of the library's views of a file. Both may be empty."""
    try:
        from telemetry_parser import Parser
    except ImportError:
        raise InputError(
            f"reading the telemetry in {path} needs `pip install telemetry-parser`, which is built "
            "for Python 3.12 and older; or give a log with --telemetry"
        ) from None
    try:
        parser = Parser(str(path))
        return parser.model or parser.camera, getattr(parser, view)()
    except (OSError, ValueError):  # a format that it does not know, or a file with no telemetry
        return "", []
    except KeyboardInterrupt:
        raise
    except BaseException:  # a panic in Rust is no Exception
        raise InputError(
            f"the telemetry in {path} is damaged; copy the file from the camera again, or give a "
            "log with --telemetry"
        ) from None


class GyroLog(Log):
    """The IMU of a Gyroflow log, or of any camera but a GoPro, in the axes that Gyroflow uses."""

    has_body = False

    def __init__(self, path: Path, otherwise: str = "it is not a Gyroflow log with a gyro") -> None:
        """``otherwise`` says what the file is if it holds no gyro."""
        camera, samples = parse(path, "normalized_imu")
        if not (samples := [sample for sample in samples if sample["gyro"]]):
            raise InputError(f"{path}: {otherwise}")
        self._stamps = [round(s["timestamp_ms"] * SECOND / 1000) for s in samples]
        self._gyro = np.radians([s["gyro"] for s in samples])
        self._accel = np.array([s["accl"] or (np.nan,) * 3 for s in samples])
        sensors = "gyro, accel" if np.isfinite(self._accel).any() else "gyro"
        self.description = f"{path.name} ({sensors}; {camera})"

    def __iter__(self) -> Iterator[Measurement]:
        for stamp, gyro, accel in zip(self._stamps, self._gyro, self._accel, strict=True):
            yield Imu(stamp, gyro, accel if np.isfinite(accel).all() else None)


def own_log(video: Video) -> Log:
    """Returns the IMU that a camera has put into its video, or says truly what the video holds."""
    export = "Export that to a CSV with {}, and give the CSV with --telemetry"
    if any(name.startswith("DJI") and "meta" in name for name in video.handlers):
        found = "its telemetry is in DJI's own track, djmd, whose positions are not read. "
        found += export.format("`exiftool -ee`") + ", or put the flight's .SRT beside the video"
    elif video.data_track(_KLV) is not None:
        found = f"its telemetry is KLV (MISB 0601), which is not read. {export.format('klvdata')}"
    elif (
        "parrot" in " ".join([*video.tags.values(), *video.handlers]).lower() and video.data_tracks
    ):
        found = "its telemetry is in a later format of Parrot's than the Disco's, and is not read. "
        found += export.format("Parrot's vmeta-extract")
    else:
        found = (
            "the video holds no telemetry that can be read, and has no subtitles beside it. "
            "Editing or re-encoding removes telemetry, so use the camera's own file, put its .srt "
            "beside it, or give a log with --telemetry"
        )
    log = GyroLog(video.path, found)
    log.in_video_time = True
    return log
