"""Tells a picture that is frozen from one that is still because the aircraft is."""

import math

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.measurements import SECOND, Bearings, Motion

_QUANTILE = 0.85  # of the features that must be still; those on a far horizon always are
_STILL = 0.5  # pixels, by which a link's noise moves the features of a repeated picture
_EXPECTED = 1.5  # pixels that the view should have moved, for a still picture to be frozen
_AT_REST = 0.01  # rad/s: a gyro's bias and noise
_LEAST_SPEED = 0.2  # m/s
_SURE_SPEED = 3.0  # deviations


class Freeze:
    """Holds each frame against the last one that moved."""

    def __init__(self) -> None:
        self.still_for = 0.0  # seconds
        self.frozen = False
        self._moved: Bearings | None = None
        self._before: Bearings | None = None  # the one that moved before that
        self._was_moving = False

    @property
    def moves(self) -> bool:
        """Whether the last frame shows that the camera moved."""
        if self.still_for or not (self._before and self._moved):
            return False
        then, now = flow.pairs(self._before, self._moved)
        return len(now) >= flow.MIN_PAIRS and not flow.is_still(then, now, self._moved.pixel_angle)

    def update(self, bearings: Bearings, last: Motion | None, longest: float = math.inf) -> bool:
        """Whether a frame is frozen, given the last motion and the ``longest`` true stillness."""
        movement, pixel = math.inf, bearings.pixel_angle
        if self._moved:
            then, now = flow.pairs(self._moved, bearings)
            if len(now) >= flow.MIN_PAIRS:
                movement = float(np.sort(norm(now - then))[int(_QUANTILE * len(now))]) / pixel
        since = (bearings.stamp - self._moved.stamp) / SECOND if self._moved else 0.0
        if movement > _STILL:
            # A young estimate may be wrong about the motion, and needs still frames to learn that.
            self._was_moving = _EXPECTED < movement < math.inf and not self.still_for
            self._was_moving |= last is not None and last.sound
            self._before, self._moved = self._moved, bearings
            self.still_for, self.frozen = 0.0, False
            return False
        rate = max(self._view_rate(last) - _AT_REST, 0.0) if last else 0.0
        repeats = rate > 0.0 and movement == 0.0
        self.still_for = since
        self.frozen = repeats or rate * since > _EXPECTED * pixel or since > longest
        return self.frozen

    def _view_rate(self, motion: Motion) -> float:
        """Radians a second by which the features should move."""
        least = _LEAST_SPEED if self._was_moving else _SURE_SPEED * motion.speed_sigma
        moving = motion.speed > max(least, _LEAST_SPEED)
        return math.hypot(*motion.body_twist[:3], motion.flow_rate * moving)
