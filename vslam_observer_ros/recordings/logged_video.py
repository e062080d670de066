"""Any video with a flight log or subtitles beside it."""

import heapq
import math
from bisect import bisect_right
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
from vslam_observer_ros.recordings.recording import Arrival, Choices, Recording
from vslam_observer_ros.recordings.subtitles import Subtitles
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv
from vslam_observer_ros.recordings.video import Clips, Video

LOG_KINDS: dict[str, Callable[[Path], Log]] = {
    ".csv": TelemetryCsv,
    ".tsv": TelemetryCsv,
    ".txt": TelemetryCsv,
    ".ulg": Px4Log,
    ".bin": ArduPilotLog,
    ".srt": Subtitles,
    ".ass": Subtitles,
}
_TYPICAL_FOCAL_LENGTH = 24.0  # mm on 35 mm film, as most camera drones have
_FILM_WIDTH = 34.6  # mm, of a 4:3 sensor with that film's diagonal; video keeps the whole width
_SAME_LENGTH = 3 * SECOND
_CUE_SLACK = SECOND // 100  # cues are timed to the millisecond, or more coarsely
_MARGIN = 10 * SECOND  # stamps are moved up so that all are later than this; zero is no stamp


def subtitles_of(video: Video) -> Path | Video | None:
    """The subtitle file of the same name, in any letter case; or else the video, if it has some."""
    names = [f"{video.path.stem}{suffix}".lower() for suffix in (".srt", ".ass")]
    beside = [path for path in video.path.parent.iterdir() if path.name.lower() in names]
    return max(beside, default=video if video.subtitle_tracks else None)  # type: ignore[type-var]


def _log_of(clips: Clips, log: Path | None) -> Log:
    if log and log.suffix.lower() not in LOG_KINDS:
        raise InputError(f"{log} is not a .csv, a .srt, a PX4 .ulg or an ArduPilot .bin")
    if log:
        return LOG_KINDS[log.suffix.lower()](log)
    sources = []
    for video in clips.videos:
        if (source := subtitles_of(video)) is None:
            raise InputError(f"{video.path} has no subtitles; give a flight log with --telemetry")
        sources.append(source)
    return Subtitles(*sources, starts=clips.starts)


class LoggedVideo(Recording):
    """Stamps are the log's. The video's start in it is given, or found."""

    def __init__(self, path: Path, parameters: Parameters, choices: Choices) -> None:
        super().__init__(path)
        self._video, self._clocks = Clips([path, *choices.more], self.note), Clocks(parameters)
        self._log = _log_of(self._video, choices.telemetry)
        log, video_start = choices.telemetry or path, choices.video_start
        self.frames, self.datum = self._video.count, self._log.datum
        self.contents = [
            *(video.description for video in self._video.videos),
            self._log.description,
        ]
        self._zooms, self._camera = self._log.zooms(), None
        turning = next((m.stamp for m in self._log if isinstance(m, Imu | Odometry)), None)
        first = next((item.stamp for item in self._log), None) if turning is None else turning
        if first is None:
            raise InputError(f"{log} holds no gyro, attitude or position")
        if not parameters.camera.calibration:
            if turning is not None:
                raise InputError(f"{path}: a video has no calibration; give one with --calibration")
            self._camera = self._guess_calibration(parameters)
        elif any(stamp > 0 for stamp, _ in self._zooms):
            raise InputError(
                f"{path} is zoomed in flight, which no one calibration fits; give none, and the "
                "lens will follow the subtitles"
            )
        if self._log.in_video_time:
            self._zero = round((video_start or 0.0) * SECOND)
        elif video_start is not None:
            self._zero = first + round(video_start * SECOND)
        else:
            self._zero = self._find_start(log, first, turning is not None, parameters)
        self.shift = _MARGIN - self._zero if self._zero < 2 * SECOND else 0

    def _guess_calibration(self, parameters: Parameters) -> Camera:
        full = self._video.videos[0].size[0]
        if not parameters.camera.mask:
            for video in self._video.videos:
                video.limit(parameters.tracker.max_pixels)
        width, height = self._video.videos[0].size
        stated, self.shrink = self._log.focal_length, full / width
        focal = (stated or _TYPICAL_FOCAL_LENGTH) / _FILM_WIDTH * max(width, height)
        camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)
        self.opening.append(Calibration(0, self._zoomed(camera, 0)))
        source = (
            f"the stated {stated:g} mm" if stated else f"a typical {_TYPICAL_FOCAL_LENGTH:g} mm"
        )
        self.note(f"there is no calibration, so the lens starts from {source} and is refined")
        return camera

    def _zoomed(self, camera: Camera, stamp: int) -> Camera:
        passed = bisect_right(self._zooms, (stamp + _CUE_SLACK, math.inf))
        zoom = self._zooms[passed - 1][1] if passed else 1.0
        return replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy)

    def _frames(self) -> Iterator[Measurement]:
        """With a calibration before each frame that has another zoom."""
        last = self._camera and self._zoomed(self._camera, 0)
        for frame in self._video.frames():
            stamp = frame.stamp + self._zero
            if (
                self._camera
                and self._zooms
                and (camera := self._zoomed(self._camera, stamp)) != last
            ):
                yield Calibration(stamp, last := camera)
            yield replace(frame, stamp=stamp)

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
        streams = [self._on_clock(offset, begins) for offset in self._clocks.offsets]
        for item in heapq.merge(*streams, self._frames(), key=time):
            yield time(item) + self.shift, replace(item, stamp=item.stamp + self.shift)
        for note in self._log.notes:
            self.note(note)

    def _on_clock(self, offset: int, begins: int) -> Iterator[Measurement]:
        """The log's measurements that have one declared offset, which are in order."""
        for item in self._log:
            if self._clocks.time(item) - item.stamp == offset and item.stamp + offset >= begins:
                yield item
