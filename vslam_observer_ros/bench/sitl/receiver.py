"""The simulated aircraft's GPS receiver, which wanders, is late, and fails when it is told to."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

RATE, SIGMA, SPEED_SIGMA = 5.0, np.array([1.0, 1.0, 2.0]), 0.1
FAULTS = "stops", "jumps", "dragged"
USUAL_DELAY = 0.11  # seconds; the autopilots are told this one
_DELAYS = 0.1, 0.2  # seconds, between which the true one lies
_MEMORY = 60.0  # seconds
_JUMP = 200.0  # metres
_PULL, _PULL_TIME = 2.0, 20.0  # m/s, and the seconds in which it grows to that


class Receiver:
    """Positions are metres east, north and up from home."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._wander = rng, rng.normal(size=3)
        angle, self._delay = rng.uniform(0.0, 2.0 * math.pi), rng.uniform(*_DELAYS)
        self._way = np.array([math.cos(angle), math.sin(angle), 0.0])
        self._fault, self._since, self._time, self._dragged = "", 0.0, -math.inf, 0.0
        self._states: deque[Array] = deque(maxlen=50)

    def fail(self, fault: str) -> None:
        """From now on; an empty one mends it."""
        self._fault, self._since, self._dragged = fault, self._time, 0.0

    @property
    def has_fix(self) -> bool:
        """Or else it says that it has none."""
        return self._fault not in ("stops", "jammed")

    def report(self, time: float, position: Array, velocity: Array) -> tuple[Array, Array] | None:
        """Takes the true state, and returns the position and the velocity to give if one is due."""
        self._states.append(np.array([time, *position, *velocity]))
        if time - self._time < 0.92 / RATE:  # ArduPilot calls a slower receiver unhealthy
            return None
        times, *columns = np.array(self._states).T
        then = np.array([np.interp(time - self._delay, times, column) for column in columns])
        keep, self._time = math.exp(-1.0 / (RATE * _MEMORY)), time
        self._wander = keep * self._wander + math.sqrt(1.0 - keep**2) * self._rng.normal(size=3)
        pull = _PULL * min((time - self._since) / _PULL_TIME, 1.0) * (self._fault == "dragged")
        self._dragged += pull / RATE
        lie = (self._dragged + _JUMP * (self._fault == "jumps")) * self._way
        noise = self._rng.normal(0.0, SPEED_SIGMA, 3)
        return then[:3] + SIGMA * self._wander + lie, then[3:] + noise + pull * self._way
