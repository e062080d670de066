"""The subtitles that a DJI aircraft writes beside its video; see docs/video.md."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import open_text
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.measurements import SECOND, Fix, Measurement, Pressure
from vslam_observer_ros.recordings.log import Log, gimbal_mount

_MAX_CUE = 1 << 14  # characters
_N = r"\s*([-+]?\d+(?:\.\d+)?)"
_TIME = re.compile(r"(\d{1,3}):(\d\d):(\d\d)[,.](\d{1,3})\s*-->")
_NAMED = re.compile(rf"latitude\s*:{_N}\s*\]\s*\[\s*longt?itude\s*:{_N}\s*\]")
_TRIPLE = re.compile(rf"(?:GPS|RTK)\s*\({_N}\s*,{_N}\s*,{_N}\s*(M?)\s*\)", re.IGNORECASE)
# A number counts only if something follows it, as the file may be cut in the middle of one.
_ALTITUDE = re.compile(rf"(?:abs_alt|altitude)\s*:{_N}\s*\]")
_HEIGHT = re.compile(rf"(?:rel_alt\s*:|BAROMETER\s*[:(]|\bHb\s*:|\bH\s|\[altitude\s*:){_N}[^\d.]")
_GIMBAL = re.compile(rf"(?:G\.PRY\s*\(|gb_pitch\s*:){_N}[^\d.]")
_FOCAL = re.compile(rf"focal_len\s*:{_N}[^\d.]")
_DEGREE = 111_000.0  # metres
_GPS_SIGMA = 1.5  # metres


class Subtitles(Log):
    """A position for each cue, with the height and the gimbal's pitch if they are there."""

    in_video_time = True

    def __init__(self, path: Path) -> None:
        self._path = path
        first = next(self._cues(), None)
        if first is None:
            raise InputError(f"{path} holds no subtitles")
        if not any(isinstance(item, Fix) for item in self):
            stated = _NAMED.search(first[1]) or _TRIPLE.search(first[1])
            cause = "the aircraft had no GPS fix" if stated else "this model writes none"
            raise InputError(
                f"{path} holds no positions: {cause}; give a flight log with --telemetry"
            )
        if focal := _FOCAL.search(first[1]):
            # Older models write tenths of a millimetre.
            self.focal_length = float(focal[1]) / (1 if "." in focal[1] else 10) or None
        self.description = f"{path.name} (DJI subtitles)"

    def __iter__(self) -> Iterator[Measurement]:
        for stamp, text in self._cues():
            height = float(found[1]) if (found := _HEIGHT.search(text)) else math.nan
            if gimbal := _GIMBAL.search(text):
                yield gimbal_mount(stamp, math.radians(float(gimbal[1])))
            if abs(height) < 1e4:
                yield Pressure(stamp, geodesy.standard_pressure(height))
            if fix := _fix(stamp, text, height):
                yield fix

    def _cues(self) -> Iterator[tuple[int, str]]:
        stamp, text = None, ""
        with open_text(self._path) as file:
            while line := file.readline(_MAX_CUE):
                if time := _TIME.search(line):
                    if stamp is not None:
                        yield stamp, text
                    hours, minutes, seconds = map(int, time.groups()[:3])
                    stamp = (3600 * hours + 60 * minutes + seconds) * SECOND
                    stamp, text = stamp + int(time[4].ljust(9, "0")), ""
                elif len(text) < _MAX_CUE:
                    text += line
        if stamp is not None:
            yield stamp, text


def _fix(stamp: int, text: str, height: float) -> Fix | None:
    """Where no altitude is given, the height above the take-off stands for it."""
    altitude = float(found[1]) if (found := _ALTITUDE.search(text)) else height
    if named := _NAMED.search(text):
        latitude, longitude = named.groups()
    elif triple := _TRIPLE.search(text):
        # With a count of satellites the longitude comes first, and with an altitude the latitude.
        latitude, longitude, third, metres = triple.groups()
        if not ("." in third or metres):
            latitude, longitude = longitude, latitude
        elif not metres:
            altitude = float(third)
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
