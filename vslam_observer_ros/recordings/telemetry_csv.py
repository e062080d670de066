"""Telemetry in a CSV file. docs/recordings.md lists the columns."""

import math
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.table import Table
from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.measurements import (
    SECOND,
    Fix,
    GpsVelocity,
    Imu,
    Measurement,
    Odometry,
    Pressure,
)
from vslam_observer_ros.recordings.log import Log, gimbal_mount
from vslam_observer_ros.recordings.recording import Datum

_TIMES = {
    **dict.fromkeys(("time", "timestamp", "t", "datetime", "utc", "times", "seconds"), ""),
    "osdflytime": "",
    **{f"{name}{unit}": unit for name in ("time", "timestamp") for unit in ("ms", "us", "ns")},
}
_DATES = "datetime", "utc"  # beside another time, these are often in whole seconds
_DEGREE = math.pi / 180
# The first unit of each kind is the one assumed.
_ANGLE = {"deg": _DEGREE, "degrees": _DEGREE, "°": _DEGREE, "rad": 1.0}
_TENTHS = {"": 0.1 * _DEGREE}
_COORDINATE = {unit: factor / _DEGREE for unit, factor in _ANGLE.items()}
_LENGTH = {"m": 1.0, "meters": 1.0, "metres": 1.0, "ft": 0.3048, "feet": 0.3048}
_SPEED = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kt": 0.514444}
_RATE = {"rad/s": 1.0, "deg/s": _DEGREE, "°/s": _DEGREE}
_FORCE = {"m/s^2": 1.0, "m/s2": 1.0, "m/s²": 1.0, "g": GRAVITY}
_COLUMNS = {
    "gyro": [(f"gyro{axis} g{axis}", _RATE) for axis in "xyz"],
    "accel": [(f"accel{axis} acc{axis} a{axis}", _FORCE) for axis in "xyz"],
    "position": [
        ("latitude lat osdlatitude", _COORDINATE),
        ("longitude lon lng osdlongitude", _COORDINATE),
    ],
    "altitude": [("altitude alt osdaltitude", _LENGTH)],
    "sea level": [("altitudemsl altmsl gpsaltitude gpsalt altitudeamsl", _LENGTH)],
    "height": [("relalt heightabovetakeoff baroalt osdheight", _LENGTH)],
    "pressure": [("pressure baro", {"pa": 1.0, "hpa": 100.0, "mbar": 100.0, "kpa": 1e3})],
    "gimbal": [("gimbalpitch", _ANGLE)],
    "raw gimbal": [("gimbalpitchraw", _TENTHS)],
    "filming": [("isvideo istakingvideo", {"": 1.0})],
    "velocity": [("veleast ve", _SPEED), ("velnorth vn", _SPEED)],
    "up": [("velup vu", _SPEED)],
    "down": [("veldown vd", _SPEED)],
    "attitude": [("roll", _ANGLE), ("pitch", _ANGLE), ("yaw heading", _ANGLE)],
}
_STAND_INS = {"sea level": "altitude", "raw gimbal": "gimbal"}  # for a group that is not there
_LOOKS_LIKE = {"altitude": "alt", "gimbal": "gimbal", "gyro": "gyro"}  # in a column's name
_DAY = 86_400 * SECOND
MAX_RATE = 20_000
_MAX_LEAP = 3600 * SECOND


