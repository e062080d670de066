"""What every flight log offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.measurements import Measurement, Mount


class Log(ABC):
    """Measurements on the log's own clock, which can be read any number of times."""

    description = ""
    in_video_time = False  # whether its clock is the video's
    focal_length: float | None = None  # as on 35 mm film

    @abstractmethod
    def __iter__(self) -> Iterator[Measurement]:
        """The measurements in order of time."""

    def filming(self) -> list[tuple[int, int]]:
        """The stamps between which it says that the camera was recording."""
        return []


def gimbal_mount(stamp: int, pitch: float) -> Mount:
    """A camera on a level gimbal. Its pitch is as pilots have it: in radians, and negative down."""
    mount = se3.from_mount((0.0, 0.0, 0.0, 0.0, -math.degrees(pitch), 0.0))
    return Mount(stamp, "camera", mount, moving=True)
