"""Keeps what the solve needs of a flight while the live system runs over it."""

import math
from array import array
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.sensors.cadence import Cadence
from vslam_observer_ros.egomotion.sensors.gps_history import GpsHistory
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array, match, median, norm
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.health import Concern
from vslam_observer_ros.mapping.mapping import Mapping
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Estimate,
    Fix,
    GpsVelocity,
    Imu,
    Keypoints,
    Measurement,
    Motion,
    Odometry,
    Pressure,
    Reference,
    Skipped,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline

_PARALLAX = 0.12  # radians, from one keyframe to the next
_SURVIVORS = 0.6  # a frame is also a keyframe when only this share of the tracks is left
_SHORTEST, _LONGEST = 0.15, 1.0  # seconds between keyframes
_KEYFRAMES, _VIEWS = 3000, 1000  # a flight with more keyframes, or described views, is thinned
_WAITING = 200  # frames whose pose may still come
_T = TypeVar("_T", Bearings, Keypoints)

FRAME = np.dtype(
    [
        ("stamp", "<i8"),  # on the common clock
        ("time", "<f8"),  # seconds, without the jitter of the stamps
        ("T_odom_camera", "<f8", (4, 4)),
        ("T_body_camera", "<f8", (4, 4)),
        ("T_map_body", "<f8", (4, 4)),
        ("twist", "<f4", 6),  # of the camera
        ("inverse_range", "<f4"),
        ("sigma", "<f4"),
        ("lied_for", "<f4"),
        ("concerns", "<u4"),
        ("gps", "u1"),
        ("reference", "u1"),
        ("on_map", "?"),
        ("odometer", "?"),  # whether another estimator has reported how the body moves
    ]
)


@dataclass
class Keyframe:
    """A frame that has a pose of its own in the graph."""

    frame: int
    bearings: Bearings
    T_body_camera: Array  # as it was declared, or else as the live filter guessed it
    keypoints: Keypoints | None
    flowing: bool = False  # whether the live filter saw the whole scene move, as water does


@dataclass
class Survey:
    """A frame's further corners, which are for the point cloud alone."""

    frame: int
    bearings: Bearings
    motion: Motion


