"""Keeps a stream's stamps in order."""

from collections import Counter, deque
from enum import Enum, auto

from vslam_observer_ros.measurements import SECOND

_UNEVEN = 12  # times the mean step: the key frames of a survey pause while it turns
_SOONER_BACK = 8  # times; an eighth of a second of lost time is a few metres, which GPS absorbs
_REMEMBERED_STEPS = 8


class Order(Enum):
    """What to do with a message."""

    USE = auto()
    DROP = auto()
    REWOUND = auto()  # time went back for good, as in a looped bag: start afresh, then use it


class StampGuard:
    """Drops zero, repeated, swapped and stray stamps, and counts them in ``drops``.

    A stamp more than ``leap`` seconds from the last is believed once the next one follows it. In a
    stream whose messages are seconds apart, a step forward must be longer to count as a leap.
    Backwards, a much shorter one counts: to drop stamps until they catch up would hide that time.
    """

    def __init__(self, stream: str, drops: Counter[str], leap: float = 1.0) -> None:
        self._stream = stream
        self._drops = drops
        self._leap = int(leap * SECOND)
        self._last: int | None = None
        self._suspect: int | None = None
        self._steps: deque[int] = deque(maxlen=_REMEMBERED_STEPS)

    def judge(self, stamp: int) -> Order:
        """Judges the stream's next stamp."""
        if stamp <= 0:
            return self._drop("zero stamp")
        suspect, self._suspect = self._suspect, None
        step = 1 if self._last is None else stamp - self._last
        if not -self._leap // _SOONER_BACK <= step <= self._longest_step():
            if suspect is None or not 0 < stamp - suspect <= 10 * self._leap:
                self._suspect = stamp
                return self._drop("stamp far from the last")
        elif step <= 0:
            return self._drop("stamp out of order" if step else "repeated stamp")
        if self._last is not None and step > 0:
            self._steps.append(step)
        self._last = stamp
        return Order.USE if step > 0 else Order.REWOUND

    def _longest_step(self) -> int:
        usual = sum(self._steps) // len(self._steps) if self._steps else self._leap
        return max(self._leap, _UNEVEN * min(usual, self._leap))

    def _drop(self, reason: str) -> Order:
        self._drops[f"{self._stream}: {reason}"] += 1
        return Order.DROP
