"""The estimators that are built on the filter: one for an IMU, and one for odometry."""

import math
from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from vslam_observer_ros.egomotion import flow, start
from vslam_observer_ros.egomotion.filter import (
    GPS_DELAY,
    GYRO_BIAS,
    LENS,
    TIME_OFFSET,
    VELOCITY,
    Filter,
)
from vslam_observer_ros.egomotion.gps_history import GpsHistory
from vslam_observer_ros.egomotion.gps_tie import GpsTie
from vslam_observer_ros.egomotion.inertial import ImuHistory
from vslam_observer_ros.egomotion.kinematic import OdometryHistory
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.egomotion.vision import Vision
from vslam_observer_ros.geometry import lens, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Tie

_START_SPANS = (0.6, 3.0)  # seconds of frames: the least to start from, and the most to wait for
_START_KEYFRAMES = 7


class FilterEstimator(ABC):
    """What both share: predict to a view, then update from GPS and bearings."""

    def __init__(self, keyframes: int, gps: GpsHistory, drops: Counter[str]) -> None:
        self.filter: Filter | None = None
        self.vision = Vision(keyframes)
        self._keyframes = keyframes
        self._gps = GpsTie(gps, drops)
        self._lead = 0.0
        self._previous: View | None = None
        self._unused: View | None = None

    @property
    def tie(self) -> Tie:
        """What holds the world in place."""
        return self._gps.tie

    @property
    def fixes(self) -> int:
        """How many absolute positions have moved the estimate."""
        return self._gps.fixes

    @property
    def lost(self) -> bool:
        """Whether the estimate has left its measurements for good, and must start again."""
        if self.filter is None:
            return False
        speed = np.linalg.norm(self.filter.x[VELOCITY])
        return self._gps.lost or self.vision.agreement < 0.15 or not speed < 400.0

    def step(self, view: View) -> Step | None:
        """Advances to a view. None until there is enough to start from."""
        self.settle()
        if self.filter is None or self._previous is None:
            self.filter = f = self._start(view)
            if f is None:
                return None
            motion, sigma = np.eye(4), np.zeros(6)
        else:
            f = self.filter
            motion, sigma = self._move(f, self._previous, view)
            self._unused = view
        self._gps.apply(f)
        self._previous = view
        return Step(
            T_previous_camera=motion,
            sigma=sigma,
            T_body_camera=f.mounted(view.T_body_camera),
            T_world_body=f.T_world_body,
            covariance=f.P[:6, :6] + np.diag(self._gps.extra_variance()),
            body_twist=np.concatenate([f.rate, f.x[VELOCITY] @ f.R]),
            lens_error=f.x[LENS].copy(),
            lead=self._lead,
        )

    def settle(self) -> None:
        """Updates the filter from the last view's bearings. Its step did not wait for that."""
        view, self._unused = self._unused, None
        if view and self.filter:
            self.vision.observe(self.filter, view.bearings, view.T_body_camera)

    def _move(self, f: Filter, previous: View, view: View) -> tuple[Array, Array]:
        """Predicts to a view. Returns the camera's motion, free of any jump, and its deviations."""
        dt = view.time - previous.time
        before = f.T_world_body @ f.mounted(previous.T_body_camera)
        variance = self._predict(f, view.time + f.x[TIME_OFFSET])
        after, velocity = f.T_world_body @ f.mounted(view.T_body_camera), f.x[VELOCITY].copy()
        self._correct(f, dt)
        after[:3, 3] += 0.5 * dt * (f.x[VELOCITY] - velocity)
        motion = se3.inverse(before) @ after

        turn = math.sqrt(variance + f.P[GYRO_BIAS, GYRO_BIAS].trace() / 3 * dt**2)
        sigma = np.repeat([turn, math.sqrt(f.P[VELOCITY, VELOCITY].trace() / 3) * dt], 3) + 1e-9
        pixel = view.bearings.pixel_angle
        if turn > 0.25 * pixel:  # flow knows the rotation better
            shared = flow.pairs(previous.bearings, view.bearings)
            then, now = (lens.corrected(y, f.x[LENS]) for y in shared)
            motion = flow.refine(motion, sigma, then, now, self.vision.noise * pixel)

        # Of the three clocks, the IMU's, the camera's and GPS's, believe the middle one.
        clocks = sorted([0.0, f.x[TIME_OFFSET], -f.x[GPS_DELAY]])
        self._lead += min(dt, 1.0) * (f.x[TIME_OFFSET] - clocks[1] - self._lead)
        return motion, sigma

    @abstractmethod
    def _start(self, view: View) -> Filter | None:
        """A filter at this view, if one can be had."""

    @abstractmethod
    def _predict(self, f: Filter, time: float) -> float:
        """Moves the filter to ``time``, and returns the variance of that rotation."""

    @abstractmethod
    def _correct(self, f: Filter, interval: float) -> None:
        """Uses whatever else the sensor says, ``interval`` seconds after the last time."""


