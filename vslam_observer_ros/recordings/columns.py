"""What the columns of a telemetry CSV mean: by their headings, or as the user says."""

import math
import re
from typing import NamedTuple

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.table import split_heading
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.parameters.values import nearest

_DEGREE = math.pi / 180
# Each unit with its size. The first of each kind is assumed where a heading states none.
_TIME = {"s": SECOND, "ms": 1e6, "us": 1e3, "ns": 1.0, "hhmmss": SECOND}
_ANGLE = {"deg": _DEGREE, "rad": 1.0}
_COORDINATE = {"deg": 1.0, "rad": 1 / _DEGREE}
_LENGTH = {"m": 1.0, "ft": 0.3048, "cm": 0.01, "mm": 0.001}
_SPEED = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kt": 0.514444, "ft/s": 0.3048}
_RATE = {"rad/s": 1.0, "deg/s": _DEGREE}
_FORCE = {"m/s^2": 1.0, "g": GRAVITY}
_PRESSURE = {"Pa": 1.0, "hPa": 100.0, "mbar": 100.0, "kPa": 1e3}
_SPELLINGS = {
    "degrees?|°|º": "deg", "radians?": "rad", "met(er|re)s?": "m", "f(ee|oo)t": "ft",
    "knots?": "kt", "sec(ond)?s?": "s", "milli": "m", "micro|µ|μ": "u", "nano": "n",
    "dps$": "degs", "mps(?=2?$)": "ms", "²|(?<=/s)/s": "2", r"per|[\W_]": "",
}  # fmt: skip
_ALTITUDE = "(gps)?(alt(itude)?|height)(above)?"
_SEA, _ELLIPSOID = "a?msl|asl|sealevel", "ellipsoid|hae"
# Each meaning, with the headings that have it unasked, and its units.
MEANINGS: dict[str, tuple[str, dict[str, float]]] = {
    "time": ("time(stamp)?|t$|s$|osdflytime", _TIME),
    "date_time": ("datetime|utc", _TIME),
    **{f"gyro_{axis}": (f"g(yro)?{axis}", _RATE) for axis in "xyz"},
    **{f"accel_{axis}": (f"a(cc(el)?)?{axis}", _FORCE) for axis in "xyz"},
    "latitude": ("(osd)?lat(itude)?", _COORDINATE),
    "longitude": ("(osd)?long?(itude)?|lng", _COORDINATE),
    "altitude_msl": (f"{_ALTITUDE}({_SEA})", _LENGTH),
    "altitude_ellipsoid": (f"{_ALTITUDE}({_ELLIPSOID})", _LENGTH),
    "altitude": ("(osd)?alt(itude)?", _LENGTH),
    "gps_altitude": ("gpsalt(itude)?", _LENGTH),
    "rel_alt": ("relalt|heightabovetakeoff|baroalt|osdheight", _LENGTH),
    "pressure": ("pressure|baro", _PRESSURE),
    "gimbal_pitch": ("gimbalpitch", _ANGLE),
    "gimbal_pitch_raw": ("gimbalpitchraw", {"0.1 deg": 0.1 * _DEGREE} | _ANGLE),
    "is_video": ("is(taking)?video", {"": 1.0}),
    **{f"vel_{way}": (f"vel{way}|v{way[0]}", _SPEED) for way in ("east", "north", "up", "down")},
    "roll": ("roll", _ANGLE),
    "pitch": ("pitch", _ANGLE),
    "yaw": ("yaw|heading", _ANGLE),
}
UNUSED = "unused"
_LONGEST_HEADING = 200  # characters that are looked at


def advice(example: str) -> str:
    """How to say what a column means."""
    return f"--columns '{example}' (the parameter telemetry.columns)"


