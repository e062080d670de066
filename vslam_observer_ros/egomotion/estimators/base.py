"""What the estimators on the filter share: predict to a view, then update from each sensor."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.vision import Vision
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.learnt import Learnt
from vslam_observer_ros.egomotion.filter.state import (
    CURRENT,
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
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.explanations import UNSETTLED_SHARE
from vslam_observer_ros.geometry import lens, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.parameters.definition import Parameters

_LEAST_AGREEMENT = 0.15  # of the features, below which the estimate has left them for good
_SOUND_AGREEMENT = 0.45  # and from which they vouch for it
_BLIND_AFTER = 1.5  # seconds, beyond the time between frames, without features that fit
_COAST_SIGMA = 1.0  # m/s
_WATER_SHARE = 0.5  # of a scene of water that counts as moving, as its current is estimated
_SCALE_ERROR = 0.002  # a share of the way, from a tracker's biases and what remains of the lens
_MOVING_SCENE = 0.3  # m/s, if none of the features were still
_MOSTLY_MISFIT = 0.7  # a share of the features, from which it may be the IMU that runs away
_RUNAWAY = 0.25  # m/s² at which it would; features that fit again take that back as fast
_IMU_ALONE = 0.04  # m/s² by which a real IMU errs beyond its model
_MISFIT_SHARE = 0.02  # of the speed, for each pixel by which no tracker would miss
_MAX_SPEED = 400.0  # m/s
_CURRENT_SIGMAS = 3.5  # deviations that a current counts for, in case the scene is still
# The deviation of an error that the filter's model leaves out: in m/s, and as a share of the speed.
_SOUND_DOUBT, _UNSOUND_DOUBT = (0.1, 0.005), (0.4, 0.05)
_UNSETTLED_TIMES = 4.0  # times those m/s, until GPS has settled the filter
_AT_REST = 1.0  # seconds for which GPS must have shown no movement


class Waiting(NamedTuple):
    """A keyframe that has not been used yet, with the filter's time and attitude at it."""

    time: float
    R_world_body: Array
    view: View


