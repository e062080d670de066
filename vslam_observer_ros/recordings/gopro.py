"""The IMU and GPS in a GoPro's own video. GoPro calls the format GPMF.

The telemetry comes in payloads of about a second, each with a batch of every stream. The library
splits them up. Its own list of IMU samples is not used, because it pairs the gyro with the
accelerometer by index, and some cameras sample the two at different rates.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import FIX_3D, SECOND, Fix, GpsVelocity, Imu, Measurement
from vslam_observer_ros.recordings.camera_logs import parse
from vslam_observer_ros.recordings.log import Log
from vslam_observer_ros.recordings.recording import Datum
from vslam_observer_ros.recordings.video import Clips, Video

Batch = dict[str, Any]  # the tags of one stream in one payload
# GoPro's axes in the body's. A small letter is the opposite direction.
_AXES = {"X": (0, 1, 0), "Y": (-1, 0, 0), "Z": (0, 0, 1)}
_TYPES = str.maketrans("sSlLjJ", "hHiIqQ")  # GPMF's letters for integers, and NumPy's
_HEADER = 8  # bytes before the values of a tag
_MAX_JITTER = 0.2  # seconds by which a batch may start off its stream's even pace
_MAX_DILUTION = 5.0  # of precision; GoPro calls anything less a good fix
# Seconds by which a Karma's fixes reach its camera late. It was measured on GoPro's one sample
# flight, against the accelerometer; `check` names what remains on another.
_KARMA_DELAY = 0.64


def gpmf_track(video: Video) -> int | None:
    """Returns the index of the track that holds GPMF, if the video has one."""
    return video.data_track(b"DEVC")


class GoProLog(Log):
    """The body is the camera's own: forward is where the lens points."""

    in_video_time = needs_calibration = True

    def __init__(self, clips: Clips) -> None:
        try:
            files = [_File(video) for video in clips.videos]
            settings = files[0].settings
            is_stabilised = (_tag(settings, "EISA") or _tag(settings, "EISE") or "N")[0] != "N"
            parts = list(zip(files, np.divide(clips.starts, SECOND), strict=True))
            self._imu = _joined(
                [(np.zeros((0, 7)) if is_stabilised else f.imu(), t) for f, t in parts]
            )
            self._gps = _joined([(file.gps(), start) for file, start in parts])
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"the telemetry in {clips.videos[0].path} is damaged or of a kind that is not "
                "known; copy the file from the camera again, or give a log with --telemetry"
            ) from None
        self.datum, self.is_lined_up = files[0].datum, is_stabilised or files[0].has_clock
        sensors = ["gyro, accel"] * bool(len(self._imu)) + ["position"] * bool(len(self._gps))
        self.description = f"{files[0].model}'s own telemetry ({', '.join(sensors)})"
        stabilised = (
            "the camera stabilised this video, so the images do not turn with its IMU. To use the "
            "IMU, turn HyperSmooth or video stabilisation off before the next flight"
        )
        if not sensors:
            cause = stabilised if is_stabilised else "it has no IMU samples either"
            raise InputError(f"{clips.videos[0].path} has no GPS fix, and {cause}")
        self.notes = [f"only GPS is used, because {stabilised}"] * is_stabilised
        if not len(self._gps):
            self.notes.append(
                "the camera had no GPS fix, so the track is not placed on the Earth. If it has "
                "GPS, turn that on and wait for its icon before you record"
            )
        if is_stabilised and _tag(settings, "VFOV") in ("W", "L") and _tag(settings, "ZFOV"):
            self.needs_calibration = False
            self.diagonal_view = math.radians(_tag(settings, "ZFOV"))
            self.is_fisheye = _tag(settings, "VFOV") == "W"
        # A camera that is not upright turns its images, and `calibrate` has to find by how much.
        if not is_stabilised and _tag(settings, "OREN") in (None, "U"):
            self.mount = se3.from_mount((0.0,) * 6)

    def __iter__(self) -> Iterator[Measurement]:
        imu = (Imu(round(row[0] * SECOND), row[1:4], row[4:]) for row in self._imu)
        return heapq.merge(imu, self._fixes(), key=lambda item: item.stamp)

    def _fixes(self) -> Iterator[Measurement]:
        for row in self._gps:
            if np.isfinite(row[4]):
                yield GpsVelocity(round(row[0] * SECOND), np.append(row[4:], 0.0))
            yield Fix(round(row[0] * SECOND), row[1:4])


