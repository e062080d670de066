"""Puts every stream on one clock: that of the IMU or the odometry, if there is one."""

from dataclasses import replace
from typing import TypeVar

from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Fix,
    Frame,
    GpsVelocity,
    Measurement,
    Pressure,
)
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters

_M = TypeVar("_M", bound=Measurement)


class Clocks:
    """The declared offsets, in nanoseconds."""

    def __init__(self, parameters: Parameters) -> None:
        file, gps = declared_calibration(parameters), parameters.gps
        self.camera = round(
            (parameters.camera.time_offset + (file.time_shift if file else 0)) * SECOND
        )
        self._offsets: dict[type, int] = {
            Frame: self.camera,
            Bearings: self.camera,
            Fix: round(gps.time_offset * SECOND),
            GpsVelocity: round(gps.time_offset * SECOND) + round(gps.velocity_time_offset * SECOND),
            Pressure: round(parameters.baro.time_offset * SECOND),
        }

    @property
    def offsets(self) -> list[int]:
        """Each offset that a stream other than the camera's has."""
        return sorted({0, *(self._offsets[kind] for kind in (Fix, GpsVelocity, Pressure))})

    def time(self, item: Measurement) -> int:
        """A measurement's stamp on the common clock."""
        return item.stamp + self._offsets.get(type(item), 0)

    def aligned(self, item: _M) -> _M:
        """The measurement with that stamp."""
        time = self.time(item)
        return item if time == item.stamp else replace(item, stamp=time)
