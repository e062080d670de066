"""PX4 and ArduPilot flight logs. Both are in forward-right-down axes, and are turned here."""

import heapq
import io
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import FIX_3D, Fix, GpsVelocity, Imu, Measurement, Pressure
from vslam_observer_ros.messages import px4
from vslam_observer_ros.recordings.log import Log
from vslam_observer_ros.recordings.recording import Datum

_RANGE_ERROR = np.array([2.0, 2.0, 4.0])  # metres for each unit of HDOP, if no accuracy is logged
_PX4_RECEIVERS, _PX4_CHOSEN = (
    ("sensor_gps", "sensor_gnss"),
    ("vehicle_gps_position", "vehicle_gnss"),
)
_PX4_TOPICS = "sensor_combined", "vehicle_air_data", *_PX4_RECEIVERS, *_PX4_CHOSEN
_ARDUPILOT_TYPES = "IMU", "GPS", "GPS2", "GPA", "GPA2", "BARO", "PARM"
_SECOND_TYPE, _OVER_MAVLINK = ("GPS2_TYPE", "GPS_TYPE2"), 14


def _imu(microseconds: int, gyro: Any, accel: Any) -> Imu:
    return Imu(int(microseconds) * 1000, so3.R_FLU_FRD @ gyro, so3.R_FLU_FRD @ accel)


class Px4Log(Log):
    """A .ulg. pyulog cannot stream, so the topics that are needed are held in memory."""

    def __init__(self, path: Path) -> None:
        from pyulog import ULog

        try:
            with redirect_stdout(io.StringIO()):
                log = ULog(str(path), [*_PX4_TOPICS])
        except Exception as error:  # pyulog raises whatever damaged input happens to hit
            raise InputError(f"cannot read {path} as a PX4 log: {error}") from None
        topics = {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}
        if "gyro_rad[0]" not in topics.get("sensor_combined", {}):
            raise InputError(f"{path} has no sensor_combined topic, which holds the IMU")
        self._sensors = topics["sensor_combined"]
        receivers = [topic.data for topic in log.data_list if topic.name in _PX4_RECEIVERS]
        best = max(receivers, key=lambda data: (data["fix_type"] >= FIX_3D).sum(), default=None)
        chosen = next((topics[name] for name in _PX4_CHOSEN if name in topics), best)
        self._gps = chosen and {  # after 1.18 the receiver's fields lie one level down
            name.removeprefix("receiver."): values
            for name, values in chosen.items()
            if name != "receiver.timestamp"
        }
        if any("ellipsoid" in name for name in self._gps or ()):
            self.datum = Datum.ELLIPSOID
        self._air = topics.get("vehicle_air_data")
        self.description = f"{path.name} ({', '.join(sorted(topics))})"

    def __iter__(self) -> Iterator[Measurement]:
        air = self._air or {}
        stamps = (int(microseconds) * 1000 for microseconds in air.get("timestamp", ()))
        pressures = map(Pressure, stamps, map(float, air.get("baro_pressure_pa", ())))
        return heapq.merge(self._samples(), self._fixes(), pressures, key=lambda item: item.stamp)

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
        if "lat" not in data:
            places = _columns(data, *(_named(data, names) for names in px4.PLACE_FIELDS))
        else:  # before PX4 1.15
            height = "alt_ellipsoid" if "alt_ellipsoid" in data else "alt"
            places = _columns(data, "lat", "lon", height) * (1e-7, 1e-7, 1e-3)
        sigmas = _columns(data, "eph", "eph", "epv")
        velocities = _columns(data, *(_named(data, n) for n in px4.VELOCITY_FIELDS)) * (1, 1, -1)
        for k in (data["fix_type"] >= FIX_3D).nonzero()[0]:
            stamp = int(data["timestamp"][k]) * 1000
            yield Fix(stamp, places[k], sigmas[k] if (sigmas[k] > 0).all() else None)
            if data["vel_ned_valid"][k] and np.isfinite(velocities[k]).all():
                yield GpsVelocity(stamp, velocities[k])


