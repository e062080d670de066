"""Takes the jitter out of stamps that were taken on arrival."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.geometry.arrays import median

_MEMORY = 600  # samples that the line is fitted to
_LEAST_SAMPLES, _REFIT = 12, 0.3  # before the first fit; seconds between fits
_JITTER = 2e-4, 0.25  # seconds below which stamps are left alone, and periods above which
_EARLY = 0.3  # periods by which a sample may precede its place; stamps run late, not early


class Cadence:
    """Fits a steady rate to a stream's times. One that is exact or has no rate is left alone."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, float]] = deque(maxlen=_MEMORY)  # index and time
        self._start, self._period, self._scatter = 0.0, 0.0, math.inf
        self._fitted = self._last = -math.inf

    def regular(self, time: float) -> float:
        """When the sample that was stamped ``time`` was taken, but for a constant delay."""
        index = len(self._samples)
        if self._period:
            index = math.floor((time - self._start) / self._period + _EARLY)
        self._samples.append((index, time))
        if time - self._fitted > _REFIT and len(self._samples) >= _LEAST_SAMPLES:
            self._fit()
        elif not self._period:
            return time
        if _JITTER[0] < self._scatter < _JITTER[1] * self._period:
            place = self._start + self._period * self._samples[-1][0]
            time = min(place, time + 2.0 * self._scatter)
        self._last = max(time, self._last + 1e-6)
        return self._last

    def _fit(self) -> None:
        index, times = np.array(self._samples).T
        self._fitted = times[-1]
        if self._period and self._scatter > _JITTER[1] * self._period:  # the rate has changed
            index, times, self._period = index[-_LEAST_SAMPLES:], times[-_LEAST_SAMPLES:], 0.0
        if not self._period:
            period = median(times[4:] - times[:-4]) / 4 + 1e-9
            index = np.round((times - times[0]) / period)
            self._samples = deque(
                zip(index.astype(int).tolist(), times.tolist(), strict=True), _MEMORY
            )
        spread = index - index.mean()
        self._period = float(spread @ (times - times[0]) / (spread @ spread + 1e-12))
        self._start = float(times.mean() - self._period * index.mean())
        # Stamps that fit no rate lie anywhere in a period, which is 0.29 of one RMS.
        self._scatter = float((times - self._start - self._period * index)[-100:].std())
