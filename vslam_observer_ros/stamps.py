"""Keeps a stream's stamps in order."""

from collections import Counter
from enum import Enum, auto

from vslam_observer_ros.measurements import SECOND


class Order(Enum):
    """What to do with a message."""

    USE = auto()
    DROP = auto()
    REWOUND = auto()  # time went back for good, as in a looped bag: start afresh, then use it


class StampGuard:
    """Drops zero, repeated, swapped and stray stamps, and counts them in ``drops``.

    A stamp more than ``leap`` seconds from the last is believed once the next one follows it.
    """

    def __init__(self, stream: str, drops: Counter[str], leap: float = 1.0) -> None:
        self._stream = stream
        self._drops = drops
        self._leap = int(leap * SECOND)
        self._last: int | None = None
        self._suspect: int | None = None

    def judge(self, stamp: int) -> Order:
        """Judges the stream's next stamp."""
        if stamp <= 0:
            return self._drop("zero stamp")
        suspect, self._suspect = self._suspect, None
        step = 1 if self._last is None else stamp - self._last
        if abs(step) > self._leap:
            if suspect is None or not 0 < stamp - suspect <= 10 * self._leap:
                self._suspect = stamp
                return self._drop("stamp far from the last")
        elif step <= 0:
            return self._drop("stamp out of order" if step else "repeated stamp")
        self._last = stamp
        return Order.USE if step > 0 else Order.REWOUND

    def _drop(self, reason: str) -> Order:
        self._drops[f"{self._stream}: {reason}"] += 1
        return Order.DROP
