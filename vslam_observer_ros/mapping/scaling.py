"""Puts metres on an estimator that has no scale of its own, as known ground shows them.

One with an IMU finds its scale by itself, so a factor that fitted once would soon be wrong. Of that
one it only remembers where to search.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Motion

_GUESSED = math.log(0.6), math.log(4.5)  # where it took a height of 40 m for granted
_UNCONFIRMED = math.log(0.6), math.log(1.6)  # and where an IMU has not shown it yet
_MEASURED, _DRIFT = 0.02, 0.002  # a share of the way: just after a measurement, and more a second
_SETTLING = 0.02  # a share a second, by which a young filter's scale moves beyond its deviation
_SLOW = 5.0  # m/s, below which that deviation is not of the scale
_UNSEEN_DRIFT = 0.1  # a share a second, across a gap in the frames
_SLOWEST_FRAMES = 1.0  # seconds between two, from which that is a gap
_GAIN = 0.5
_UNMEASURED = 10.0  # an error of the factor's logarithm that leaves every scale possible


@dataclass
class Scaling:
    """Scales motions, except while GPS confirms the estimator. A checkpoint holds all of it."""

    factor: float = 1.0
    error: float = _UNMEASURED
    lacking: float = 0.0  # the logarithm of a factor that was measured, and not applied
    given: Motion | None = None  # the last motion, as it came
    passed: Motion | None = None  # the same motion, as it was passed on

    @property
    def is_settling(self) -> bool:
        """Whether the estimator is still finding its own scale, which so moves under ``odom``."""
        given = self.given
        return given is not None and not (_is_metric(given) or Concern.NO_SCALE in given.concerns)

    def range(self) -> tuple[float, float]:
        """The logarithms between which the factor that is still lacking lies."""
        if self.given is None or _is_metric(self.given):
            return 0.0, 0.0
        least, most = _GUESSED if Concern.NO_SCALE in self.given.concerns else _UNCONFIRMED
        return max(least, self.lacking - 2.0 * self.error), min(
            most, self.lacking + 2.0 * self.error
        )

    def measure(self, lacking: float) -> float:
        """Takes the factor that known ground shows to be lacking, and returns the one applied."""
        if self.given is None or _is_metric(self.given):
            return 1.0
        if Concern.NO_SCALE not in self.given.concerns:
            self.lacking, self.error = float(np.clip(math.log(lacking), *_UNCONFIRMED)), 0.0
            return 1.0
        applied = lacking ** (_GAIN if self.error < 2.0 * _MEASURED else 1.0)
        self.factor, self.error = self.factor * applied, _MEASURED
        return applied

    def apply(self, motion: Motion) -> Motion:
        """The motion in metres. Its cumulative poses stay continuous as the factor changes."""
        given, passed = self.given or motion, self.passed or motion
        if motion.epoch != given.epoch or motion.stamp <= given.stamp:
            given = passed = motion
        if given is motion or motion.gps is Gps.USED:
            self.factor, self.error, self.lacking = 1.0, _UNMEASURED, 0.0
        settling = _SETTLING + motion.speed_sigma / max(motion.speed, _SLOW)
        drift = _DRIFT if Concern.NO_SCALE in motion.concerns else settling
        dt = (motion.stamp - given.stamp) / SECOND
        self.error += drift * dt + _UNSEEN_DRIFT * max(dt - _SLOWEST_FRAMES, 0.0)
        k, result = self.factor, motion
        if k != 1.0 or passed is not given:
            start, world = (
                se3.pose(now[:3, :3], base[:3, 3] + k * (now[:3, 3] - then[:3, 3]))
                for now, then, base in (
                    (motion.T_start_camera, given.T_start_camera, passed.T_start_camera),
                    (motion.T_world_body, given.T_world_body, passed.T_world_body),
                )
            )
            result = replace(motion, T_start_camera=start)
            if k != 1.0:
                result = self._scaled(replace(result, T_world_body=world))
        self.given, self.passed = motion, result
        return result

    def _scaled(self, motion: Motion) -> Motion:
        k, units = self.factor, np.repeat([1.0, self.factor], 3)
        motion.U, motion.body_twist = motion.U * units, motion.body_twist * units
        motion.height, motion.inverse_range = motion.height * k, motion.inverse_range / k
        motion.speed_sigma *= k
        if Concern.NO_SCALE in motion.concerns and Concern.NO_VISION not in motion.concerns:
            motion.scale_error, motion.speed_sigma = self.error, 2.0 * self.error * motion.speed
            motion.concerns &= ~Concern.NO_SCALE
        return motion


def _is_metric(motion: Motion) -> bool:
    return motion.confirmed or (motion.gps is Gps.USED and Concern.NO_SCALE not in motion.concerns)
