"""Brings each motion together with the bearings of its frame."""

from collections import deque

from vslam_observer_ros.measurements import SECOND, Bearings, Motion
from vslam_observer_ros.parameters.definition import Parameters

_MAX_WAITING = 4  # motions; then the oldest one's bearings are taken to be lost
_GRACE = 0.3  # seconds beyond egomotion's own wait, after which it is taken to be away

Pair = tuple[Motion | None, Bearings | None]


class Pairing:
    """Either may come first.

    A motion whose bearings never come is skipped: the next includes it. When motions stop coming,
    bearings are passed on without one. A frame that was left to the IMU has none.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.skipped = 0
        self._timeout = (parameters.egomotion.max_wait + _GRACE) * SECOND
        self._bearings: deque[Bearings] = deque(maxlen=150)
        self._motions: deque[Motion] = deque()
        self._stamp = 0  # of the last motion
        self._unanswered = 0  # the stamp of the first bearings to come after it

    @property
    def waiting(self) -> bool:
        """Whether a motion waits for its bearings."""
        return bool(self._motions)

    def add(self, item: Bearings | Motion) -> list[Pair]:
        """The pairs that this completes, in order."""
        if isinstance(item, Bearings):
            self._bearings.append(item)
            self._unanswered = min(self._unanswered or item.stamp, item.stamp)
            return self._matched() or self._overdue()
        if self._stamp - SECOND < item.stamp <= self._stamp:  # overtaken; further back is a loop
            self.skipped += 1
        else:
            self._motions.append(item)
            self._stamp, self._unanswered = item.stamp, 0
        return self._matched()

    def _matched(self) -> list[Pair]:
        pairs: list[Pair] = []
        while self._motions:
            motion = self._motions[0]
            found = next((b for b in reversed(self._bearings) if b.stamp == motion.stamp), None)
            passed = bool(self._bearings) and self._bearings[-1].stamp > motion.stamp
            if motion.carried:
                pairs.append((motion, None))
            elif found:
                pairs.append((motion, found))
                while self._bearings.popleft() is not found:
                    pass
            elif passed or len(self._motions) > _MAX_WAITING:
                self.skipped += 1
            else:
                break
            self._motions.popleft()
        return pairs

    def _overdue(self) -> list[Pair]:
        """All but the newest bearings, whose motion may yet be the first to come back."""
        if not self._stamp or self._bearings[-1].stamp - self._unanswered < self._timeout:
            return []
        return [(None, self._bearings.popleft()) for _ in range(len(self._bearings) - 1)]
