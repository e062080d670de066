"""What the estimators on the filter share: predict to a view, then update from each sensor."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.vision import Vision
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    GPS_DELAY,
    GYRO_BIAS,
    LENS,
    READOUT,
    SCENE,
    TIME_OFFSET,
    VELOCITY,
)
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.sensors.barometer import Barometer
from vslam_observer_ros.egomotion.sensors.gps import GpsFusion
from vslam_observer_ros.egomotion.unmodelled import Unmodelled
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import lens, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.parameters.definition import Parameters

_LEAST_AGREEMENT = 0.15  # of the features, below which the estimate has left them for good
_WITNESS_AGREEMENT = 0.45  # and from which they may bear witness against GPS
_BLIND_AFTER = 1.5  # seconds, beyond the time between frames, without features that fit
_COAST_TIME = 15.0  # seconds that an IMU is trusted alone
_COAST_SIGMA = 1.0  # m/s
_ADRIFT_SHARE = 0.5  # of a scene of water that counts as moving, as its current is estimated
_MAX_SPEED = 400.0  # m/s


class Waiting(NamedTuple):
    """A keyframe that has not been used yet, with the filter's time and attitude at it."""

    time: float
    R_world_body: Array
    view: View


class FilterEstimator(ABC):
    """The filter with its sensors. A subclass says how it starts, and how it predicts."""

    flow_pixels: float  # the uncertainty of a frame's turn, from which the flow knows it better

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        self.filter: Filter | None = None
        self.vision = Vision(parameters.egomotion.keyframes, parameters.egomotion.landmarks)
        self.gps = GpsFusion(inputs.gps, inputs.drops)
        self.barometer = Barometer(inputs.heights)
        self.unmodelled = Unmodelled()
        self._parameters, self._inputs = parameters, inputs
        self._exposure_delay = 0.0
        self._placements = 0
        self._aided = -math.inf  # when anything last held the position
        self._previous: View | None = None
        self._deferred: View | None = None
        self._keyframe: Waiting | None = None

    @property
    def reference(self) -> Reference:
        """What holds the world in place."""
        return self.gps.reference

    @property
    def fixes(self) -> int:
        """How many absolute positions have moved the estimate."""
        return self.gps.fixes

    @property
    def lost(self) -> bool:
        """Whether the estimate has left its measurements for good, and must start again."""
        if self.filter is None:
            return False
        # An IMU that still knows the velocity is right, and it is the scene that moves.
        disowned = self.vision.agreement < _LEAST_AGREEMENT and not (
            self.vision.established and self.filter.sigma(VELOCITY) < _COAST_SIGMA
        )
        return self.gps.lost or disowned or not self.filter.speed < _MAX_SPEED

    def step(self, view: View) -> Step | None:
        """Advances to a view. None until there is enough to start from."""
        self.finish_frame()
        previous = self._previous
        if self.filter is None or previous is None:
            self.filter = self._start(view)
            if self.filter is None:
                return None
            motion, sigma = np.eye(4), np.zeros(6)
            self._aided = view.time
        else:
            motion, sigma = self._move(self.filter, previous, view)
        interval = view.time - previous.time if previous else 0.0
        sighted = view.time - self.vision.held < _BLIND_AFTER + interval
        f, vision, fixes = self.filter, self.vision, self.fixes
        self.unmodelled.advance(
            interval, f.x[VELOCITY], f.x[SCENE], max(vision.moving, _ADRIFT_SHARE * vision.adrift)
        )
        self.gps.integrity.unmodelled = self.unmodelled.speed_sigma
        self.gps.integrity.tracking_noise = vision.noise
        self._aid(f, sighted and vision.agreement > _WITNESS_AGREEMENT and not vision.adrift)
        if self.fixes != fixes:
            self.unmodelled.clear()
        self._previous = view
        return self._result(f, view, motion, sigma, sighted)

    def finish_frame(self) -> None:
        """Updates the filter from the last view's bearings, if its step did not wait for that."""
        view, self._deferred = self._deferred, None
        if not (view and (f := self.filter)):
            return
        if self._keyframe and f.time - self._keyframe.time >= self._lookahead():
            self._use_keyframe(f)
        if not self._keyframe and self.vision.is_keyframe(f.time, view.bearings):
            self.vision.add_keyframe(f, view.bearings, view.T_body_camera)
            self._keyframe = Waiting(f.time, f.R, view)
            if not self._lookahead():
                self._use_keyframe(f)

    def _lookahead(self) -> float:
        """Seconds that a keyframe waits for the samples that tell its angular rate."""
        return 0.0

    def _use_keyframe(self, f: Filter) -> None:
        keyframe, self._keyframe = self._keyframe, None
        if keyframe:
            self.vision.observe(f, keyframe.view.bearings)

    def _aid(self, f: Filter, witness: bool) -> None:
        self.gps.apply(f, witness)
        if self.gps.placements != self._placements:
            self._placements = self.gps.placements
            self.barometer.restart()
        self.barometer.apply(f)

    def _result(self, f: Filter, view: View, motion: Array, sigma: Array, sighted: bool) -> Step:
        concerns, standing = self.gps.concerns, self.gps.standing
        if not sighted:
            concerns |= Concern.NO_VISION
        if sighted or standing is Gps.USED or self._has_odometry(f):
            self._aided = view.time
        elif view.time - self._aided > _COAST_TIME:
            concerns |= Concern.COASTING
        return Step(
            T_previous_camera=motion,
            sigma=sigma,
            T_body_camera=f.mounted(view.T_body_camera),
            T_world_body=f.T_world_body,
            covariance=f.P[:6, :6] + np.diag(self.gps.extra_variance() + self.unmodelled.variance),
            body_twist=np.concatenate([f.rate, f.x[VELOCITY] @ f.R]),
            speed_sigma=math.hypot(f.sigma(VELOCITY), self.unmodelled.speed_sigma),
            gps=standing,
            concerns=concerns,
            lens_error=f.x[LENS].copy(),
            readout=float(f.x[READOUT]),
            flow_rate=f.flow_rate,
            exposure_delay=self._exposure_delay,
        )

    def _has_odometry(self, f: Filter) -> bool:
        return self._inputs.odometry.is_metric(f.time)

    def _move(self, f: Filter, previous: View, view: View) -> tuple[Array, Array]:
        """Predicts to a view. Returns the camera's motion, free of any jump, and its deviations."""
        dt = view.time - previous.time
        before = f.T_world_camera(previous.T_body_camera)
        variance = self._predict(f, view.time + f.x[TIME_OFFSET])
        after, velocity = f.T_world_camera(view.T_body_camera), f.x[VELOCITY].copy()
        self._correct(f, dt)
        after[:3, 3] += 0.5 * dt * (f.x[VELOCITY] - velocity)
        motion = se3.inverse(before) @ after

        turn = math.sqrt(variance + f.sigma(GYRO_BIAS) ** 2 / 3 * dt**2)
        sigma = np.array([turn, f.sigma(VELOCITY) / math.sqrt(3) * dt]).repeat(3) + 1e-9
        pixel = view.bearings.pixel_angle
        if turn > self.flow_pixels * pixel:
            shared = flow.pairs(previous.bearings, view.bearings)
            then, now = (lens.corrected(y, f.x[LENS]) for y in shared)
            motion = flow.refine(motion, sigma, then, now, self.vision.noise * pixel)

        # Of the three clocks, the IMU's, the camera's and GPS's, believe the middle one.
        clocks = sorted([0.0, f.x[TIME_OFFSET], -f.x[GPS_DELAY]])
        self._exposure_delay += min(dt, 1.0) * (f.x[TIME_OFFSET] - clocks[1] - self._exposure_delay)
        self._deferred = view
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
