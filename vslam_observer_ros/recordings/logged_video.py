"""Any video with a flight log or subtitles beside it."""

import heapq
import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Fix,
    Imu,
    Measurement,
    Odometry,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings import line_up
from vslam_observer_ros.recordings.autopilot_logs import ArduPilotLog, Px4Log
from vslam_observer_ros.recordings.line_up import Timing
from vslam_observer_ros.recordings.log import Log
from vslam_observer_ros.recordings.recording import Arrival, Choices, Recording
from vslam_observer_ros.recordings.subtitles import Subtitles
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv
from vslam_observer_ros.recordings.video import Clips, Video
from vslam_observer_ros.timing.clocks import Clocks
from vslam_observer_ros.tracker.tracker import Tracker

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
_SAME_LENGTH, _SAME_CUES = 3 * SECOND, 3 * SECOND // 2  # a cue may last a second
_RECEIVER_DELAY = SECOND * 4 // 10  # by which fixes may trail the frames that they were logged with
_BY_TRAVEL = "by flow against GPS"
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
        self._parameters, self._first = parameters, 0 if self._log.in_video_time else first
        if video_start is not None:
            self._timing = Timing(self._first + round(video_start * SECOND))
        else:
            self._timing = self._by_fixes(log) if turning is None else self._by_turns()
        zero = self._timing.zero
        self.shift = _MARGIN - zero if zero < 2 * SECOND else 0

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
            stamp = self._timing.stamp(frame.stamp)
            if (
                self._camera
                and self._zooms
                and (camera := self._zoomed(self._camera, stamp)) != last
            ):
                yield Calibration(stamp, last := camera)
            yield replace(frame, stamp=stamp)

    def _opening(self) -> list[Bearings]:
        tracker = Tracker(self._parameters)
        if self._camera:
            tracker.calibrate(self._camera)
        return line_up.opening(self._video.frames(), tracker)

    def _by_turns(self) -> Timing:
        if (timing := line_up.by_turns(self._opening(), self._log)) is None:
            raise InputError(
                "cannot line up the video with the log: they must be of one flight, with some "
                f"turning in the video's first {line_up.LINE_UP_SECONDS} s. Give the time of the "
                "first frame with --video-start"
            )
        # Or the declared offset would count twice.
        return self._told("by flow against gyro", timing.zero - self._clocks.camera, timing.stretch)

    def _by_fixes(self, log: Path) -> Timing:
        """A log of positions starts with the video if it is just as long. If not, the flow tells.

        Where it cannot, a log that is about as long is taken to start with the video too.
        """
        duration, has_cues = self._video.duration, self._log.in_video_time
        clips = self._log.filming() or [(self._first, self._end())]
        slack = _SAME_CUES if has_cues else _SAME_LENGTH
        fitting = [(a, b) for a, b in clips if abs(b - a - duration) < slack]
        fits = len(fitting) == 1
        start, end = fitting[0] if fits else (clips[0][0], clips[-1][1])
        length, timing = end - start, None
        expected = start if fits and not has_cues else self._first
        if not fits or abs(length - duration) > _RECEIVER_DELAY:
            fixes = [m for m in self._log if isinstance(m, Fix)]
            filling = 1.0 if fits else length / max(duration, 1)
            timing = line_up.by_travel(self._opening(), fixes, filling, self._parameters)
        if timing and abs(timing.zero - expected) >= _RECEIVER_DELAY:
            return self._told(_BY_TRAVEL, timing.zero - self._clocks.camera, timing.stretch)
        if fits:
            return Timing(0) if has_cues else self._told("by its length", start)
        if timing:
            return self._told(_BY_TRAVEL, expected, timing.stretch)
        remedy = "give the time of the first frame with --video-start"
        if not has_cues:
            raise InputError(
                f"cannot tell where the video's {duration / SECOND:.0f} s lie in {log}; {remedy}"
            )
        self.note(
            f"the video lasts {duration / SECOND:.0f} s and its subtitles {length / SECOND:.0f} s, "
            "and the flight is too steady or too short to show why. They are taken to start "
            f"together; if the video was trimmed, {remedy}"
        )
        return Timing(0)

    def _end(self) -> int:
        """Where the log's next row would be. A camera writes as many cues as frames."""
        last = deque((stamp for stamp, _ in groupby(item.stamp for item in self._log)), maxlen=2)
        return 2 * last[-1] - last[0]

    def _told(self, how: str, zero: int, stretch: float = 1.0) -> Timing:
        self.note(f"{how}, the video starts {(zero - self._first) / SECOND:.3f} s into the log")
        if stretch != 1.0:
            self.note(f"the file's frame rate is {stretch:.3f} times the true one, which is used")
        return Timing(zero, stretch)

    def _stream(self) -> Iterator[Arrival]:
        time, begins = self._clocks.time, self._timing.zero + self._clocks.camera - SECOND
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
