"""Withholds GPS for a while, to see what the camera is worth."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from vslam_observer_ros.measurements import Fix, GpsVelocity, Measurement, Odometry
from vslam_observer_ros.timing.clocks import Clocks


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
