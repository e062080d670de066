"""Version 2 of Parrot's per-frame metadata, as libvideo-metadata's vmeta_frame_v2.c lays it out.

The body is the stabilised view, not the airframe: the camera is fixed in it and looks forward.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import Fix, Odometry

PROFILE = 0x5032  # "P2"
MIME_TYPE = "application/octet-stream;type=com.parrot.videometadata2"
FOV_KEY = "com.parrot.picture.fov"
T_BODY_CAMERA = se3.pose(so3.R_FLU_OPTICAL)
_TIMESTAMP = 0x4531  # "E1"
_INVALID = 500 << 22  # degrees in fixed point, as the aircraft marks a position that it lacks
_SATELLITES = 14  # that a written record states
# id, words, ground distance, latitude, longitude, altitude and satellites, NED velocity,
# airspeed, the aircraft's and the view's quaternions, then twelve bytes that are not used here.
_BASE = struct.Struct(">HH4i3hh4h4h12x")
_EXTENSION = struct.Struct(">HH")


@dataclass
class Record:
    """One frame's metadata, with ENU world axes and forward-left-up bodies."""

    R_world_view: Array
    R_world_aircraft: Array | None
    geodetic: Array | None  # its height is above sea level, not the ellipsoid
    velocity: Array
    microseconds: int | None  # the capture time, on a monotonic clock

    def measurements(self, stamp: int) -> Iterator[Odometry | Fix]:
        """The record as input. A velocity without a position has no GPS behind it: left out."""
        if self.geodetic is None:
            yield Odometry(stamp, self.R_world_view, None, None)
        else:
            yield Odometry(stamp, self.R_world_view, None, self.velocity @ self.R_world_view)
            yield Fix(stamp, self.geodetic)


def parse(data: bytes) -> Record:
    """Reads one record with its extensions."""
    if data[:1] == b"P" and data[1:2].isdigit() and data[1:2] != b"2":
        raise InputError(
            f"its telemetry is Parrot's version {data[1:2].decode()}, as an Anafi's is, and only "
            "the Disco's version 2 is read. Export it to a CSV with Parrot's vmeta-extract, and "
            "give the CSV with --telemetry"
        )
    if len(data) < _BASE.size or int.from_bytes(data[:2], "big") != PROFILE:
        raise InputError("the metadata is not a whole record of Parrot's version 2")
    _, words, _, latitude, longitude, altitude, *values = _BASE.unpack_from(data)
    end = 4 + 4 * words
    view = _rotation(values[8:12])
    if not _BASE.size <= end <= len(data) or view is None:
        raise InputError("a metadata record is damaged")

    microseconds, at = None, _BASE.size
    while at + _EXTENSION.size <= end:
        kind, words = _EXTENSION.unpack_from(data, at)
        if kind == _TIMESTAMP and words >= 2 and at + 12 <= end:
            microseconds = int.from_bytes(data[at + 4 : at + 12], "big")
        at += 4 + 4 * words
    geodetic = np.array([latitude / 2**22, longitude / 2**22, (altitude >> 8) / 2**8])
    valid = abs(geodetic[0]) <= 90 and abs(geodetic[1]) <= 180 and (latitude or longitude)
    velocity = so3.R_ENU_NED @ values[:3] / 2**8
    return Record(view, _rotation(values[4:8]), geodetic if valid else None, velocity, microseconds)


def serialise(record: Record) -> bytes:
    """The inverse of :func:`parse`, with the format's quantisation."""
    place = [_INVALID, _INVALID, 0]
    if record.geodetic is not None:
        latitude, longitude, altitude = record.geodetic
        place = [
            round(latitude * 2**22),
            round(longitude * 2**22),
            round(altitude * 2**8) << 8 | _SATELLITES,
        ]
    values = [*(so3.R_ENU_NED @ record.velocity * 2**8), -(2**8)]
    for R in (
        so3.I3 if record.R_world_aircraft is None else record.R_world_aircraft,
        record.R_world_view,
    ):
        values += [*(so3.to_xyzw(so3.R_ENU_NED @ R @ so3.R_FLU_FRD)[[3, 0, 1, 2]] * 2**14)]
    extension = (
        b""
        if record.microseconds is None
        else struct.pack(">HHQ", _TIMESTAMP, 2, record.microseconds)
    )
    words = (_BASE.size + len(extension)) // 4 - 1
    return _BASE.pack(PROFILE, words, 0, *place, *map(round, values)) + extension


def _rotation(wxyz: list[int]) -> Array | None:
    """A quaternion from forward-right-down to NED, in our axes."""
    if not 0.98 < math.hypot(*wxyz) / 2**14 < 1.02:
        return None
    return so3.R_ENU_NED @ so3.from_xyzw([*wxyz[1:], wxyz[0]]) @ so3.R_FLU_FRD


def pinhole(width: int, height: int, horizontal: float, vertical: float) -> Camera:
    """The virtual camera with these fields of view, in degrees."""
    if not (1 < horizontal < 179 and 1 < vertical < 179):
        raise InputError(f"a field of view of {horizontal:g} by {vertical:g} degrees is impossible")
    fx, fy = (
        side / 2 / math.tan(math.radians(fov) / 2)
        for side, fov in ((width, horizontal), (height, vertical))
    )
    return Camera(width, height, fx, fy, (width - 1) / 2, (height - 1) / 2)
