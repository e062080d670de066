"""Height from static pressure; see "Barometer" in docs/filter.md."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import BAROMETER, CORE, POSITION, VELOCITY
from vslam_observer_ros.geometry.arrays import Array

Heights = deque[tuple[float, float]]  # time and pressure height

_PERIOD = 0.45  # seconds of samples that are averaged for one update
_LAG = 0.15  # seconds, so that the order of arrival does not change the result
_MAX_AGE = 1.5
_NOISE = 0.3  # metres, of such an average; gusts at the port last longer than a sample
_WALK = 0.07  # m/√s: weather, and the sensor's own temperature
_SCALE_SIGMA = 0.04  # a day that is 12 °C from the standard one
_SUCTION_SIGMA = 0.004  # metres for each (m/s)²: a port that feels 8 % of the dynamic pressure
_UNKNOWN = 100.0  # metres of offset before the first sample
_MAX_REFUSED = 4  # updates in a row, after which the offset is taken to have stepped


def predicted_height(f: Filter, age: float, datum: float) -> tuple[float, Array]:
    """What the barometer read ``age`` seconds ago, and the Jacobian. Scale acts about ``datum``."""
    p, v, _ = f.past(age)
    offset, scale, suction = f.x[BAROMETER]
    H = np.zeros((1, CORE))
    H[0, POSITION.stop - 1], H[0, VELOCITY.stop - 1] = 1.0 + scale, -age * (1.0 + scale)
    H[0, VELOCITY] += 2.0 * suction * v
    H[0, BAROMETER] = 1.0, p[2] - datum, v @ v
    return float(p[2] + offset + scale * (p[2] - datum) + suction * (v @ v)), H


class Barometer:
    """Applies a barometer to one filter."""

    def __init__(self, heights: Heights) -> None:
        self.used = -math.inf  # when it last held the height
        self._heights = heights
        self._taken = -math.inf
        self._datum: float | None = None
        self._refused = 0

    def restart(self) -> None:
        """Finds the offset afresh, as is needed once the world has been moved."""
        self._datum = None

    def apply(self, f: Filter) -> None:
        """Uses the samples since the last update, if it is time for one."""
        end = f.time - _LAG
        if not self._heights or end - self._taken < _PERIOD:
            return
        start = max(self._taken, end - _MAX_AGE)
        samples = [sample for sample in self._heights if start < sample[0] <= end]
        if not samples or (len(samples) > 2 and self._is_stuck(f)):
            return
        time, height = np.mean(samples, axis=0).tolist()
        if self._datum is None or self._refused >= _MAX_REFUSED:
            self._datum, f.x[BAROMETER] = float(f.x[POSITION][2]), 0.0
            f.x[BAROMETER.start] = height - self._datum
            f.reset(BAROMETER, np.array([_UNKNOWN, _SCALE_SIGMA, _SUCTION_SIGMA]))
        else:
            f.P[BAROMETER.start, BAROMETER.start] += _WALK**2 * (end - self._taken)
        self._taken = end
        predicted, H = predicted_height(f, f.time - time, self._datum)
        if f.update(H, np.array([height - predicted]), _NOISE**2):
            self.used, self._refused = f.time, 0
        else:
            self._refused += 1

    def _is_stuck(self, f: Filter) -> bool:
        """Whether it has repeated one value for a second of a clear climb or descent."""
        recent = {height for time, height in self._heights if time > f.time - _MAX_AGE}
        climb = slice(VELOCITY.stop - 1, VELOCITY.stop)
        return len(recent) == 1 and abs(f.x[climb][0]) > 0.2 + 2.0 * f.sigma(climb)
