"""Telemetry in a CSV file. docs/recordings.md lists the columns."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.table import Table, is_missing
from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Fix, GpsVelocity, Imu, Measurement, Odometry, Pressure
from vslam_observer_ros.recordings.columns import UNUSED, Column, Glossary, advice
from vslam_observer_ros.recordings.log import Log, gimbal_mount
from vslam_observer_ros.recordings.recording import Datum
from vslam_observer_ros.recordings.row_times import row_stamps

_CLOCKS = "time", "date_time", "other_time"  # beside a plain time, a date often has whole seconds
_DATUMS = {
    "altitude_msl": Datum.SEA_LEVEL,
    "altitude_ellipsoid": Datum.ELLIPSOID,
    "altitude": Datum.UNKNOWN,
    "gps_altitude": Datum.UNKNOWN,
    "rel_alt": Datum.TAKE_OFF,
}
# What is measured, with the sets of columns that can give it. The first whole set is taken.
_GROUPS = {
    "gyro": ["gyro_x gyro_y gyro_z"],
    "accel": ["accel_x accel_y accel_z"],
    "position": ["latitude longitude"],
    "altitude": [*_DATUMS],
    "height": ["rel_alt"],
    "pressure": ["pressure"],
    "gimbal": ["gimbal_pitch", "gimbal_pitch_raw"],
    "filming": ["is_video"],
    "velocity": ["vel_east vel_north"],
    "climb": ["vel_up", "vel_down"],
    "attitude": ["roll pitch yaw"],
}
_NEEDS = {"accel": "gyro", "altitude": "position", "climb": "velocity"}  # to be of any use
_NEVER_PARTIAL = "gyro", "position"  # whereas many logs have a heading and no other angle
# The sensors that can carry a log, with the seconds between samples from which each is of no use.
_SLOWEST = {"gyro": 1.0, "attitude": 4.0, "position": 4.0}
_EXAMPLE = advice("gps_lat=latitude[deg], elevation=altitude_msl[m]")


class TelemetryCsv(Log):
    """Rows of IMU samples, of attitude and velocity, or of positions alone."""

    def __init__(self, path: Path, columns: str = "") -> None:
        """``columns`` is the parameter telemetry.columns."""
        glossary = Glossary(columns)
        self._table = table = Table(
            path,
            lambda cells: len(cells) > 2 and bool(_clock(glossary.columns(cells))),
            f"a time column; name that column with {advice('HEADING=time[s]')}",
        )
        if absent := glossary.absent(table.headings):
            raise InputError(
                f"{path} has no column {absent[0]!r}, which telemetry.columns names; "
                f"it has {', '.join(table.headings)}"
            )
        self._columns = glossary.columns(table.headings)
        clock, groups = _clock(self._columns), self._find_groups()
        if not clock or not (
            {"gyro", "position"} & groups.keys() or {"attitude", "velocity"} <= groups.keys()
        ):
            raise InputError(
                f"{path} needs the columns gyro_x, gyro_y and gyro_z, or latitude and longitude, "
                "or else roll, pitch, yaw, vel_east and vel_north. It has "
                f"{', '.join(table.headings)}; say what they mean, as in {_EXAMPLE}"
            )
        self._time = clock.position
        self._groups = {
            group: [
                (column.position, column.scale() * (-1 if column.meaning == "vel_down" else 1))
                for column in found
            ]
            for group, found in groups.items()
        }
        self._is_odometry = "gyro" not in groups and "attitude" in groups
        self.datum = _DATUMS[groups["altitude"][0].meaning if "altitude" in groups else "altitude"]
        self.description = f"{path.name} ({', '.join(groups)}; timed by {clock.heading!r})"
        self.notes = table.notes
        used = {clock}.union(*groups.values())
        if unused := [c.heading for c in self._columns if c not in used and not _is_dismissed(c)]:
            table.note(
                f"these columns are not used: {', '.join(unused)}. "
                f"To use one, say what it means, as in {_EXAMPLE}"
            )
        sensor = next(group for group in _SLOWEST if group in groups)
        positions = [column.position for column in groups[sensor]]
        self._stamps = row_stamps(table, clock, positions, _SLOWEST[sensor])

    def _find_groups(self) -> dict[str, list[Column]]:
        groups: dict[str, list[Column]] = {}
        # Beside a gimbal's angles, the attitude is the airframe's and not the camera's.
        has_gimbal = any(
            "gimbal" in (c.meaning if c.is_said else c.heading.lower()) for c in self._columns
        )
        for group, choices in _GROUPS.items():
            if (group in _NEEDS and _NEEDS[group] not in groups) or (
                group == "attitude" and has_gimbal
            ):
                continue
            for meanings in map(str.split, choices):
                found = [column for meaning in meanings if (column := self._column(meaning))]
                if len(found) == len(meanings):
                    groups[group] = found
                    break
                if found and (group in _NEVER_PARTIAL or any(c.is_said for c in found)):
                    lacking = min({*meanings} - {column.meaning for column in found})
                    raise InputError(
                        f"{self._table.path} has {found[0].heading}, but not {lacking}; "
                        f"name that column with {advice(f'HEADING={lacking}[UNIT]')}"
                    )
        return groups

    def _column(self, meaning: str) -> Column | None:
        """The one column with a meaning. What the user says comes before any heading."""
        found = [column for column in self._columns if column.meaning == meaning]
        found = [column for column in found if column.is_said] or found
        if len(found) > 1:
            raise InputError(
                f"{self._table.path} has two columns for {meaning}, {found[0].heading!r} and "
                f"{found[1].heading!r}; delete one, or give {advice(f'HEADING={UNUSED}')}"
            )
        return found[0] if found else None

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
        table = self._table
        timed = (row for row in table.rows() if not is_missing(row[self._time]))
        for row, stamp in zip(timed, map(int, self._stamps), strict=False):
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
            velocity = np.append(values["velocity"], values.get("climb", 0.0))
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
            yield Fix(stamp, np.append(values["position"], values.get("altitude", np.nan)))


def _clock(columns: list[Column]) -> Column | None:
    """The column to take the time from: the user's, or the best named, or one with a unit."""
    return min(
        (column for column in columns if column.meaning in _CLOCKS),
        key=lambda c: (not c.is_said, _CLOCKS.index(c.meaning), not c.unit),
        default=None,
    )


def _is_dismissed(column: Column) -> bool:
    return column.is_said and column.meaning == UNUSED
