"""How far the imagery lies from GPS. It measures, and decides nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

SIGMA = 5.0  # metres on each axis, of imagery that nothing has checked
_WANDER = 0.3**2 / 1000.0  # m² for each metre flown; more would hide a slow drag
_FIX_MEMORY = 20.0  # seconds for which matches share the receiver's error
_ESTABLISHED = 15.0  # seconds of agreement


@dataclass
class Bias:
    """Subtracted from a match, it gives the place on the Earth."""

    offset: Array = field(default_factory=lambda: np.zeros(3))
    variance: float = SIGMA**2  # on each axis across the ground
    measured: float = 0.0  # seconds

    @property
    def is_established(self) -> bool:
        """Whether GPS has shown it for long enough to be held to it."""
        return self.measured >= _ESTABLISHED

    @property
    def is_implausible(self) -> bool:
        """Whether it is too large for the imagery's own, so that GPS may have lied all along."""
        return math.hypot(*self.offset) > 3.5 * SIGMA

    def wander(self, way: float) -> None:
        """Takes so many metres of new ground."""
        self.variance = min(self.variance + _WANDER * way, SIGMA**2)

    def learn(self, innovation: Array, variance: float, interval: float) -> None:
        """Takes a match less a position by GPS of some ``variance``."""
        noise = variance * max(_FIX_MEMORY / interval, 1.0)
        gain = self.variance / (self.variance + noise)
        gain = max(gain, interval / (self.measured + interval) * (not self.is_established))
        self.offset = self.offset + gain * (innovation - self.offset)
        self.variance *= noise / (self.variance + noise)
        self.measured += interval