class FlightLog:
    """The live pose of every frame, the bearings of the keyframes, and the other sensors."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.mapping: Mapping  # as the flight left it, with any map that was loaded
        self._begin()

    def _begin(self) -> None:
        self.keyframes: list[Keyframe] = []
        self.surveys: list[Survey] = []
        self.jolts: list[tuple[float, float, float]] = []  # as the filter has them, in our time
        self.camera: Camera | None = None
        self.origin: Array | None = None
        self.mode, self.gimbal, self.readout = "", False, 0.0
        self.antenna, self.imu_lever = np.zeros((2, 3))  # in the body
        self._frames = bytearray()
        self._samples: dict[type, array[float]] = {
            kind: array("d") for kind in (Imu, Fix, GpsVelocity, Pressure)
        }
        self._gps = GpsHistory(self.parameters.gps)
        self._cadences = {Imu: Cadence(), Estimate: Cadence()}
        self._zero: int | None = None
        self._odometer = -np.inf  # when it last reported
        self._tracked: OrderedDict[int, Bearings] = OrderedDict()
        self._surveyed: OrderedDict[int, Bearings] = OrderedDict()
        self._described: OrderedDict[int, Keypoints] = OrderedDict()
        self._keyed = -np.inf, np.eye(3)  # the time and the attitude of the last keyframe
        self._spare: Keyframe | None = None  # the newest frame, which ends the graph

    @property
    def frames(self) -> Array:
        """One FRAME for each live pose."""
        return np.frombuffer(self._frames, FRAME)

    def samples(self, kind: type) -> Array:
        """Returns a sensor's samples in order of time, each a row that begins with its time.

        An IMU has its rates and forces in body axes. A fix has its geodetic place and deviations,
        a velocity its three axes and deviation, and a barometer its height.
        """
        width = {Imu: 7, Fix: 7, GpsVelocity: 5, Pressure: 2}[kind]
        rows = np.array(self._samples[kind]).reshape(-1, width)
        return rows[np.unique(rows[:, 0], return_index=True)[1]]

    def record(self, pipeline: Pipeline, measurements: Iterable[Measurement]) -> Iterator[Estimate]:
        """Runs a pipeline as its own ``run`` does, and keeps what passes through it.

        If time runs backward, only the last stretch is kept.
        """
        on_tracked, survey, describe = pipeline.on_tracked, pipeline.survey, pipeline.describe

        def tracked(seen: Bearings | Skipped) -> None:
            _keep(self._tracked, seen if isinstance(seen, Bearings) else None)
            if on_tracked:
                on_tracked(seen)

        pipeline.on_tracked = tracked
        pipeline.survey = lambda: _keep(self._surveyed, survey())
        pipeline.describe = lambda motion: _keep(self._described, describe(motion))
        last = -math.inf
        for item in measurements:
            self._hear(item, pipeline.egomotion)
            for estimate in pipeline.add(item):
                if estimate.stamp <= last:
                    self._begin()
                last = estimate.stamp
                self._add(estimate, pipeline.egomotion, pipeline.tracker.camera)
                yield estimate
        for estimate in pipeline.run([]):
            self._add(estimate, pipeline.egomotion, pipeline.tracker.camera)
            yield estimate
        self._close()
        self.mapping = pipeline.observer.mapping

    def _hear(self, item: Measurement, egomotion: Egomotion) -> None:
        if not isinstance(item, Imu | Fix | GpsVelocity | Pressure | Odometry):
            return
        rig, gps, time = egomotion.rig, self._gps, self._seconds(egomotion.clocks.time(item))
        if isinstance(item, Imu) and item.accel is not None:
            time = self._cadences[Imu].regular(time)
            values = rig.rates(item.gyro).tolist() + rig.forces(item.accel).tolist()
            self._samples[Imu].extend([time, *values])
        elif isinstance(item, Fix):
            gps.add_fix(time, item)  # which leaves out the fixes that a driver only repeats
            if gps.fixes[-1][1] is item:
                self._samples[Fix].extend([time, *item.geodetic, *gps.sigma(item)])
        elif isinstance(item, GpsVelocity) and gps.settings.velocity_frame not in ("none", "body"):
            sigma = item.sigma or gps.settings.velocity_noise
            self._samples[GpsVelocity].extend([time, *rig.velocity(item).velocity, sigma])
        elif isinstance(item, Pressure):
            self._samples[Pressure].extend([time, geodesy.pressure_height(item.pascals)])
        elif isinstance(item, Odometry) and not (item.velocity is None and item.position is None):
            self._odometer = time

    def _add(self, estimate: Estimate, egomotion: Egomotion, camera: Camera | None) -> None:
        motion, health, rig = estimate.motion, estimate.health, egomotion.rig
        assert motion
        self.camera, self.origin, self.readout = camera, estimate.origin, motion.readout
        self.mode, self.gimbal = egomotion.mode, rig.gimbal
        self.antenna, self.imu_lever = rig.antenna, rig.T_body_imu[:3, 3]
        stamp, index = estimate.stamp + egomotion.clocks.camera, len(self._frames) // FRAME.itemsize
        time = self._cadences[Estimate].regular(self._seconds(stamp))
        while (f := egomotion.filter) and f.jolts:
            before, after, angle = f.jolts.pop()
            self.jolts.append((before + time - f.time, after + time - f.time, angle))
        T = estimate.T_odom_body @ motion.T_body_camera
        row = (
            stamp, time, T, motion.T_body_camera, estimate.T_map_body, motion.U,
            motion.inverse_range, health.sigma, health.lied_for, health.concerns | motion.concerns,
            health.gps, motion.reference, health.on_map, time - self._odometer < _LONGEST,
        )  # fmt: skip
        self._frames += np.array(row, FRAME).tobytes()
        if (bearings := self._tracked.pop(estimate.stamp, None)) is None:
            return
        keypoints = self._described.pop(estimate.stamp, None)
        if Concern.PICTURE_FROZEN in motion.concerns:
            bearings, keypoints = bearings.emptied(), None
        elif survey := self._surveyed.pop(estimate.stamp, None):
            self._add_survey(Survey(index, survey, motion))
        mount = rig.camera(estimate.stamp)
        mount = motion.T_body_camera if mount is None else mount
        estimator = egomotion.estimator
        flowing = isinstance(estimator, FilterEstimator) and estimator.vision.sees_current
        flowing &= motion.reference >= Reference.GPS  # or a wrong speed passes for a current
        self._spare = Keyframe(index, bearings, mount, keypoints, flowing)
        if self._is_keyframe(self._spare, time, T[:3, :3]):
            self._keyed = time, T[:3, :3]
            self._close()

    def _close(self) -> None:
        """Makes a keyframe of the newest tracked frame, unless it is one already."""
        self.keyframes += filter(None, [self._spare])
        self._spare = None
        if self.keyframes and self.keyframes[-1].keypoints:
            described = [keyframe for keyframe in self.keyframes if keyframe.keypoints]
            for keyframe in described[1::2] if len(described) > _VIEWS else ():
                keyframe.keypoints = None

    def _add_survey(self, survey: Survey) -> None:
        """Corners are matched from one survey to the next, so they are thinned in runs of four."""
        self.surveys.append(survey)
        if len(self.surveys) > _VIEWS:
            self.surveys = [each for k, each in enumerate(self.surveys) if k % 8 < 4]

    def _is_keyframe(self, new: Keyframe, time: float, R: Array) -> bool:
        (then, R_then), sparsity = self._keyed, max(len(self.keyframes) / _KEYFRAMES, 1.0)
        if time - then >= _LONGEST * sparsity or (new.keypoints and sparsity == 1.0):
            return True
        old = self.keyframes[-1].bearings
        if time - then < _SHORTEST or not len(old.ids):
            return False
        before, now = match(old.ids, new.bearings.ids)
        if len(now) < _SURVIVORS * len(old.ids):
            return True
        parallax = norm(old.directions[before] @ (R_then.T @ R) - new.bearings.directions[now])
        return median(parallax) > _PARALLAX * sparsity

    def _seconds(self, stamp: int) -> float:
        self._zero = stamp if self._zero is None else self._zero
        return (stamp - self._zero) / SECOND


def _keep(waiting: OrderedDict[int, _T], item: _T | None) -> _T | None:
    """Keeps what the tracker has made of a frame until that has its pose, and passes it on."""
    if item:
        waiting[item.stamp] = item
    if len(waiting) > _WAITING:
        waiting.popitem(last=False)
    return item
