"""Any video with a flight log, subtitles or the camera's own telemetry."""

import heapq
import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Fix,
    Frame,
    Imu,
    Measurement,
    Mount,
    Odometry,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings import line_up, pauses
from vslam_observer_ros.recordings.autopilot_logs import ArduPilotLog, Px4Log
from vslam_observer_ros.recordings.camera_logs import GyroLog, own_log
from vslam_observer_ros.recordings.cues import CUE_SLACK
from vslam_observer_ros.recordings.gopro import GoProLog, gpmf_track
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
    ".gcsv": GyroLog,
    ".srt": Subtitles,
    ".ass": Subtitles,
}
_TYPICAL_FOCAL_LENGTH = 24.0  # mm on 35 mm film, as most camera drones have
_FILM_WIDTH = 34.6  # mm, of a 4:3 sensor with that film's diagonal; video keeps the whole width
_SAME_LENGTH, _SAME_CUES = 3 * SECOND, 3 * SECOND // 2  # a cue may last a second
_BY_TRAVEL = "going by the motion in the images and in GPS"
_BY_TURNS = "going by the turns in the images and in the gyro"
_BY_LENGTH = (
    "the flight is too steady or too short to line the video up with its log. The two are equally "
    "long, so unless --video-start says otherwise"
)
_MARGIN = 10 * SECOND  # stamps are moved up so that all are later than this; zero is no stamp


def subtitles_of(video: Video) -> Path | Video | None:
    """The subtitle file of the same name, in any letter case; or else the video, if it has some."""
    names = [f"{video.path.stem}{suffix}".lower() for suffix in (".srt", ".ass")]
    beside = [path for path in video.path.parent.iterdir() if path.name.lower() in names]
    return max(beside, default=video if video.subtitle_tracks else None)  # type: ignore[type-var]


