"""Brings each motion together with the bearings of its frame."""

from collections import deque

from vslam_observer_ros.measurements import SECOND, Bearings, Motion

_MAX_WAITING = 4  # motions; then the oldest one's bearings are taken to be lost


class Pairing:
    """Either may come first.

    A motion whose bearings never come is skipped: the next includes it.
    """

    def __init__(self) -> None:
        self.skipped = 0
        self._bearings: deque[Bearings] = deque(maxlen=150)
        self._motions: deque[Motion] = deque()
        self._stamp = 0

    @property
    def waiting(self) -> bool:
        """Whether a motion waits for its bearings."""
        return bool(self._motions)

    def add(self, item: Bearings | Motion) -> list[tuple[Motion, Bearings]]:
        """The pairs that this completes, in order."""
        if isinstance(item, Bearings):
            self._bearings.append(item)
        elif self._stamp - SECOND < item.stamp <= self._stamp:  # overtaken; further back is a loop
            self.skipped += 1
        else:
            self._motions.append(item)
            self._stamp = item.stamp
        pairs = []
        while self._motions:
            motion = self._motions[0]
            found = next((b for b in reversed(self._bearings) if b.stamp == motion.stamp), None)
            passed = bool(self._bearings) and self._bearings[-1].stamp > motion.stamp
            if found:
                pairs.append((motion, found))
                while self._bearings.popleft() is not found:
                    pass
            elif passed or len(self._motions) > _MAX_WAITING:
                self.skipped += 1
            else:
                break
            self._motions.popleft()
        return pairs
