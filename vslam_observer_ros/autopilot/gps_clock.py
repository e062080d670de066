"""The GPS time that goes with our solutions.

ArduPilot sets its clock by every receiver, never sets it back, and stamps Remote ID and geotags
with it. A companion's clock may be wrong by years, so the time is the autopilot's own, which it
has from its real receiver.
"""

from collections import deque

from vslam_observer_ros.measurements import SECOND

_GPS_EPOCH = (315_964_800 - 18) * SECOND  # Unix time of GPS's zero, less the leap seconds since
_WEEK = 7 * 24 * 3600 * 1000  # milliseconds
_READINGS = 10  # of the autopilot's clock; the one that came soonest is believed


def gps_time(utc: int) -> tuple[int, int]:
    """Returns the GPS week and its milliseconds, for nanoseconds of Unix time."""
    return divmod((utc - _GPS_EPOCH) // 10**6, _WEEK)


class GpsClock:
    """Converts this computer's monotonic time, and is never ahead of the autopilot's clock."""

    def __init__(self) -> None:
        self._offsets: deque[int] = deque(maxlen=_READINGS)

    def hear(self, utc: int, monotonic: int) -> None:
        """Takes a reading of the autopilot's clock, and the time at which it arrived."""
        self._offsets.append(utc - monotonic)

    def at(self, monotonic: int) -> tuple[int, int]:
        """Returns the week and its milliseconds. ArduPilot takes week zero to mean unknown."""
        return gps_time(monotonic + max(self._offsets)) if self._offsets else (0, 0)
