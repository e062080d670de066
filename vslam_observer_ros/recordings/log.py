"""What every flight log offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Measurement, Mount
from vslam_observer_ros.recordings.recording import Datum


class Log(ABC):
    """Measurements on the log's own clock, which can be read any number of times."""

    description = ""
    in_video_time = False  # whether its clock is the video's
    is_lined_up = False  # whether the camera itself has timed it against the frames
    needs_calibration = False  # whether the lens is too unlike a camera drone's to be guessed
    has_body = True  # false if its axes are only the IMU's own
    mount: Array | None = None  # T_body_camera, if it is known
    diagonal_view: float | None = None  # radians from corner to corner
    is_fisheye = False
    focal_length: float | None = None  # as on 35 mm film, before any digital zoom
    datum = Datum.SEA_LEVEL
    notes: Sequence[str] = ()  # what the user should know of how it was read

    @abstractmethod
    def __iter__(self) -> Iterator[Measurement]:
        """The measurements in order of time."""

    def zooms(self) -> list[tuple[int, float]]:
        """Each stamp from which the focal length is another multiple of ``focal_length``."""
        return []

    def filming(self) -> list[tuple[int, int]]:
        """The stamps between which it says that the camera was recording."""
        return []


def gimbal_mount(stamp: int, pitch: float) -> Mount:
    """A camera on a level gimbal. Its pitch is as pilots have it: in radians, and negative down."""
    mount = se3.from_mount((0.0, 0.0, 0.0, 0.0, -math.degrees(pitch), 0.0))
    return Mount(stamp, "camera", mount, moving=True)
