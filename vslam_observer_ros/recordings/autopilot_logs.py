"""PX4 and ArduPilot flight logs. Both are in forward-right-down axes, and are turned here."""

import heapq
import io
import math
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Fix, GpsVelocity, Imu, Measurement

_FIX_3D = 3


def _imu(microseconds: int, gyro: Any, accel: Any) -> Imu:
    return Imu(int(microseconds) * 1000, so3.R_FLU_FRD @ gyro, so3.R_FLU_FRD @ accel)


class Px4Log:
    """A .ulg. pyulog cannot stream, so the two topics that are needed are held in memory."""

    def __init__(self, path: Path) -> None:
        from pyulog import ULog

        try:
            with redirect_stdout(io.StringIO()):
                log = ULog(str(path), ["sensor_combined", "vehicle_gps_position", "sensor_gps"])
        except Exception as error:  # pyulog raises whatever damaged input happens to hit
            raise InputError(f"cannot read {path} as a PX4 log: {error}") from None
        topics = {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}
        if "gyro_rad[0]" not in topics.get("sensor_combined", {}):
            raise InputError(f"{path} has no sensor_combined topic, which holds the IMU")
        self._sensors = topics["sensor_combined"]
        self._gps = topics.get("vehicle_gps_position", topics.get("sensor_gps"))
        self.description = f"{path.name} ({', '.join(sorted(topics))})"

    def __iter__(self) -> Iterator[Measurement]:
        return heapq.merge(self._samples(), self._fixes(), key=lambda item: item.stamp)

    def _samples(self) -> Iterator[Measurement]:
        data = self._sensors
        gyro, accel = (
            _columns(data, *(f"{name}[{k}]" for k in range(3)))
            for name in ("gyro_rad", "accelerometer_m_s2")
        )
        return map(_imu, data["timestamp"], gyro, accel)

    def _fixes(self) -> Iterator[Measurement]:
        if (data := self._gps) is None:
            return
        if "latitude_deg" in data:
            places = _columns(data, "latitude_deg", "longitude_deg", "altitude_ellipsoid_m")
        else:  # before PX4 1.15
            height = "alt_ellipsoid" if "alt_ellipsoid" in data else "alt"
            places = _columns(data, "lat", "lon", height) * (1e-7, 1e-7, 1e-3)
        sigmas = _columns(data, "eph", "eph", "epv")
        velocities = _columns(data, "vel_e_m_s", "vel_n_m_s", "vel_d_m_s") * (1, 1, -1)
        for k in (data["fix_type"] >= _FIX_3D).nonzero()[0]:
            stamp = int(data["timestamp"][k]) * 1000
            yield Fix(stamp, places[k], sigmas[k] if (sigmas[k] > 0).all() else None)
            if data["vel_ned_valid"][k] and np.isfinite(velocities[k]).all():
                yield GpsVelocity(stamp, velocities[k])


def _columns(data: dict[str, Array], *names: str) -> Array:
    if missing := [name for name in names if name not in data]:
        raise InputError(f"the PX4 log has no field {missing[0]}")
    return np.column_stack([data[name] for name in names]).astype(float)


class ArduPilotLog:
    """A DataFlash .bin: the first IMU and the first GPS."""

    def __init__(self, path: Path) -> None:
        self._path = path
        if not any(isinstance(item, Imu) for item in self):
            raise InputError(f"{path} has no IMU messages; set the IMU bit of LOG_BITMASK")
        self.description = f"{path.name} (IMU, GPS)"

    def __iter__(self) -> Iterator[Measurement]:
        for m in self._messages():
            if getattr(m, "I", 0) or not hasattr(m, "TimeUS"):
                continue
            if m.get_type() == "IMU":
                yield _imu(m.TimeUS, (m.GyrX, m.GyrY, m.GyrZ), (m.AccX, m.AccY, m.AccZ))
            elif m.Status >= _FIX_3D:
                course = math.radians(m.GCrs)
                yield Fix(m.TimeUS * 1000, np.array([m.Lat, m.Lng, m.Alt]))
                yield GpsVelocity(
                    m.TimeUS * 1000,
                    np.array([m.Spd * math.sin(course), m.Spd * math.cos(course), -m.VZ]),
                )

    def _messages(self) -> Iterator[Any]:
        from pymavlink.DFReader import DFReader_binary

        try:
            with self._path.open("rb") as file:
                if file.read(2) != b"\xa3\x95":
                    raise ValueError("it does not begin like one")
            with DFReader_binary(str(self._path), zero_time_base=True) as log:
                while (message := log.recv_match(type=["IMU", "GPS"])) is not None:
                    yield message
        except Exception as error:  # as with pyulog
            raise InputError(f"cannot read {self._path} as an ArduPilot log: {error}") from None