class _File:
    """The streams of one file, as rows that start with the seconds since its first frame."""

    def __init__(self, video: Video) -> None:
        if (track := gpmf_track(video)) is None:
            raise InputError(f"{video.path} is not of the same flight: it has no GoPro telemetry")
        period = max(time for time, _ in islice(video.samples(track), 2)) / SECOND
        self.model, payloads = parse(video.path, "telemetry")
        self.settings: Batch = payloads[0]["Default"]
        self.datum = Datum.ELLIPSOID
        if len(payloads[0]) == 1:  # newer cameras have the settings in an entry of their own
            del payloads[0]
        self._payloads = [(k * period, payload) for k, payload in enumerate(payloads)]
        self._first_frame = _clock(self._payloads[0][1].get("Exposure", {}))
        self.has_clock = math.isfinite(self._first_frame)

    def imu(self) -> Array:
        """Returns the gyro and the accelerometer in the body's axes, at the slower one's rate."""
        if not self._batches("Gyroscope", "Data"):
            return np.zeros((0, 7))
        (turn_times, gyro), (times, accel) = map(self._vectors, ("Gyroscope", "Accelerometer"))
        # A faster gyro is averaged over each of the accelerometer's periods.
        period, step = times[1] - times[0], turn_times[1] - turn_times[0]
        edges = np.append(turn_times, turn_times[-1] + step) - step / 2
        angles = np.vstack([np.zeros(3), gyro.cumsum(axis=0) * step])
        starts, ends = ((times + side * period).clip(*edges[[0, -1]]) for side in (-0.5, 0.5))
        turns = [np.interp(ends, edges, axis) - np.interp(starts, edges, axis) for axis in angles.T]
        spans = ends - starts
        rows = np.column_stack([times, *(turns / np.maximum(spans, 1e-9)), accel])
        return rows[spans > period / 2]

    def gps(self) -> Array:
        """Returns the fixes: latitude, longitude, altitude, and any speeds east and north."""
        if batches := self._batches("GPS9", _key("GPS9")):
            values = [_records(batch, "GPS9") for _, batch in batches]
            good = [(v[:, 8] >= FIX_3D) & (v[:, 7] < _MAX_DILUTION) for v in values]
        elif batches := self._batches("GPS", "Data"):
            values = [np.divide(batch["Data"], batch["Scale"]) for _, batch in batches]
            good = [
                np.full(len(v), _tag(b, "GPSF") >= FIX_3D and _tag(b, "GPSP") < 100 * _MAX_DILUTION)
                for v, (_, b) in zip(values, batches, strict=True)
            ]
        else:
            return self._karma_gps()
        if _tag(batches[0][1], "GPSA") == "MSLV":
            self.datum = Datum.SEA_LEVEL
        starts, counts = self._starts(batches), [len(v) for v in values]
        period = np.median(np.diff(starts) / counts[:-1]) if len(starts) > 1 else 0.0
        times = np.concatenate(
            [t + period * np.arange(n) for t, n in zip(starts, counts, strict=True)]
        )
        rows = np.column_stack([times, np.vstack(values)[:, :3], np.full((len(times), 2), np.nan)])
        return rows[np.concatenate(good)]

    def _karma_gps(self) -> Array:
        """A Karma drone sends the camera its receiver's raw fixes, on the autopilot's clock."""
        batches = [(t, _records(b, "GPRI")) for t, b in self._batches("GPRI", _key("GPRI"))]
        if not batches:
            return np.zeros((0, 6))
        self.datum = Datum.SEA_LEVEL
        zero = np.median([values[0, 0] - time for time, values in batches]) + _KARMA_DELAY
        values = np.vstack([values for _, values in batches])
        speed, course = values[:, 6], np.radians(values[:, 7])
        columns = (
            values[:, 0] - zero,
            values[:, 1:4],
            speed * np.sin(course),
            speed * np.cos(course),
        )
        return np.column_stack(columns)[values[:, 8] >= FIX_3D]

    def _batches(self, stream: str, key: str) -> list[tuple[float, Batch]]:
        return [(t, p[stream]) for t, p in self._payloads if p.get(stream, {}).get(key)]

    def _starts(self, batches: Sequence[tuple[float, Batch]]) -> Array:
        """Returns when each batch starts, by the camera's own clock if the file has that."""
        own = np.array([_clock(batch) for _, batch in batches]) - self._first_frame
        return own if np.isfinite(own).all() else np.array([time for time, _ in batches])

    def _vectors(self, stream: str) -> tuple[Array, Array]:
        """Returns an inertial stream's times and values. Its samples are evenly spaced."""
        batches = self._batches(stream, "Data")
        values = [
            np.array([(v["x"], v["y"], v["z"]) for v in batch["Data"]]) / batch["Scale"]
            for _, batch in batches
        ]
        *firsts, count = accumulate(map(len, values), initial=0)
        if len(firsts) < 2:
            raise InputError("the video is too short: record for a minute or more")
        starts = self._starts(batches)
        times = np.polyval(np.polyfit(firsts, starts, 1), np.arange(count))
        if np.abs(times[firsts] - starts).max() > _MAX_JITTER:
            raise ValueError("a batch is missing")
        return times, np.vstack(values) @ _channels(batches[0][1])


def _channels(batch: Batch) -> Array:
    """Returns the direction in the body of each of a stream's three channels."""

    def directions(letters: str, axes: dict[str, Any]) -> Array:
        return np.array([np.multiply(axes[c.upper()], 1 if c.isupper() else -1) for c in letters])

    if "OrientationIn" in batch:
        return directions(batch["OrientationIn"], _AXES)
    # Older cameras do not name their axes. The library says how to put theirs in the order ZXY.
    reordered = directions(
        batch.get("Orientation", "XYZ"), dict(zip("XYZ", np.eye(3), strict=True))
    )
    return reordered.T @ directions("ZXY", _AXES)


def _joined(parts: Sequence[tuple[Array, float]]) -> Array:
    """Joins the rows of consecutive files, and leaves out those that would go back in time."""
    rows = np.vstack([rows + start * np.eye(1, rows.shape[1]) for rows, start in parts])
    return rows[np.diff(np.maximum.accumulate(rows[:, 0]), prepend=-np.inf) > 0]


def _key(name: str) -> str:
    """The library keeps a tag that it does not know under its name in hexadecimal."""
    return f"0x{name.encode().hex()}"


def _tag(batch: Batch, name: str) -> Any:
    return batch.get(_key(name))


def _clock(batch: Batch) -> float:
    """Returns the seconds on the camera's clock of a batch's first sample, or NaN."""
    return float(batch.get("TimestampUs", math.nan)) / 1e6


def _records(batch: Batch, name: str) -> Array:
    """Unpacks a stream whose fields have several types, which the library leaves as bytes."""
    fields = np.dtype(",".join(f">{code}" for code in _tag(batch, "TYPE").translate(_TYPES)))
    packed = np.frombuffer(bytes(_tag(batch, name)), fields, offset=_HEADER)
    return structured_to_unstructured(packed, float) / batch["Scale"]