class Column(NamedTuple):
    """A column of the file. Its unit is empty if nothing states one."""

    position: int
    heading: str
    meaning: str
    unit: str
    is_said: bool  # whether the user gave the meaning

    def scale(self) -> float:
        """The factor that gives radians, SI units, degrees of a coordinate or nanoseconds."""
        units = _units(self.meaning)
        if not self.unit:
            return next(iter(units.values()))
        sizes = {_spelt(name): size for name, size in units.items()}
        factor = re.match(r"([-+]?\d+(\.\d+)?(e[-+]?\d\d?)?)?", self.unit)
        assert factor
        if (unit := _spelt(self.unit[factor.end() :])) not in sizes:
            raise InputError(
                f"the column {self.heading!r} is in {self.unit!r}, which is not one of "
                f"{', '.join(units)}; say its unit with {advice(self.example(next(iter(units))))}"
            )
        return float(factor[0] or 1.0) * sizes[unit]

    def example(self, unit: str) -> str:
        """What a user writes to give this column a unit."""
        meaning = "time" if _units(self.meaning) is _TIME else self.meaning
        return f"{split_heading(self.heading)[0]}={meaning}[{unit}]"


def _units(meaning: str) -> dict[str, float]:
    return MEANINGS.get(meaning, MEANINGS["time"])[1]


def _spelt(text: str) -> str:
    """The text with its units in one spelling, in letters and digits alone."""
    text = text.lower()
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return text


_PATTERNS = {
    meaning: re.compile(f"(?:{headings})(?P<unit>{'|'.join(map(_spelt, units))}|)")
    for meaning, (headings, units) in MEANINGS.items()
}


def _guess(heading: str) -> tuple[str, str]:
    """The meaning and the unit of a heading. A unit may be in brackets, or end the name."""
    name, unit = split_heading(heading[:_LONGEST_HEADING])
    if datum := re.search(f"({_SEA}|{_ELLIPSOID}|agl)$", unit):  # as in `Altitude (ft MSL)`
        name, unit = name + datum[0], unit[: datum.start()].rstrip(",")
    spelt = _spelt(name)
    for meaning, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(spelt):
            return meaning, unit or found["unit"]
    last = unit or re.split(r"[\W_]", heading[-_LONGEST_HEADING:])[-1]
    if "time" in name and _spelt(last) in _TIME:  # as in `time_boot_ms`
        return "other_time", last
    return UNUSED, ""


class Glossary:
    """What the user says of columns: ``HEADING=MEANING[UNIT]``, separated by commas."""

    def __init__(self, text: str) -> None:
        self._said: dict[tuple[str, str], tuple[str, str]] = {}
        known = {split_heading(meaning)[0]: meaning for meaning in (*MEANINGS, UNUSED)}
        for entry in filter(str.strip, text.split(",")):
            heading, _, said = entry.rpartition("=")
            name, unit = split_heading(said)
            if not heading or name not in known:
                raise InputError(
                    f"telemetry.columns has {entry.strip()!r}, but takes HEADING=MEANING[UNIT]; "
                    f"the nearest meaning is {known[nearest(name, known)]}"
                )
            units = _units(known[name])
            if not unit and len(units) > 1 and units is not _TIME:
                raise InputError(
                    f"telemetry.columns has {entry.strip()!r}; add the unit in brackets, "
                    f"which is one of {', '.join(units)}"
                )
            self._said[split_heading(heading)] = known[name], unit

    def columns(self, headings: list[str]) -> list[Column]:
        """Every column that has a heading. The user may leave a heading's brackets out."""
        columns = []
        for position, heading in enumerate(headings):
            name, unit = split_heading(heading)
            said = self._said.get((name, unit)) or self._said.get((name, ""))
            meaning, stated = said or _guess(heading)
            if name:
                columns.append(Column(position, heading, meaning, stated or unit, bool(said)))
        return columns

    def absent(self, headings: list[str]) -> list[str]:
        """The headings that the user spoke of, and that the file lacks."""
        there = {*map(split_heading, headings)}
        there |= {(name, "") for name, _ in there}
        return [name for name, unit in self._said if (name, unit) not in there]
