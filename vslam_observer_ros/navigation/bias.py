"""How far the imagery lies from GPS. It measures, and decides nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

SIGMA = 5.0  # metres on each axis, of imagery that nothing has checked
_WANDER = 0.3**2 / 1000.0  # m² for each metre flown; more would hide a slow drag
_FIX_MEMORY = 20.0  # seconds for which matches share the receiver's error
_BORNE_OUT, _ESTABLISHED = 6.0, 15.0  # seconds of agreement
_STRAINED, _DISPUTED = 1.5, 2.2  # deviations off the bias so far; at the first a match counts half


@dataclass
class Bias:
    """Subtracted from a match, it gives the place on the Earth."""

    offset: Array = field(default_factory=lambda: np.zeros(3))
    variance: float = SIGMA**2  # on each axis across the ground
    measured: float = 0.0  # seconds
    scatter: float = SIGMA**2  # the variance of one of the matches that measured it
    strain: float = 0.0  # deviations by which the last match beside GPS lay off it

    @property
    def is_borne_out(self) -> bool:
        """Whether several matches have agreed on it, so that GPS may be held to it."""
        return self.measured >= _BORNE_OUT

    @property
    def is_established(self) -> bool:
        """Whether GPS has shown it for long enough that a step of the fixes leaves it standing."""
        return self.measured >= _ESTABLISHED

    @property
    def is_implausible(self) -> bool:
        """Whether it is too large for the imagery's own, so that GPS may have lied all along."""
        return math.hypot(*self.offset) > 3.5 * SIGMA

    @property
    def is_strained(self) -> bool:
        """Whether the last match hints that GPS is leaving the imagery."""
        return self.strain > _STRAINED

    @property
    def is_disputed(self) -> bool:
        """Whether it is more than a hint."""
        return self.strain > _DISPUTED

    def is_belied_by(self, innovation: Array) -> bool:
        """Whether a match that agrees with GPS shows the few before it to have been wrong."""
        agrees = math.hypot(*innovation) < 0.5 * math.hypot(*self.offset)
        return agrees and self.is_implausible and not self.is_borne_out

    def wander(self, way: float) -> None:
        """Takes so many metres of new ground."""
        self.variance = min(self.variance + _WANDER * way, SIGMA**2)

    def learn(self, innovation: Array, variance: float, interval: float) -> None:
        """Takes a match less a position by GPS of some ``variance``.

        One that is far from those before it hardly counts, or a drag would pass for bias. But
        those before it may be the coarser, as the first of a flight are.
        """
        if self.measured:
            apart = math.dist(innovation, self.offset)
            self.strain = apart / math.sqrt(max(variance, self.scatter))
            interval /= 1.0 + (self.strain / _STRAINED) ** 4
        noise = variance * max(_FIX_MEMORY / interval, 1.0)
        gain = self.variance / (self.variance + noise)
        weight = self.measured / self.scatter + interval / variance
        gain = max(gain, interval / variance / weight * (not self.is_established))
        self.offset = self.offset + gain * (innovation - self.offset)
        self.variance *= noise / (self.variance + noise)
        self.measured += interval
        self.scatter = self.measured / weight

    def share(self, innovation: Array, drift: float) -> None:
        """Takes the first match, less a position with that variance of drift since it was placed.

        Home lies where the aircraft was placed, so the imagery must not move it for its own bias.
        """
        self.offset = innovation * self.variance / (self.variance + drift)
