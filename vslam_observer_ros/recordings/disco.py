"""A Parrot Disco's own MP4, whose metadata track holds all that the observer needs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Calibration, Measurement, Mount
from vslam_observer_ros.parrot import metadata
from vslam_observer_ros.recordings.recording import Arrival, Datum, Recording, merged
from vslam_observer_ros.recordings.video import Video

_OTHER_TRACKS = (
    (b"DEVC", "a GoPro video with GPMF", "gpmf-parser or Gyroflow"),
    (b"\x06\x0e\x2b\x34", "a video with KLV (MISB 0601)", "klvdata"),
)


class Disco(Recording):
    """Stamps are the file's own times, moved to start at the first frame's capture time."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._video = video = Video(path, self.note)
        self._track, time, record = self._find_track()
        captured = (record.microseconds or 0) * 1000
        self._zero = (captured if 0 < captured < 2**30 * SECOND else SECOND) - time
        self.frames, self.datum = video.count, Datum.SEA_LEVEL
        self.contents = [video.description, "Parrot metadata, version 2"]
        self.opening = [Mount(0, "camera", metadata.T_BODY_CAMERA)]
        tags = video.tags
        halves = (tags.get(f"com.parrot.picture.{side}fov", "") for side in "hv")
        try:
            horizontal, vertical = map(
                float, tags.get(metadata.FOV_KEY, ",".join(halves)).split(",")
            )
            self.opening.append(Calibration(0, metadata.pinhole(*video.size, horizontal, vertical)))
        except (ValueError, InputError):
            self.calibration_error = (
                "the file states no usable field of view; set camera.calibration"
            )

    def _find_track(self) -> tuple[int, int, metadata.Record]:
        problem = (
            "it has no Parrot metadata track. Editing or re-encoding removes it, so use the "
            "aircraft's own file; for other video, put its .srt beside it or give a log with "
            "--telemetry"
        )
        for track in self._video.data_tracks:
            for time, data in islice(self._video.samples(track), 100):
                try:
                    return track, time, metadata.parse(data)
                except InputError as error:
                    problem = str(error) if data[:1] == b"P" else _other_metadata(data) or problem
        raise InputError(f"{self.path}: {problem}")

    def _stream(self) -> Iterator[Arrival]:
        frames = (replace(frame, stamp=frame.stamp + self._zero) for frame in self._video.frames())
        return merged(self._navigation(), frames)

    def _navigation(self) -> Iterator[Measurement]:
        for time, data in self._video.samples(self._track):
            try:
                record = metadata.parse(data)
            except InputError as error:
                self.drops[f"metadata: {error}"] += 1
                continue
            if record.geodetic is None:
                self.drops["metadata: position marked invalid"] += 1
            yield from record.measurements(time + self._zero)


def _other_metadata(sample: bytes) -> str | None:
    """What a data track is that is not Parrot's, and what to do about it."""
    for start, kind, tool in _OTHER_TRACKS:
        if sample.startswith(start):
            return (
                f"it is {kind}, whose metadata is not read. Export that to a CSV with {tool}, and "
                "give it with --telemetry, and the lens with --calibration"
            )
    return None