def _log_of(clips: Clips, log: Path | None, columns: str) -> Log:
    if log and log.suffix.lower() not in LOG_KINDS:
        raise InputError(
            f"{log} is not a .csv, a .srt, a PX4 .ulg, an ArduPilot .bin or a Gyroflow .gcsv"
        )
    if log:
        kind = LOG_KINDS[log.suffix.lower()]
        return TelemetryCsv(log, columns) if kind is TelemetryCsv else kind(log)
    first, *later = clips.videos
    if subtitles_of(first) is None:
        if gpmf_track(first) is not None:
            return GoProLog(clips)
        if not later:
            return own_log(first)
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
        self._log = _log_of(self._video, choices.telemetry, parameters.telemetry.columns)
        log, video_start = choices.telemetry or path, choices.video_start
        self.frames, self.datum = self._video.count, self._log.datum
        self.contents = [
            *(video.description for video in self._video.videos),
            self._log.description,
        ]
        self._pauses = self._find_pauses()
        self._zooms, self._camera = self._log.zooms(), None
        turning = next((m.stamp for m in self._log if isinstance(m, Imu | Odometry)), None)
        first = next((item.stamp for item in self._log), None) if turning is None else turning
        if first is None:
            raise InputError(f"{log} holds no gyro, attitude or position")
        if not parameters.camera.calibration:
            if turning is not None or self._log.needs_calibration:
                raise InputError(
                    f"the lens of {path} is not known. Run `vslam-observer calibrate` on this "
                    "recording and give its rig.yaml with --params, or give a calibration with "
                    "--calibration"
                )
            self._camera = self._guess_calibration(parameters)
        elif any(stamp > 0 for stamp, _ in self._zooms):
            raise InputError(
                f"{path} is zoomed in flight, which no one calibration fits; give none, and the "
                "lens will follow the subtitles"
            )
        self._parameters, self._first = parameters, 0 if self._log.in_video_time else first
        self.has_body = self._log.has_body
        if self._log.mount is not None:
            self.opening.append(Mount(0, "camera", self._log.mount))
        if video_start is not None or self._log.is_lined_up:
            self._timing = Timing(self._first + round((video_start or 0.0) * SECOND))
        else:
            self._timing = self._by_fixes(log) if turning is None else self._by_turns()
        self.notes += self._log.notes
        zero = self._timing.zero
        self.shift = _MARGIN - zero if zero < 2 * SECOND else 0

    def _find_pauses(self) -> pauses.Pauses:
        clips, log = self._video, self._log
        beside = [source for video in clips.videos if (source := subtitles_of(video))]
        if isinstance(log, Subtitles):
            found = log.pauses
            if found.pauses and abs(self._end() - clips.duration - found.total) > _SAME_CUES:
                raise InputError(
                    f"the subtitles of {self.path} show a pause in the recording, but the video is "
                    "not as long as they are, so the pause cannot be placed in it; give the files "
                    "as the camera wrote them"
                )
        elif len(beside) == len(clips.videos):
            found = pauses.by_dates(beside, clips.starts)
        else:
            lengths = [video.duration for video in clips.videos]
            found = pauses.by_spans(log.filming(), lengths, _SAME_LENGTH)
            if len(lengths) > 1 and not found.pauses:
                self.note(
                    "no subtitles date the files, so each is taken to follow the last at once"
                )
        if found.pauses:
            self.note(
                f"the recording was stopped for {found.total / SECOND:.1f} s in all, "
                f"first at {found.pauses[0][0] / SECOND:.1f} s of the video"
            )
        return found

    def _video_frames(self) -> Iterator[Frame]:
        """Timed from the first frame, with the pauses put back."""
        for frame in self._video.frames():
            yield replace(frame, stamp=self._pauses.stamp(frame.stamp))

    def _guess_calibration(self, parameters: Parameters) -> Camera:
        full = self._video.videos[0].size[0]
        if not parameters.camera.mask:
            for video in self._video.videos:
                video.limit(parameters.tracker.max_pixels)
        width, height = self._video.videos[0].size
        stated, self.shrink = self._log.focal_length, full / width
        focal = (stated or _TYPICAL_FOCAL_LENGTH) / _FILM_WIDTH * max(width, height)
        source = (
            f"the stated {stated:g} mm" if stated else f"a typical {_TYPICAL_FOCAL_LENGTH:g} mm"
        )
        if view := self._log.diagonal_view:
            reach = view / 2 if self._log.is_fisheye else math.tan(view / 2)
            focal = math.hypot(width, height) / 2 / reach
            source = f"the stated {math.degrees(view):.0f}° field of view"
        camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)
        if self._log.is_fisheye:
            camera = replace(camera, model="equidistant")
        self.opening.append(Calibration(0, self._zoomed(camera, 0)))
        self.note(f"there is no calibration, so the lens starts from {source} and is refined")
        return camera

    def _zoomed(self, camera: Camera, stamp: int) -> Camera:
        passed = bisect_right(self._zooms, (stamp + CUE_SLACK, math.inf))
        zoom = self._zooms[passed - 1][1] if passed else 1.0
        return replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy)

    def _frames(self) -> Iterator[Measurement]:
        """With a calibration before each frame that has another zoom."""
        last = self._camera and self._zoomed(self._camera, 0)
        for frame in self._video_frames():
            stamp = self._timing.stamp(frame.stamp)
            if (
                self._camera
                and self._zooms
                and (camera := self._zoomed(self._camera, stamp)) != last
            ):
                yield Calibration(stamp, last := camera)
            yield replace(frame, stamp=stamp)

    def _opening(self) -> Iterator[Bearings]:
        tracker = Tracker(self._parameters)
        if self._camera:
            tracker.calibrate(self._camera)
        return line_up.opening(self._video_frames(), tracker)

    def _by_turns(self) -> Timing:
        timing = line_up.by_turns([*self._opening()], self._log)
        if self._log.in_video_time and not (timing and timing.is_near(Timing(0))):
            return Timing(0)  # a camera's own IMU starts within a few frames of its video
        if timing is None:
            raise InputError(
                "cannot line up the video with the log: they must be of one flight, with some "
                f"turning in the video's first {line_up.LINE_UP_SECONDS} s. Give the time of the "
                "first frame with --video-start"
            )
        # Or the declared offset would count twice.
        return self._told(_BY_TURNS, timing.zero - self._clocks.camera, timing.stretch)

    def _by_fixes(self, log: Path) -> Timing:
        """Lines the video up by its flow. If that fails, a log of its length starts with it."""
        duration, has_cues = self._video.duration + self._pauses.total, self._log.in_video_time
        clips = self._log.filming() or [(self._first, self._end())]
        slack = _SAME_CUES if has_cues else _SAME_LENGTH
        pauses_among = min(len(self._pauses.pauses), len(clips) - 1)
        joined = zip(clips, clips[pauses_among:], strict=False)
        fitting = [(a, b) for (a, _), (_, b) in joined if abs(b - a - duration) < slack]
        fits = len(fitting) == 1
        start, end = fitting[0] if fits else (clips[0][0], clips[-1][1])
        length = end - start
        expected = Timing(start if fits and not has_cues else self._first)
        stretches = [*line_up.STRETCHES, 1.0 if fits else length / max(duration, 1)]
        if abs(length - duration) < line_up.RECEIVER_DELAY:  # so the frame rate is as stated
            stretches = [1.0]
        fixes = [m for m in self._log if isinstance(m, Fix)]
        if fits:  # elsewhere in a long log, a like manoeuvre is the only thing to be found
            fixes = [m for m in fixes if start - duration < m.stamp < end + duration]
        timing = line_up.by_travel(self._opening(), fixes, expected, stretches, self._parameters)
        if timing and not timing.is_near(expected):
            return self._told(_BY_TRAVEL, timing.zero - self._clocks.camera, timing.stretch)
        if fits and has_cues:
            return expected
        if timing:
            return self._told(_BY_TRAVEL, expected.zero, 1.0 if fits else timing.stretch)
        if fits:
            return self._told(_BY_LENGTH, start)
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
        last = deque((stamp for stamp, _ in groupby(item.stamp for item in self._log)), maxlen=3)
        return last[-1] + min((b - a for a, b in pairwise(last)), default=0)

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

    def _on_clock(self, offset: int, begins: int) -> Iterator[Measurement]:
        """The log's measurements that have one declared offset, which are in order."""
        for item in self._log:
            if self._clocks.time(item) - item.stamp == offset and item.stamp + offset >= begins:
                yield item
