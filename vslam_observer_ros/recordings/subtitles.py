"""The subtitles that DJI and Autel aircraft write with their video; see docs/video.md."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.measurements import Fix, Measurement, Pressure
from vslam_observer_ros.recordings.cues import cues
from vslam_observer_ros.recordings.log import Log, gimbal_mount
from vslam_observer_ros.recordings.pauses import by_dates
from vslam_observer_ros.recordings.recording import Datum
from vslam_observer_ros.recordings.video import Video, path_of

_N = r"\s*([-+]?\d+(?:\.\d+)?)"
_NAMED = re.compile(rf"latitude\s*:{_N}\s*\]\s*\[\s*longt?itude\s*:{_N}\s*\]")
_TRIPLE = re.compile(rf"(?:GPS|RTK)\s*\({_N}\s*,{_N}\s*,{_N}\s*(M?)\s*\)", re.IGNORECASE)
_HEMISPHERES = re.compile(rf"GPS\s*\(\s*([EW]):{_N}\s*,\s*([NS]):{_N}\s*,{_N}\s*m?\s*\)")  # Autel's
# A number counts only if something follows it, as the file may be cut in the middle of one.
_HEIGHT = re.compile(
    rf"(?:rel_alt\s*:|BAROMETER\s*[:(]|\b(?:Hb|ReH)\s*:|\bH\s|\[altitude\s*:){_N}[^\d.]"
)
_ALTITUDES = (  # the first that a file has is taken
    (re.compile(rf"abs_alt\s*:{_N}\s*\]"), Datum.SEA_LEVEL),
    (re.compile(rf"GPS\s*\(\s*[EW]:[^,()]*,[^,()]*,{_N}\s*m?\s*\)"), Datum.SEA_LEVEL),
    # Some models count these two from the sea, and others from the take-off.
    (re.compile(rf"altitude\s*:{_N}\s*\]"), Datum.UNKNOWN),
    (re.compile(r"(?:GPS|RTK)\s*\([^,()]*,[^,()]*,\s*([-+]?\d+\.\d+)\s*\)"), Datum.UNKNOWN),
    (_HEIGHT, Datum.TAKE_OFF),
)
_GIMBAL = re.compile(rf"(?:G\.PRY\s*\(|gb_pitch\s*:){_N}[^\d.]")
_FOCAL = re.compile(rf"focal_len\s*:{_N}[^\d.]")
_DIGITAL_ZOOM = re.compile(rf"(?:dzoom_ratio\s*:|DZOOM){_N}[^\d.]")
_LEAST_ZOOM = 0.005  # a share; a stated focal length flickers in its last digit
_DEGREE = 111_000.0  # metres
_GPS_SIGMA = 1.5  # metres


class Subtitles(Log):
    """A position for each cue, with the height and the gimbal's pitch if they are there."""

    in_video_time = True

    def __init__(self, *sources: Path | Video, starts: Sequence[int] = (0,)) -> None:
        self._sources = list(zip(sources, starts, strict=True))
        path, self.pauses = path_of(sources[0]), by_dates(sources, starts)
        if (first := next(self._cues(), None)) is None:
            raise InputError(f"{path} holds no subtitles")
        placed = next((text for _, text in self._cues() if _fix(0, text)), None)
        if placed is None:
            stated = any(form.search(first[1]) for form in (_NAMED, _TRIPLE, _HEMISPHERES))
            cause = "the aircraft had no GPS fix" if stated else "this model writes none"
            raise InputError(
                f"{path} holds no positions: {cause}; give a flight log with --telemetry"
            )
        # One field serves throughout, or a cue that lacks it would step to another datum.
        self._altitude, self.datum = next(
            ((field, datum) for field, datum in _ALTITUDES if field.search(placed)),
            (_HEIGHT, Datum.UNKNOWN),
        )
        self.focal_length = _focal_length(first[1])
        self.description = (
            f"{path.name} ({'Autel' if _HEMISPHERES.search(placed) else 'DJI'} subtitles)"
        )

    def zooms(self) -> list[tuple[int, float]]:
        """By the lens, and by any digital zoom on top of it."""
        changes, last = [], 1.0
        for stamp, text in self._cues():
            optical, digital = _focal_length(text), _DIGITAL_ZOOM.search(text)
            zoom = optical / self.focal_length if optical and self.focal_length else 1.0
            if digital:  # a whole number is in parts of ten thousand
                zoom *= float(digital[1]) / (1 if "." in digital[1] else 1e4) or 1.0
            if (
                (optical or digital)
                and 0.01 < zoom < 100.0
                and abs(zoom / last - 1.0) > _LEAST_ZOOM
            ):
                changes.append((stamp, last := zoom))
        return changes

    def __iter__(self) -> Iterator[Measurement]:
        for stamp, text in self._cues():
            height = _number(_HEIGHT, text)
            if gimbal := _GIMBAL.search(text):
                yield gimbal_mount(stamp, math.radians(float(gimbal[1])))
            if abs(height) < 1e4:
                yield Pressure(stamp, geodesy.standard_pressure(height))
            if fix := _fix(stamp, text, _number(self._altitude, text)):
                yield fix

    def _cues(self) -> Iterator[tuple[int, str]]:
        for source, start in self._sources:
            yield from ((self.pauses.stamp(start + stamp), text) for stamp, text in cues(source))


def _focal_length(text: str) -> float | None:
    """Older models write tenths of a millimetre."""
    found = _FOCAL.search(text)
    return (float(found[1]) / (1 if "." in found[1] else 10) or None) if found else None


def _number(field: re.Pattern[str], text: str) -> float:
    return float(found[1]) if (found := field.search(text)) else math.nan


def _fix(stamp: int, text: str, altitude: float = math.nan) -> Fix | None:
    if named := _NAMED.search(text):
        latitude, longitude = named.groups()
    elif sided := _HEMISPHERES.search(text):
        longitude, latitude = (
            "-" + degrees.lstrip("+-") if side in "WS" else degrees
            for side, degrees in (sided.groups()[:2], sided.groups()[2:4])
        )
    elif triple := _TRIPLE.search(text):
        # With a count of satellites the longitude comes first, and with an altitude the latitude.
        latitude, longitude, third, metres = triple.groups()
        if not ("." in third or metres):
            latitude, longitude = longitude, latitude
        if abs(float(latitude)) > 90:
            latitude, longitude = longitude, latitude
    else:
        return None
    place = np.array([float(latitude), float(longitude), altitude])
    if not place[:2].any() or abs(place[0]) > 90 or abs(place[1]) > 180:
        return None
    step = _DEGREE * 10.0 ** -max(len(part.partition(".")[2]) for part in (latitude, longitude))
    coarse = np.array([math.hypot(_GPS_SIGMA, 0.5 * step)] * 2 + [2.0 * _GPS_SIGMA])
    return Fix(stamp, place, coarse if step > _GPS_SIGMA else None)
