"""A Parrot Disco's own MP4, whose metadata track holds all that the observer needs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Calibration, Measurement, Mount
from vslam_observer_ros.recordings.parrot import metadata
from vslam_observer_ros.recordings.recording import Arrival, Datum, Recording, merged
from vslam_observer_ros.recordings.video import Video


def parrot_track(video: Video) -> int | None:
    """Returns the index of the track of Parrot's records, which start with P and a version."""
    return video.data_track(b"P")


class Disco(Recording):
    """Stamps are the file's own times, moved to start at the first frame's capture time."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._video = video = Video(path, self.note)
        if (track := parrot_track(video)) is None:
            raise InputError(f"{path} has no Parrot metadata track; use the aircraft's own file")
        self._track = track
        time, record = self._first_record()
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

    def _first_record(self) -> tuple[int, metadata.Record]:
        problem = "its Parrot metadata is damaged"
        for time, data in islice(self._video.samples(self._track), 100):
            try:
                return time, metadata.parse(data)
            except InputError as error:
                problem = str(error) if data[:1] == b"P" else problem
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