class InertialEstimator(FilterEstimator):
    """IMU, GPS and bearings. Estimates both biases, the camera's clock and its mount's rotation."""

    def __init__(
        self, keyframes: int, gps: GpsHistory, drops: Counter[str], imu: ImuHistory
    ) -> None:
        super().__init__(keyframes, gps, drops)
        self._imu, self._history = imu, gps
        self._waiting: list[View] = []
        self._tried = -math.inf

    def _predict(self, f: Filter, time: float) -> float:
        return self._imu.predict(f, time)[1]

    def _correct(self, f: Filter, interval: float) -> None:
        """An IMU's own attitude is not used after the start: it repeats the same samples."""

    def _start(self, view: View) -> Filter | None:
        soonest, latest = _START_SPANS
        self._waiting = [v for v in self._waiting if v.time > view.time - latest - 0.5] + [view]
        span = view.time - self._waiting[0].time
        # A rig that cannot start should not spend a core on trying.
        if span < soonest or view.time - self._tried < (0.4 if span < latest + 0.4 else 2.0):
            return None
        self._tried = view.time
        # All the frames if tracks last that long, or else only the latest.
        for length in (span, soonest) if span > soonest + 0.3 else (span,):
            views = self._spread(length)
            speed = self._history.speed(views[0].time, view.time)
            found = start.from_bearings(views, self._imu, speed)
            if found and found.plausible:
                return self._replay(found, views) if found.sure or span >= latest else None
        if speed and span >= (latest if found else 0.6 * latest):
            return self._replay(
                start.blind(views[0].time, view.time, self._imu, speed), views[:1] + [view]
            )
        return None

    def _spread(self, length: float) -> list[View]:
        recent = [v for v in self._waiting if v.time >= self._waiting[-1].time - length - 1e-6]
        count = min(_START_KEYFRAMES, self._keyframes, len(recent))
        return [recent[round(k)] for k in np.linspace(0, len(recent) - 1, count)]

    def _replay(self, found: start.Start, views: list[View]) -> Filter:
        f = found.filter(views[0].time)
        f.set_rate(self._imu.mean(f.time - 0.02, f.time + 0.02)[:3] - found.gyro_bias, 0.0)
        self.vision = Vision(self._keyframes, 1.5 * found.noise)
        for view in views:
            self._imu.predict(f, view.time)
            self.vision.keep(f, view.bearings, view.T_body_camera)
        self.vision.spend(f, iterations=4)
        self._waiting = []
        return f


class OdometryEstimator(FilterEstimator):
    """Attitude and velocity from elsewhere, with GPS if there is any, and bearings."""

    def __init__(
        self, keyframes: int, gps: GpsHistory, drops: Counter[str], odometry: OdometryHistory
    ) -> None:
        super().__init__(keyframes, gps, drops)
        self._odometry = odometry
        self._located = 0

    @property
    def tie(self) -> Tie:
        """GPS if there has been a fix, or else the odometry's own frame."""
        return self._gps.tie or (Tie.ODOMETRY if self._located else Tie.NONE)

    @property
    def fixes(self) -> int:
        """How many absolute positions have moved the estimate."""
        return self._gps.fixes + self._located

    def _start(self, view: View) -> Filter | None:
        odometry = self._odometry
        if max(odometry.newest_velocity, odometry.newest_position) < view.time - 1.0:
            return None
        f = odometry.start(view.time)
        self._correct(f, 1.0)
        return f

    def _predict(self, f: Filter, time: float) -> float:
        return self._odometry.predict(f, time)

    def _correct(self, f: Filter, interval: float) -> None:
        self._odometry.correct(f, interval)
        if self._gps.tie is Tie.NONE:
            self._located += self._odometry.locate(f)
