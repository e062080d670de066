"""Takes the jitter out of stamps that were taken on arrival; see "Stamps" in docs/filter.md."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, median

_MEMORY = 240  # samples that the period and the jitter are measured over
_LEAST_SAMPLES, _REFIT = 20, 0.3  # before the first measurement; seconds between measurements
_SPAN = 8  # samples, over which a rate that wanders shows more scatter than over one
_LEAST_JITTER = 2e-4  # seconds, below which stamps are left alone
_NO_RATE = 0.24  # periods of scatter; stamps that fit no rate have 0.29
_LEAST_GAIN = 0.05
_RESTLESS = 0.25  # jitters by which a step usually differs from the one before, at least
_EARLY, _LATE = 2.0, 7.0  # jitters by which a stamp may miss its place; delays have a long tail


class Cadence:
    """A phase-locked loop on a stream's times. One that is exact or has no rate is left alone."""

    def __init__(self, locks: bool = True) -> None:
        self._locks = locks
        self._times: deque[float] = deque(maxlen=_MEMORY)
        self._period, self._jitter, self._gain = 0.0, 0.0, 1.0
        self._measured = self._place = -math.inf

    def regular(self, time: float) -> float:
        """When the sample that was stamped ``time`` was taken, but for a constant delay."""
        self._times.append(time)
        if time - self._measured > _REFIT and len(self._times) >= _LEAST_SAMPLES:
            self._measured = time
            self._measure(np.fromiter(self._times, float))
        if self._locks and self._jitter > _LEAST_JITTER:
            early, late = _EARLY * self._jitter, _LATE * self._jitter
            periods = max((time - self._place + early) // self._period, 1.0)
            due = self._place + periods * self._period
            time = min(max(due + self._gain * (time - due), time - late), time + early)
        self._place = max(time, self._place + 1e-6)
        return self._place

    def _measure(self, times: Array) -> None:
        """Splits the scatter into jitter, which is white, and the rate's own random walk."""
        steps, spans = times[1:] - times[:-1], times[_SPAN:] - times[:-_SPAN]
        # A short step is one period, however many samples are lost.
        period = np.partition(steps, len(steps) // 4)[len(steps) // 4] + 1e-9
        for intervals in (steps[steps < 1.6 * period], spans):
            period = intervals.sum() / max(np.round(intervals / period).sum(), 1.0) + 1e-9
        short, long = (_scatter(intervals, period) for intervals in (steps, spans))
        walk = max(long - short, 0.0) / (_SPAN - 1)
        white = max(0.5 * (short - walk), 0.0)
        prior = 0.5 * (walk + math.sqrt(walk**2 + 4.0 * walk * white))  # a steady Kalman filter's
        self._gain = max(prior / (prior + white + 1e-18), _LEAST_GAIN, 4.0 / len(times))
        self._period = float(period)
        has_rate = (
            max(short, long, _scatter(spans[-_LEAST_SAMPLES:], period)) < (_NO_RATE * period) ** 2
        )
        # Steps that repeat each other have no jitter, whatever a change of rate makes it seem.
        restless = median(np.abs(np.diff(steps[-_LEAST_SAMPLES:]))) ** 2 > _RESTLESS**2 * white
        self._jitter = math.sqrt(white) if has_rate and restless else 0.0


def _scatter(intervals: Array, period: float) -> float:
    """The mean square by which intervals miss a whole number of periods."""
    misses = intervals - period * np.round(intervals / period)
    return float(misses @ misses) / len(misses)
