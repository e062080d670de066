"""The receiver's newest fix, and the simple test for a receiver that has frozen."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern
from vslam_observer_ros.measurements import SECOND, Fix, Motion

_FROZEN_DISTANCE = 4.0  # deviations of a fix, or metres, by which the aircraft must have left it
_SURE_SPEED = 3.0  # deviations by which a speed must differ from zero
_BRISK = 3.0  # m/s, from which no aircraft stops between two fixes


@dataclass
class Receiver:
    """A frozen receiver repeats, to the last digit, a place that the aircraft has left."""

    fix: Fix | None = None
    frozen: bool = False
    first_seen_at: Array = field(default_factory=lambda: np.zeros(3))  # in ``odom``
    own_velocity: Array = field(default_factory=lambda: np.zeros(3))  # at the newest fix, likewise
    was_moving: bool = False  # by its own last two places

    @property
    def stamp(self) -> int:
        """The stamp of the newest fix."""
        return self.fix.stamp if self.fix else 0

    def hear(self, motion: Motion, fix: Fix, in_odom: Array, believed: bool) -> None:
        """Takes a new fix, and the body's position in ``odom`` at that frame."""
        last, interval, self.fix = self.fix, (fix.stamp - self.stamp) / SECOND, fix
        if last is None or (fix.geodetic[:2] != last.geodetic[:2]).any():
            distance = geodesy.rough_distance(fix.geodetic, last.geodetic) if last else 0.0
            self.was_moving = believed and distance > _BRISK * interval
            self.first_seen_at, self.frozen = in_odom, False
            return
        unscaled = Concern.NO_SCALE in motion.concerns and Concern.NO_VISION not in motion.concerns
        moves = motion.sound or unscaled or motion.speed > _SURE_SPEED * motion.speed_sigma
        least = _FROZEN_DISTANCE * max(1.0 if fix.sigma is None else fix.sigma[0], 1.0)
        left = math.dist(in_odom[:2], self.first_seen_at[:2]) > least
        self.frozen |= left and (moves or self.was_moving)
