"""Chooses the frames to track when a camera is faster than ``tracker.max_rate``."""

import math
from collections import deque
from statistics import median

from vslam_observer_ros.measurements import SECOND

_SLACK = 0.88  # of the shortest period, so that a camera a little too fast keeps every frame
_STEPS = 15  # from which the camera's period is taken


class Throttle:
    """Keeps every n-th frame. It counts them, as stamps that jitter would make the steps uneven."""

    def __init__(self, max_rate: float) -> None:
        self._shortest = _SLACK * SECOND / max_rate
        self._steps: deque[int] = deque(maxlen=_STEPS)
        self._last = self._kept = self._count = 0

    def skips(self, stamp: int) -> bool:
        """Takes each frame's stamp in turn."""
        step, self._last = stamp - self._last, stamp
        self._count += 1
        if 0 < step < SECOND:
            self._steps.append(step)
            period = median(self._steps)
            every = math.ceil(self._shortest / period)
            if self._count < every and stamp - self._kept < every * period:
                return True
        self._kept, self._count = stamp, 0
        return False
