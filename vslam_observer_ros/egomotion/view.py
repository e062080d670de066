"""What an estimator is given for each frame, and what it gives back."""

from dataclasses import dataclass

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Bearings, Status


@dataclass
class View:
    """A frame's bearings, with its time in seconds on the IMU's clock and the camera's mount."""

    time: float
    bearings: Bearings
    T_body_camera: Array
    mount_is_guessed: bool = False
    still: bool = False  # the picture has not moved for a while, so it may be frozen


@dataclass
class Step(Status):
    """The motion up to a view. The body is at the IMU, as in the filter."""

    T_previous_camera: Array
    sigma: Array  # of that motion: three of rotation, three of translation
    T_body_camera: Array
    T_world_body: Array
    covariance: Array
    body_twist: Array
    exposure_delay: float = 0.0  # seconds by which the exposure was later than its stamp says
