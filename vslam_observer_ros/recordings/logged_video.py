"""Any video with a flight log beside it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from vslam_observer_ros.checks.alignment import line_up
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Imu, Odometry
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.autopilot_logs import ArduPilotLog, Px4Log
from vslam_observer_ros.recordings.recording import Arrival, Recording, merged
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv
from vslam_observer_ros.recordings.video import Video

LOG_KINDS: dict[str, type[TelemetryCsv | Px4Log | ArduPilotLog]] = {
    ".csv": TelemetryCsv,
    ".tsv": TelemetryCsv,
    ".txt": TelemetryCsv,
    ".ulg": Px4Log,
    ".bin": ArduPilotLog,
}


class LoggedVideo(Recording):
    """Stamps are the log's. The video's start in it is given, or found by flow against gyro."""

    def __init__(
        self, path: Path, log: Path, parameters: Parameters, video_start: float | None
    ) -> None:
        super().__init__(path)
        if log.suffix.lower() not in LOG_KINDS:
            raise InputError(f"{log} is not a .csv, a PX4 .ulg or an ArduPilot .bin")
        self._log = LOG_KINDS[log.suffix.lower()](log)
        self._video = Video(path, self.note)
        self.frames = self._video.count
        self.contents = [self._video.description, self._log.description]
        if not parameters.camera.calibration:
            raise InputError(f"{path}: a video has no calibration; give one with --calibration")
        first = next((item.stamp for item in self._log if isinstance(item, Imu | Odometry)), None)
        if first is None:
            raise InputError(f"{log} holds no gyro or attitude samples")
        if video_start is None:
            self._zero = line_up(self._video.frames(), self._log, parameters)
            self.note(
                "by flow against gyro, the video starts "
                f"{(self._zero - first) / SECOND:.3f} s into the log"
            )
        else:
            self._zero = first + round(video_start * SECOND)

    def _stream(self) -> Iterator[Arrival]:
        frames = (replace(frame, stamp=frame.stamp + self._zero) for frame in self._video.frames())
        during = (item for item in self._log if item.stamp >= self._zero - SECOND)
        return merged(during, frames)
