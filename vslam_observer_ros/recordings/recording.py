"""What every reader offers."""

import heapq
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import islice
from pathlib import Path

from vslam_observer_ros.measurements import Calibration, Measurement, Mount
from vslam_observer_ros.timing.clocks import Clocks
from vslam_observer_ros.trajectories.trajectory import Trajectory

Arrival = tuple[int, Measurement]


class Datum(Enum):
    """What a recording's altitudes are measured from. Results keep it, as no geoid is at hand."""

    ELLIPSOID = "the WGS 84 ellipsoid"
    SEA_LEVEL = "sea level"
    TAKE_OFF = "the take-off point"
    UNKNOWN = "an unknown level"


@dataclass(frozen=True)
class Choices:
    """What the user says where a recording leaves a choice. Empty means work it out."""

    image: str = ""
    camera_info: str = ""
    imu: str = ""
    accel: str = ""
    fix: str = ""
    velocity: str = ""
    baro: str = ""
    odometry: str = ""
    telemetry: Path | None = None
    video_start: float | None = None
    more: Sequence[Path] = ()  # the later files of a video that the camera split


class Recording(ABC):
    """A recording that can be streamed any number of times."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.frames: int | None = None
        self.opening: list[Calibration | Mount] = []  # what holds from the start
        self.contents: list[str] = []  # a line for each topic or stream
        self.notes: list[str] = []  # what the user should know of how it was read
        self.drops: Counter[str] = Counter()
        self.calibration_error = ""  # why its own calibration cannot be used
        self.image_topic = ""
        self.datum = Datum.ELLIPSOID
        self.shrink = 1.0  # times by which its frames are smaller than those of its file
        self.shift = 0  # added to its stamps to make them positive, and taken from the results'
        self.has_body = True  # false if a sensor's own frame has to stand for the body's
        self.reference: Trajectory | None = None  # its own truth, in any frame

    @abstractmethod
    def _stream(self) -> Iterator[Arrival]:
        """The measurements after the opening, each with the time at which it arrived."""

    def arrivals(self) -> Iterator[Arrival]:
        """Each measurement with the time at which it arrived. The opening comes first."""
        stream = self._stream()
        for first in islice(stream, 1):
            yield from ((first[0], item) for item in self.opening)
            yield first
        yield from stream

    def measurements(self) -> Iterator[Measurement]:
        """Each measurement in order of arrival."""
        self.drops.clear()
        return (measurement for _, measurement in self.arrivals())

    def start(self, clocks: Clocks) -> int:
        """When the first measurement was taken, on the common clock; zero if there is none."""
        sensed = (m for _, m in self._stream() if not isinstance(m, Mount))
        return next((clocks.time(m) for m in sensed if m.stamp > 0), 0)

    def note(self, text: str) -> None:
        """Adds a note, once."""
        if text not in self.notes:
            self.notes.append(text)


def merged(*streams: Iterable[Measurement]) -> Iterator[Arrival]:
    """Streams that are each in order, as if every measurement arrived at its own stamp."""
    return ((item.stamp, item) for item in heapq.merge(*streams, key=lambda item: item.stamp))