def _named(data: dict[str, Array], names: tuple[str, str]) -> str:
    """A field's name in this release."""
    return names[0] if names[0] in data else names[1]


def _columns(data: dict[str, Array], *names: str) -> Array:
    if missing := [name for name in names if name not in data]:
        raise InputError(f"the PX4 log has no field {missing[0]}")
    return np.column_stack([data[name] for name in names]).astype(float)


class ArduPilotLog(Log):
    """A DataFlash .bin: the first IMU and barometer, and the receiver that was most in use.

    A second receiver that came over MAVLink is this system's own output, and is never taken.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        kinds: Counter[str] = Counter()
        use: Counter[int] = Counter()
        second_is_ours = False
        for m in self._messages():
            kinds[m.get_type()] += 1
            if m.get_type() == "PARM" and m.Name in _SECOND_TYPE:
                second_is_ours |= m.Value == _OVER_MAVLINK
            if m.get_type() in ("GPS", "GPS2") and m.Status >= FIX_3D:
                use[_instance(m)] += 1 + getattr(m, "U", 0)
        if not kinds["IMU"]:
            raise InputError(f"{path} has no IMU messages; set the IMU bit of LOG_BITMASK")
        if second_is_ours:
            del use[1]
        self._receiver = max(sorted(use), key=use.__getitem__, default=0)
        self.description = (
            f"{path.name} (IMU, GPS {self._receiver + 1}{', BARO' * bool(kinds['BARO'])})"
        )

    def __iter__(self) -> Iterator[Measurement]:
        sigma = velocity_sigma = None  # as last stated
        for m in self._messages():
            if m.get_type() == "PARM":
                continue
            kind, time = m.get_type()[:3], _microseconds(m)
            if _instance(m) != (self._receiver if kind in ("GPS", "GPA") else 0):
                continue
            if kind == "IMU":
                yield _imu(time, (m.GyrX, m.GyrY, m.GyrZ), (m.AccX, m.AccY, m.AccZ))
            elif kind == "BAR":
                yield Pressure(time * 1000, m.Press)
            elif kind == "GPA":
                stated = np.array([m.HAcc, m.HAcc, m.VAcc])
                sigma, velocity_sigma = (stated if (stated > 0).all() else None), m.SAcc or None
            elif m.Status >= FIX_3D:
                dilution = getattr(m, "HDop", 0.0)
                diluted = dilution * _RANGE_ERROR if 0 < dilution < 50 else None
                course = math.radians(m.GCrs)
                velocity = [
                    m.Spd * math.sin(course),
                    m.Spd * math.cos(course),
                    -getattr(m, "VZ", 0),
                ]
                yield Fix(
                    time * 1000,
                    np.array([m.Lat, m.Lng, m.Alt]),
                    diluted if sigma is None else sigma,
                )
                yield GpsVelocity(time * 1000, np.array(velocity), velocity_sigma)

    def _messages(self) -> Iterator[Any]:
        from pymavlink.DFReader import DFReader_binary

        try:
            with self._path.open("rb") as file:
                if file.read(2) != b"\xa3\x95":
                    raise ValueError("it does not begin like one")
            # Before pymavlink 2.4.50 a reader is no context manager.
            log = DFReader_binary(str(self._path), zero_time_base=True)
            with log.filehandle:
                while (message := log.recv_match(type=list(_ARDUPILOT_TYPES))) is not None:
                    yield message
        except Exception as error:  # as with pyulog
            raise InputError(f"cannot read {self._path} as an ArduPilot log: {error}") from None


def _instance(message: Any) -> int:
    """Which sensor of its kind. Before 4.1, the second receiver had messages of its own."""
    return int(getattr(message, "I", message.get_type().endswith("2")))


def _microseconds(message: Any) -> int:
    """Since boot. Before 3.4 that is in milliseconds, which a GPS message calls T."""
    if hasattr(message, "TimeUS"):
        return int(message.TimeUS)
    return 1000 * int(message.T if hasattr(message, "T") else message.TimeMS)
