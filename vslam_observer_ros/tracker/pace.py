"""Chooses the frames to track: between the least rate and the most, as parallax asks."""

import math
from collections import deque
from statistics import median

from vslam_observer_ros.measurements import SECOND, Motion

_SLACK = 0.88  # of the shortest period, so that a camera a little too fast keeps every frame
_STEPS = 15  # from which the camera's period is taken
_PROMISE_LASTS = SECOND  # after the motion that made it; a busy computer must not start to do more


class Pace:
    """It counts frames, as stamps that jitter would make the steps uneven."""

    def __init__(self, min_rate: float, max_rate: float) -> None:
        self.period = 0.0  # nanoseconds between the frames that the rate lets through
        self._shortest, self._longest = _SLACK * SECOND / max_rate, SECOND / min_rate
        self._steps: deque[int] = deque(maxlen=_STEPS)
        self._last = self._kept = self._count = 0
        self._tracked = self._skipped = self._promised = 0
        self._horizon = 0.0  # nanoseconds, within which the next frame must be tracked

    def is_too_soon(self, stamp: int) -> bool:
        """Takes each frame's stamp in turn."""
        step, self._last = stamp - self._last, stamp
        self._count += 1
        if 0 < step < SECOND:
            self._steps.append(step)
            period = median(self._steps)
            every = math.ceil(self._shortest / period)
            self.period = every * period
            if self._count < every and stamp - self._kept < self.period:
                return True
        self._kept, self._count = stamp, 0
        return False

    def hear(self, motion: Motion) -> None:
        """Takes egomotion's word on whether it can give a frame its pose without bearings."""
        self._promised = motion.stamp if motion.can_carry else 0

    @property
    def may_skip(self) -> bool:
        """Whether the next frame can be left to the IMU, as the one after it is soon enough."""
        return bool(self._promised) and (self._skipped + 2) * self.period <= self._horizon

    def shows_nothing_new(self, stamp: int) -> bool:
        """Whether this frame is left to it."""
        is_promised = 0 < stamp - self._promised < _PROMISE_LASTS
        on_time = 0 < stamp - self._tracked < (self._skipped + 1.5) * self.period
        skips = is_promised and on_time and self.may_skip
        self._skipped += skips
        return skips

    def since_last_frame(self, stamp: int) -> int:
        """Nanoseconds to a frame from the one before it, whether that was tracked or skipped."""
        return (stamp - self._tracked) // (self._skipped + 1)

    def tracked(self, stamp: int, ease: float) -> None:
        """Takes a tracked frame, whose step could have been ``ease`` times as long."""
        self._horizon = min(self._longest, ease * (stamp - self._tracked))
        self._tracked, self._skipped = stamp, 0
