"""The simulated aircraft's GPS receiver, which wanders, and fails when it is told to."""

import math

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

RATE, SIGMA, SPEED_SIGMA = 5.0, np.array([1.0, 1.0, 2.0]), 0.1
FAULTS = "stops", "jumps", "dragged"
_MEMORY = 60.0  # seconds
_JUMP = 200.0  # metres
_PULL, _PULL_TIME = 2.0, 20.0  # m/s, and the seconds in which it grows to that


class Receiver:
    """Positions are metres east, north and up from home."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._wander = rng, rng.normal(size=3)
        angle = rng.uniform(0.0, 2.0 * math.pi)
        self._way = np.array([math.cos(angle), math.sin(angle), 0.0])
        self._fault, self._since, self._time, self._dragged = "", 0.0, -math.inf, 0.0

    def fail(self, fault: str) -> None:
        """From now on; an empty one mends it."""
        self._fault, self._since, self._dragged = fault, self._time, 0.0

    @property
    def has_fix(self) -> bool:
        """Or else it says that it has none."""
        return self._fault not in ("stops", "jammed")

    def report(self, time: float, position: Array, velocity: Array) -> tuple[Array, Array] | None:
        """The position and the velocity that it gives, if one is due."""
        if time - self._time < 0.92 / RATE:  # ArduPilot calls a slower receiver unhealthy
            return None
        keep, self._time = math.exp(-1.0 / (RATE * _MEMORY)), time
        self._wander = keep * self._wander + math.sqrt(1.0 - keep**2) * self._rng.normal(size=3)
        pull = _PULL * min((time - self._since) / _PULL_TIME, 1.0) * (self._fault == "dragged")
        self._dragged += pull / RATE
        lie = (self._dragged + _JUMP * (self._fault == "jumps")) * self._way
        noise = self._rng.normal(0.0, SPEED_SIGMA, 3)
        return position + SIGMA * self._wander + lie, velocity + noise + pull * self._way
