"""Receivers that lie, between two times of a simulated flight."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.measurements import Fix, GpsVelocity, Measurement
from vslam_observer_ros.simulation.sensors import seconds

Items = Iterable[Measurement]


def frozen(items: Items, start: float, end: float = math.inf) -> list[Measurement]:
    """The last fix and velocity are repeated, with stamps that go on."""
    last: dict[type, Measurement] = {}
    result = []
    for item in items:
        if isinstance(item, Fix | GpsVelocity) and start <= seconds(item) < end:
            item = replace(last.setdefault(type(item), item), stamp=item.stamp)
        result.append(item)
    return result


def jumped(
    items: Items, jump: Sequence[float], start: float, end: float = math.inf
) -> list[Measurement]:
    """The fixes are so many metres east, north and up."""
    return [_misled(item, jump, (0.0, 0.0), start, end) for item in items]


def dragged(
    items: Items, rate: Sequence[float], start: float, end: float = math.inf
) -> list[Measurement]:
    """The fixes run away east and north, with a velocity that agrees."""
    return [_misled(item, (0.0, 0.0, 0.0), rate, start, end) for item in items]


def _misled(
    item: Measurement, jump: Sequence[float], rate: Sequence[float], start: float, end: float
) -> Measurement:
    if not (isinstance(item, Fix | GpsVelocity) and start <= seconds(item) < end):
        return item
    velocity = np.array([*rate, 0.0])
    if isinstance(item, GpsVelocity):
        return replace(item, velocity=item.velocity + velocity)
    shift = velocity * (seconds(item) - start) + jump
    return replace(item, geodetic=geodesy.to_geodetic(shift, item.geodetic))
