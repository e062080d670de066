"""Withholds GPS for a while, to see what the camera is worth."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Measurement, Odometry
from vslam_observer_ros.timing.clocks import Clocks

_FOREVER = 1e9  # seconds


def outage_span(start: int, seconds: tuple[float, float]) -> tuple[int, int]:
    """Returns the stamps of an outage that is given in seconds from a recording's start."""
    return start + round(seconds[0] * SECOND), start + round(min(seconds[1], _FOREVER) * SECOND)


def withhold_gps(
    measurements: Iterable[Measurement], start: int, end: int, clocks: Clocks
) -> Iterator[Measurement]:
    """Without positions and velocities between two times. Odometry keeps only its attitude."""
    for item in measurements:
        if start <= clocks.time(item) < end:
            if isinstance(item, Fix | GpsVelocity):
                continue
            if isinstance(item, Odometry):
                item = replace(item, position=None, velocity=None)
        yield item
