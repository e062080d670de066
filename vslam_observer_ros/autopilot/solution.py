"""A position and a velocity on the Earth, as a GPS receiver states them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND

_ACCELERATION = 2.0  # m/s², the deviation with which an aircraft's velocity changes


@dataclass(frozen=True)
class Solution:
    """What the aircraft's receiver reports, or what we report in its place."""

    stamp: int
    place: Array  # latitude, longitude and height above the sea
    horizontal_sigma: float
    vertical_sigma: float
    velocity: Array  # east, north and up; NaN where it is not known
    speed_sigma: float
    satellites: int = 6  # an estimate has none, and states the fewest that ArduPilot accepts
    hdop: float = 1.0

    def at(self, stamp: int) -> "Solution":
        """Carries the solution to a nearby time at a constant velocity."""
        dt = (stamp - self.stamp) / SECOND
        return replace(
            self,
            stamp=stamp,
            place=geodesy.from_level(dt * np.nan_to_num(self.velocity), self.place),
            speed_sigma=math.hypot(self.speed_sigma, _ACCELERATION * dt),
        )
