"""A stretch of a flight that is short enough to keep and long enough to judge a rig by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.turns import FRAME_PERIOD
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry.arrays import median, norm
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Fix,
    GpsVelocity,
    Imu,
    Measurement,
    Mount,
    Odometry,
)

_MAX_SAMPLES = 30_000


@dataclass
class Evidence:
    """Measurements as they came, with about five frames a second."""

    imu: list[Imu] = field(default_factory=list)
    fixes: list[Fix] = field(default_factory=list)
    velocities: list[GpsVelocity] = field(default_factory=list)
    odometry: list[Odometry] = field(default_factory=list)
    mounts: list[Mount] = field(default_factory=list)
    bearings: list[Bearings] = field(default_factory=list)
    activity: float = 0.0  # grows with the time and with the movement in view

    def without_gps(self, spans: Sequence[tuple[int, int]], rig: Rig) -> "Evidence":
        """The same, less the fixes between some times."""
        kept = [f for f in self.fixes if not any(a < rig.clocks.time(f) < b for a, b in spans)]
        return replace(self, fixes=kept)

    def add(self, item: Measurement) -> None:
        """Keeps a measurement that is valid and later than the last of its kind."""
        if isinstance(item, Imu):
            if math.isfinite(item.gyro.dot(item.gyro if item.accel is None else item.accel)):
                _append(self.imu, item)
        elif isinstance(item, Bearings):
            if _append(self.bearings, item, FRAME_PERIOD) and len(self.bearings) > 1:
                before, after = flow.pairs(*self.bearings[-2:])
                self.activity += 1e-4 + (median(norm(after - before)) if len(before) else 0.0)
        elif isinstance(item, Fix):
            _append(self.fixes, item)
        elif isinstance(item, GpsVelocity):
            _append(self.velocities, item)
        elif isinstance(item, Odometry):
            _append(self.odometry, item)
        elif isinstance(item, Mount) and item.moving:
            _append(self.mounts, item)


def _append(items: list[Any], item: Measurement, period: int = 1) -> bool:
    if len(items) == 1 and abs(item.stamp - items[0].stamp) > 5 * SECOND:
        items.clear()  # the first was a stray
    fits = not items or period <= item.stamp - items[-1].stamp < 20 * SECOND
    if fits := fits and item.stamp > 0 and len(items) < _MAX_SAMPLES:
        items.append(item)
    return fits