class FilterEstimator(ABC):
    """The filter with its sensors. A subclass says how it starts, and how it predicts."""

    has_imu = False
    flow_pixels: float  # the uncertainty of a frame's turn, from which the flow knows it better

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        self.filter: Filter | None = None
        self.vision = Vision(parameters.egomotion.keyframes, parameters.egomotion.landmarks)
        self.gps = GpsFusion(inputs.gps, inputs.drops)
        self.barometer = Barometer(inputs.heights)
        self.scale_error = _SCALE_ERROR
        self._runaway = self._scene_speed = self._doubt = 0.0  # m/s
        self._alone = 0.0  # seconds for which nothing has held the prediction
        self._blank = math.inf  # when a picture last had no features
        self._parameters, self._inputs = parameters, inputs
        # Only one start inherits it, in case it is what the earlier filter had wrong.
        self._learnt, inputs.learnt = inputs.learnt, None
        self._exposure_delay = 0.0
        self._placements = 0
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
    def diverged(self) -> bool:
        """Whether the estimate has left its measurements for good, and must start again."""
        if self.filter is None:
            return False
        # An IMU that still knows the velocity is right, and it is the scene that moves.
        least = _SOUND_AGREEMENT if self.vision.established and self.has_imu else _LEAST_AGREEMENT
        misfit = self.vision.agreement < least and not (
            self.vision.established and self.filter.sigma(VELOCITY) < _COAST_SIGMA
        )
        runs_away = self._started_falsely(self.filter) or not self.filter.speed < _MAX_SPEED
        return self.gps.diverged or misfit or runs_away

    def _started_falsely(self, f: Filter) -> bool:
        """Whether a new filter moves while the picture and GPS are both at rest.

        Grass in the wind can give it a velocity. It then refuses the still frames, for good.
        """
        if self.vision.has_moved or not (self.vision.is_parked or self._inputs.picture.frozen):
            return False
        gps, since = self._inputs.gps, f.time - _AT_REST
        speed, climb = gps.speed(since, f.time), gps.climb(since, f.time)
        if speed is None or (climb and abs(climb.value) > climb.floor):
            return False
        return speed.value < speed.floor < f.speed

    def step(self, view: View) -> Step | None:
        """Advances to a view. None until there is enough to start from."""
        self.finish_frame()
        previous = self._previous
        if self.filter is None or previous is None:
            self.filter = self._start(view)
            if self.filter is None:
                return None
            motion, sigma = np.eye(4), np.zeros(6)
        else:
            motion, sigma = self._move(self.filter, previous, view)
        interval = view.time - previous.time if previous else 0.0
        sighted = view.time - self.vision.held < _BLIND_AFTER + interval
        f, vision = self.filter, self.vision
        moving = max(vision.moving, _WATER_SHARE * vision.sees_current)
        runs_away = moving > _MOSTLY_MISFIT
        self._runaway = max(self._runaway + interval * (_RUNAWAY if runs_away else -_RUNAWAY), 0.0)
        self._scene_speed = (
            _MOVING_SCENE * moving + self._runaway + _MISFIT_SHARE * vision.misfit * f.speed
        )
        sound = (
            sighted
            and vision.agreement > _SOUND_AGREEMENT
            and not (vision.sees_current or vision.misfit)
        )
        if vision.misfit:
            self.gps.unsettle()
        self._doubt = self._own_error(f, sound or not sighted)
        self._aid(f, sound)
        held = sighted or self.gps.standing is Gps.USED or self._inputs.odometry.is_metric(f.time)
        self._alone = 0.0 if held else self._alone + interval
        self._scene_speed += 0.5 * self.gps.speed_gap + _IMU_ALONE * self._alone
        if vision.sees_current:  # or else the scene is still, and the velocity wrong by as much
            self._scene_speed += math.hypot(*f.x[CURRENT]) / _CURRENT_SIGMAS
        self._previous = view
        step = self._result(f, view, motion, sigma, sighted)
        step.sound = step.sound and sound and (vision.established or self.gps.confirmed)
        if step.sound and vision.established:
            self._inputs.learnt = Learnt(f)
        return step

    def _inherit(self, f: Filter) -> None:
        """Gives a new filter what the one before it had learnt of the sensors."""
        if self._learnt:
            self._learnt.teach(f)

    def _unmodelled_speed(self, f: Filter) -> float:
        """The error of the velocity that the filter's covariance leaves out."""
        return math.hypot(self.scale_error * f.speed, self._scene_speed)

    def _own_error(self, f: Filter, agrees: bool) -> float:
        """Returns the prior deviation of the velocity's error, if the filter's model has failed."""
        least, share = _SOUND_DOUBT if agrees else _UNSOUND_DOUBT
        if not self.gps.confirmed:
            least, share = _UNSETTLED_TIMES * least, UNSETTLED_SHARE
        unmodelled = self._unmodelled_speed(f), self.gps.learnt_speed_error
        return math.hypot(least, share * f.speed, *unmodelled)

    def finish_frame(self) -> None:
        """Updates the filter from the last view's bearings, if its step did not wait for that."""
        view, self._deferred = self._deferred, None
        if not (view and (f := self.filter)):
            return
        if not len(view.bearings.ids):
            f.symmetrise()  # as each keyframe does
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

    def _aid(self, f: Filter, sound: bool) -> None:
        self.gps.apply(f, sound, self._doubt)
        if self.gps.placements != self._placements:
            self._placements = self.gps.placements
            self.barometer.restart()
        self.barometer.apply(f)

    def _result(self, f: Filter, view: View, motion: Array, sigma: Array, sighted: bool) -> Step:
        concerns = self.gps.concerns
        if len(view.bearings.ids) < flow.MIN_PAIRS or self._blank > view.time:
            self._blank = view.time
        if self.vision.misfit or (not sighted and view.time - self._blank > _BLIND_AFTER):
            concerns |= Concern.MISFIT
        if not sighted:
            concerns |= Concern.NO_VISION
        return Step(
            T_previous_camera=motion,
            sigma=sigma,
            T_body_camera=f.mounted(view.T_body_camera),
            T_world_body=f.T_world_body,
            covariance=f.P[:6, :6] + np.diag(self.gps.extra_variance()),
            body_twist=np.concatenate([f.rate, f.x[VELOCITY] @ f.R]),
            speed_sigma=math.hypot(f.sigma(VELOCITY), self._unmodelled_speed(f)),
            gps=self.gps.standing,
            concerns=concerns,
            lens_error=f.x[LENS].copy(),
            readout=float(f.x[READOUT]),
            inverse_range=abs(float(f.x[SCENE])),
            height=self.vision.height,
            depth_error=f.unshown_focal_sigma,
            confirmed=self.gps.confirmed,
            sound=True,
            scale_error=self.scale_error,
            scene_speed=self._scene_speed,
            doubt=self._doubt,
            exposure=self.gps.exposure,
            drag=self.gps.drag,
            drag_age=self.gps.drag_age,
            exposure_delay=self._exposure_delay,
        )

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
