"""Any video with a flight log or subtitles beside it."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from vslam_observer_ros.clocks import Clocks
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import SECOND, Calibration, Imu, Measurement, Odometry
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.autopilot_logs import ArduPilotLog, Px4Log
from vslam_observer_ros.recordings.line_up import line_up
from vslam_observer_ros.recordings.log import Log
from vslam_observer_ros.recordings.recording import Arrival, Recording
from vslam_observer_ros.recordings.subtitles import Subtitles
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv
from vslam_observer_ros.recordings.video import Video

LOG_KINDS: dict[str, Callable[[Path], Log]] = {
    ".csv": TelemetryCsv,
    ".tsv": TelemetryCsv,
    ".txt": TelemetryCsv,
    ".ulg": Px4Log,
    ".bin": ArduPilotLog,
    ".srt": Subtitles,
}
_TYPICAL_FOCAL_LENGTH = 24.0  # mm on 35 mm film, as most camera drones have
_FILM_WIDTH = 34.6  # mm, of a 4:3 sensor with that film's diagonal; video keeps the whole width
_SAME_LENGTH = 3 * SECOND
_MARGIN = 10 * SECOND  # stamps are moved up so that all are later than this; zero is no stamp


def subtitles_of(video: Path) -> Path | None:
    """The subtitle file of the same name, in any letter case."""
    name = f"{video.stem}.srt".lower()
    return min((path for path in video.parent.iterdir() if path.name.lower() == name), default=None)


class LoggedVideo(Recording):
    """Stamps are the log's. The video's start in it is given, or found."""

    def __init__(
        self, path: Path, log: Path, parameters: Parameters, video_start: float | None
    ) -> None:
        super().__init__(path)
        if log.suffix.lower() not in LOG_KINDS:
            raise InputError(f"{log} is not a .csv, a .srt, a PX4 .ulg or an ArduPilot .bin")
        self._log, self._clocks = LOG_KINDS[log.suffix.lower()](log), Clocks(parameters)
        self._video = Video(path, self.note)
        self.frames = self._video.count
        self.contents = [self._video.description, self._log.description]
        turning = next((m.stamp for m in self._log if isinstance(m, Imu | Odometry)), None)
        first = next((item.stamp for item in self._log), None) if turning is None else turning
        if first is None:
            raise InputError(f"{log} holds no gyro, attitude or position")
        if not parameters.camera.calibration:
            if turning is not None:
                raise InputError(f"{path}: a video has no calibration; give one with --calibration")
            self._guess_calibration(parameters)
        if self._log.in_video_time:
            self._zero = round((video_start or 0.0) * SECOND)
        elif video_start is not None:
            self._zero = first + round(video_start * SECOND)
        else:
            self._zero = self._find_start(log, first, turning is not None, parameters)
        self.shift = _MARGIN - self._zero if self._zero < 2 * SECOND else 0

    def _guess_calibration(self, parameters: Parameters) -> None:
        if not parameters.camera.mask:
            self._video.limit(parameters.tracker.max_pixels)
        width, height = self._video.size
        stated = self._log.focal_length
        focal = (stated or _TYPICAL_FOCAL_LENGTH) / _FILM_WIDTH * max(width, height)
        camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)
        self.opening.append(Calibration(0, camera))
        source = (
            f"the stated {stated:g} mm" if stated else f"a typical {_TYPICAL_FOCAL_LENGTH:g} mm"
        )
        self.note(f"there is no calibration, so the lens starts from {source} and is refined")

    def _find_start(self, log: Path, first: int, turning: bool, parameters: Parameters) -> int:
        if turning:
            zero = line_up(self._video.frames(), self._log, parameters)
            how = "by flow against gyro"
            zero -= self._clocks.camera  # or the declared offset would count twice
        else:
            clips = self._log.filming() or [(first, max(item.stamp for item in self._log))]
            fitting = [a for a, b in clips if abs(b - a - self._video.duration) < _SAME_LENGTH]
            if len(fitting) != 1:
                raise InputError(
                    f"cannot tell where the video's {self._video.duration / SECOND:.0f} s lie in "
                    f"{log}; give the time of the first frame with --video-start"
                )
            zero, how = fitting[0], "by its length"
        self.note(f"{how}, the video starts {(zero - first) / SECOND:.3f} s into the log")
        return zero

    def _stream(self) -> Iterator[Arrival]:
        time, begins = self._clocks.time, self._zero + self._clocks.camera - SECOND
        frames = (replace(frame, stamp=frame.stamp + self._zero) for frame in self._video.frames())
        streams = [self._on_clock(offset, begins) for offset in self._clocks.offsets]
        for item in heapq.merge(*streams, frames, key=time):
            yield time(item) + self.shift, replace(item, stamp=item.stamp + self.shift)

    def _on_clock(self, offset: int, begins: int) -> Iterator[Measurement]:
        """The log's measurements that have one declared offset, which are in order."""
        for item in self._log:
            if self._clocks.time(item) - item.stamp == offset and item.stamp + offset >= begins:
                yield item
