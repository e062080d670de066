"""Gives measurements from a user's program the checks that messages get."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Fix, Frame, GpsVelocity, Imu, Measurement, Pressure
from vslam_observer_ros.messages import decode

_TIMED = Frame, Imu, Fix, GpsVelocity, Pressure
_SAMPLES, _LEAST_PERIOD = 5, 50_000  # so many stamps, each within so many nanoseconds of the last


class Door:
    """Remembers each stream's first stamps, which show their unit."""

    def __init__(self) -> None:
        self._first: defaultdict[type, list[float]] = defaultdict(list)

    def stamped(self, item: Measurement) -> Measurement:
        """With a plain whole stamp. It raises for a stream that is not in nanoseconds."""
        if not isinstance(item, Measurement):
            raise InputError(f"a {type(item).__name__} is not a measurement")
        stamp: Any = item.stamp
        if not isinstance(stamp, int | float | np.integer | np.floating) or not math.isfinite(
            stamp
        ):
            raise InputError(f"a stamp must be a number of nanoseconds, not {stamp!r:.40}")
        if isinstance(item, _TIMED) and len(first := self._first[type(item)]) < _SAMPLES:
            first.append(float(stamp))
            steps = np.diff(first)
            if len(first) == _SAMPLES and ((steps > 0) & (steps < _LEAST_PERIOD)).all():
                raise InputError(
                    f"{type(item).__name__} stamps are {steps.mean():g} apart; give nanoseconds"
                )
        return replace(item, stamp=int(stamp))


def checked(item: Measurement) -> Measurement:
    """With arrays of its own. It raises for one that cannot be used, as the decoders do."""
    if isinstance(item, Imu):
        accel = None if item.accel is None else _vector(item.accel)
        R = None if item.R_world_imu is None else np.array(item.R_world_imu, float)
        return Imu(item.stamp, _vector(item.gyro), accel, R)
    if isinstance(item, Fix):
        sigma = None if item.sigma is None else _vector(item.sigma) ** 2
        return decode.checked_fix(item.stamp, _vector(item.geodetic), sigma)
    if isinstance(item, GpsVelocity):
        return decode.checked_velocity(item.stamp, _vector(item.velocity), (item.sigma or 0.0) ** 2)
    if isinstance(item, Pressure):
        return decode.checked_pressure(item.stamp, float(item.pascals))
    return item


def _vector(values: Any) -> Array:
    if (vector := np.array(values, float).ravel()).shape != (3,):
        raise InputError(f"it has {vector.size} values in place of three")
    return vector