class TelemetryCsv(Log):
    """Rows of IMU samples, of attitude and velocity, or of positions alone."""

    def __init__(self, path: Path) -> None:
        self._table = table = Table(
            path,
            lambda names: len(names) > 2 and any(name in _TIMES for name in names),
            "a time column",
        )
        clocks = {k: table.units[k] or _TIMES[n] for k, n in enumerate(table.names) if n in _TIMES}
        self._time = min(clocks, key=lambda k: (table.names[k] in _DATES, not clocks[k]))
        self._time_unit = clocks[self._time]
        # Beside a gimbal's angles, the attitude is the airframe's and not the camera's.
        has_gimbal = any("gimbal" in name for name in table.names)
        self._groups: dict[str, list[tuple[int, float]]] = {}
        for group in _COLUMNS:
            name = _STAND_INS.get(group, group)
            wanted = name not in self._groups and not (group == "attitude" and has_gimbal)
            if wanted and (found := self._find(group)):
                self._groups[name] = found
        self.datum = Datum.SEA_LEVEL if "altitude" in self._groups else Datum.TAKE_OFF
        self.notes = table.notes
        used = {index for columns in self._groups.values() for index, _ in columns}
        for group, part in _LOOKS_LIKE.items():
            unused = [name for k, name in enumerate(table.names) if part in name and k not in used]
            if unused and group not in self._groups:
                table.note(f"the column {unused[0]} is not used; docs/recordings.md has the names")
        self._is_odometry = "gyro" not in self._groups and "attitude" in self._groups
        if not (
            {"gyro", "position"} & self._groups.keys()
            or {"attitude", "velocity"} <= self._groups.keys()
        ):
            raise InputError(
                f"{path} needs the columns gyro_x, gyro_y and gyro_z, or latitude and longitude, "
                "or else roll, pitch, yaw, vel_east and vel_north; it has "
                f"{', '.join(table.names)}"
            )
        self.description = f"{path.name} ({', '.join(self._groups)})"

    def _find(self, group: str) -> list[tuple[int, float]]:
        """The index and scale of each column of a group, which is there whole or not at all."""
        table, found, missing = self._table, [], []
        for names, units in _COLUMNS[group]:
            spellings = {
                name + "".join(filter(str.isalnum, unit)): unit
                for name in names.split()
                for unit in (*units, "")
            }
            matches = [k for k, name in enumerate(table.names) if name in spellings]
            if len(matches) > 1:
                raise InputError(f"{table.path} has two columns for {names.split()[0]}")
            if not matches:
                missing.append(names.split()[0])
                continue
            unit = (
                table.units[matches[0]] or spellings[table.names[matches[0]]] or next(iter(units))
            )
            # A degree sign in a legacy code page cannot be decoded, and a datum is no unit.
            unit = (
                unit.replace("\ufffd", "°").removesuffix("msl").rstrip("a,")
                if unit not in units
                else unit
            )
            if unit not in units:
                raise InputError(
                    f"{table.path}: {names.split()[0]} is in {unit!r}; use {', '.join(units)}"
                )
            found.append((matches[0], units[unit]))
        if found and missing:
            raise InputError(
                f"{table.path} has part of the {group} columns, but not {', '.join(missing)}"
            )
        return found

    def __iter__(self) -> Iterator[Measurement]:
        for stamp, values in self._rows():
            yield from self._measurements(stamp, values)

    def filming(self) -> list[tuple[int, int]]:
        """The spans of rows that AirData marks as video."""
        spans = []
        for on, rows in groupby(self._rows(), lambda row: bool(row[1].get("filming", 0))):
            stamps = [stamp for stamp, _ in rows]
            spans += [(stamps[0], stamps[-1])] * on
        return spans

    def _rows(self) -> Iterator[tuple[int, dict[str, Array]]]:
        """Each row's stamp, and the groups that it fills."""
        table, last, hurried, days = self._table, None, 0, 0
        for row in table.rows():
            stamp = table.stamp(row[self._time], self._time_unit) + days
            if last is not None and ":" in row[self._time] and 0 < stamp + _DAY - last < _MAX_LEAP:
                stamp, days = stamp + _DAY, days + _DAY  # a time of day has passed midnight
            if last is not None and not -SECOND < stamp - last < _MAX_LEAP:
                raise table.error(
                    "the time goes back or leaps; sort the rows, and write dates as 2024-03-01"
                )
            hurried = (
                hurried + 1 if last is not None and 0 < stamp - last < SECOND // MAX_RATE else 0
            )
            if hurried > 1:
                raise table.error(
                    f"over the limit of {MAX_RATE} rows a second; is the time in days?"
                )
            last = stamp
            values = {
                group: np.array([table.number(row[index]) * scale for index, scale in columns])
                for group, columns in self._groups.items()
            }
            yield stamp, {g: v for g, v in values.items() if np.isfinite(v).all()}

    def _measurements(self, stamp: int, values: dict[str, Array]) -> Iterator[Measurement]:
        R = velocity = None
        if "attitude" in values:
            R = so3.R_ENU_NED @ so3.from_rpy(*values["attitude"]) @ so3.R_FLU_FRD
        if "velocity" in values:
            velocity = np.append(
                values["velocity"], values.get("up", -values.get("down", np.zeros(1)))
            )
        if "gyro" in values:
            yield Imu(stamp, values["gyro"], values.get("accel"), R)
        if "gimbal" in values:
            yield gimbal_mount(stamp, values["gimbal"][0])
        if "pressure" in values and values["pressure"][0] > 0:
            yield Pressure(stamp, values["pressure"][0])
        elif "height" in values and abs(values["height"][0]) < 1e4:
            yield Pressure(stamp, geodesy.standard_pressure(values["height"][0]))
        if self._is_odometry and R is not None:
            yield Odometry(stamp, R, None, None if velocity is None else velocity @ R)
        elif velocity is not None:
            yield GpsVelocity(stamp, velocity)
        if "position" in values and values["position"][:2].any():
            if abs(values["position"][0]) > 90 or abs(values["position"][1]) > 360:
                raise self._table.error("latitude and longitude must be in degrees")
            yield Fix(
                stamp,
                np.append(values["position"], values.get("altitude", values.get("height", np.nan))),
            )
