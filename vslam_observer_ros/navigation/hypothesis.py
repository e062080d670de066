"""Another place where the aircraft may be."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern

_MARGIN = 1.25  # times the separation, as the other place is not known exactly


@dataclass(eq=False)
class Hypothesis:
    """It moves with the position that is published, at a separation from it."""

    separation: Array
    sigma: float  # metres
    agreed: float  # seconds for which GPS had agreed with it
    concern: Concern  # how it is reported, if it is
    until: int | None = None  # the stamp at which it lapses, unless only evidence can settle it
    slack: float = 0.0  # metres
    velocity: Array = field(default_factory=lambda: np.zeros(3))  # if GPS was being dragged from it

    @property
    def farthest(self) -> Array:
        """The separation, with the steps that may have been no steps of the receiver's."""
        return self.separation * (1.0 + self.slack / (math.hypot(*self.separation) + 1e-9))

    def step(self, innovation: Array, may_be_ours: bool) -> None:
        """The published position moves. If that mends a drift, this one had drifted with it."""
        before = math.hypot(*self.farthest)
        self.separation = self.separation - innovation
        if may_be_ours:
            self.slack = max(before - math.hypot(*self.separation), self.slack)

    def is_at(self, separation: Array, sigma: float, gate: float) -> bool:
        """Whether a place of some ``sigma`` is this one, within so many deviations."""
        return math.dist(separation, self.separation) < gate * math.hypot(self.sigma, sigma)


def covering(covariance: Array, separations: list[Array], slack: float) -> Array:
    """The covariance of a pose, widened until 3σ of its position reaches each separation."""
    if not separations:
        return covariance
    farthest = max(separations, key=lambda separation: math.hypot(*separation))
    distance, variance = math.hypot(*farthest), abs(covariance[3:, 3:].trace())
    lacking = ((_MARGIN * distance + slack) / 3.0 + 0.5 * math.sqrt(variance)) ** 2 - variance
    if lacking <= 0.0:
        return covariance
    widened = covariance.copy()
    widened[3:, 3:] += lacking * np.outer(farthest, farthest) / distance**2
    return widened
