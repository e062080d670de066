"""The nominal state: the estimate itself, about which the filter keeps its errors."""

import math
from collections import deque
from functools import cache

import numpy as np

from vslam_observer_ros.egomotion.filter.keyframes import Keyframes
from vslam_observer_ros.egomotion.filter.state import CORE, MOUNT, POSITION, VELOCITY
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array

_HISTORY = 120  # predictions; at 60 Hz, the two seconds by which GPS may be late


class Nominal:
    """The body here has the axes of ``base_link`` and sits at the IMU."""

    def __init__(self, time: float, R_world_body: Array, velocity: Array) -> None:
        self.time = time
        self.R = R_world_body
        self.x = np.zeros(CORE)  # all but the attitude, whose entries stay zero
        self.x[VELOCITY] = velocity
        self.rate = np.zeros(3)  # the body's angular rate now
        self.keyframes = Keyframes()
        self.bearings = np.zeros((0, 3))  # of the landmarks, in the keyframe that anchors them
        self.inverse_ranges = np.zeros(0)
        self.has_parallax = False  # the window is long enough to have a scale
        self.coasts = False  # no sensor predicts, so the velocity is known only from the poses
        self.lens_is_guessed = False
        self.unshown_focal_sigma = 0.0  # a share of it, and of every depth, while it is held
        self._history: deque[tuple[float, Array]] = deque(maxlen=_HISTORY)  # duration, acceleration

    @property
    def T_world_body(self) -> Array:
        """The body's pose."""
        return se3.pose(self.R, self.x[POSITION])

    @property
    def speed(self) -> float:
        """In m/s."""
        return math.hypot(*self.x[VELOCITY].tolist())

    def mounted(self, T_body_camera: Array) -> Array:
        """The declared mount with the estimated correction to its rotation."""
        return se3.pose(self._R_body_camera(T_body_camera), T_body_camera[:3, 3])

    def T_world_camera(self, T_body_camera: Array) -> Array:
        """The pose of a camera with this declared mount."""
        position = self.x[POSITION] + self.R.dot(T_body_camera[:3, 3])
        return se3.pose(self.R.dot(self._R_body_camera(T_body_camera)), position)

    def _R_body_camera(self, T_body_camera: Array) -> Array:
        return so3.exp(self.x[MOUNT]).dot(T_body_camera[:3, :3])

    def past(self, age: float) -> tuple[Array, Array, Array]:
        """Position, velocity and acceleration ``age`` seconds ago, for a late measurement."""
        p, v, a = self.x[POSITION], self.x[VELOCITY], np.zeros(3)
        for duration, a in reversed(self._history):
            back = min(age, duration)
            p, v, age = p - back * v + 0.5 * back**2 * a, v - back * a, age - back
            if age <= 0:
                break
        return p - age * v, v, a

    # Where its parts lie in the error vector, beyond the core.

    @property
    def first_landmark(self) -> int:
        """Where the landmarks' states begin, and the keyframes' end."""
        return CORE + 6 * len(self.keyframes)

    @property
    def inverse_range_states(self) -> slice:
        """Where the landmarks' inverse ranges are."""
        return slice(self.first_landmark + 2, None, 3)

    def world_vectors(self) -> Array:
        """The indices (n, 3) of the velocity, the position, and each keyframe's position."""
        return _world_vectors(self.first_landmark)


@cache
def _world_vectors(first_landmark: int) -> Array:
    starts = [VELOCITY.start, POSITION.start, *range(CORE + 3, first_landmark, 6)]
    return np.add.outer(starts, (0, 1, 2))
