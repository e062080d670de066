"""The estimator for a rig with no IMU: its landmarks carry the pose.

An attitude, a velocity, a barometer and a level gimbal each help where there is one. While a
velocity is measured, it predicts as an IMU would. Otherwise each frame is placed by the landmarks.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.landmarks import LEAST_DESCENT
from vslam_observer_ros.egomotion.camera.priors import (
    hold_unshown_focal_length,
    open_camera_states,
    open_uncalibrated,
)
from vslam_observer_ros.egomotion.camera.vision import Vision
from vslam_observer_ros.egomotion.estimators.placing import ENOUGH, SCALE_ERROR, PlacingEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ATTITUDE,
    FOCAL_LENGTH,
    MOUNT,
    POSITION,
    SCENE,
    VELOCITY,
)
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.sensors.gimbal import Gimbal
from vslam_observer_ros.egomotion.sensors.gps_history import newest
from vslam_observer_ros.egomotion.start import ground
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, match
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.parameters.definition import Parameters

_FEW = 35  # landmarks, below which the images alone may get the tilt wrong
_SPEED_SIGMA = 10.0  # m/s, before anything has shown the speed
_TILT_SIGMA = 0.02  # radians, of a body that is taken to be level
_SLOPE_SIGMA = 0.2  # radians, of the ground, where that is all that shows the tilt
_GUESSED_HEIGHT = 40.0  # metres
_SHORT_WAY = 8.0  # metres with GPS; the scale is a quarter off after twice that, and soon far less
_UNCONFIRMED_WAY = 3.0 * _SHORT_WAY  # the most that counts, until GPS has borne the filter out
_OUTGROWN = 2.0  # times the guessed range, from which it is guessed anew
_GUESSED_ERROR = 1.5  # times the way: the height may be four times that
_REMEMBERED_ERROR = 0.2  # a share of the way, if an earlier estimator had measured the scene
_UNSCALED_LAG = 2.0  # metres: a quarter of a second at a usual speed
# The deviations of a start from the ground's fit.
_HEADING_SIGMA = 0.15  # radians
_HEIGHT_SHARE = 0.25
_VELOCITY_SIGMA = 3.0  # m/s
_GAUGE_SIGMA = 0.01  # a guessed scale is held, or the filter would let it slide
_START_TRAVEL = 3.0  # stated deviations of GPS that the aircraft must have moved
_FASTEST = 45.0  # m/s
_START_MEMORY = 12.0  # seconds
_GPS_DELAY_SIGMA = 0.2  # seconds; positions in a video come through the autopilot's own filter


class VisualEstimator(PlacingEstimator):
    """The ``odometry`` and ``visual`` modes."""

    flow_pixels = 1.0  # a reported attitude's errors do not add up, and the flow's do

    def __init__(self, parameters: Parameters, inputs: Inputs, odometry: bool) -> None:
        super().__init__(parameters, inputs)
        self._odometry = inputs.odometry if odometry else None
        self._gimbal = Gimbal()
        self._located, self._first_scene, self._measured_way = 0, 0.0, 0.0
        self._scaled = odometry
        self._past: deque[tuple[View, Array]] = deque()  # keyframes and GPS, until there is scale
        self.scale_error = SCALE_ERROR
        if not odometry:
            self.gps.delay_sigma, self.gps.needs_flow = _GPS_DELAY_SIGMA, True

    @property
    def reference(self) -> Reference:
        """GPS if there has been a fix, or else the odometry's own frame."""
        return self.gps.reference or (Reference.ODOMETRY if self._located else Reference.NONE)

    @property
    def fixes(self) -> int:
        """How many absolute positions have moved the estimate."""
        return self.gps.fixes + self._located

    def _start(self, view: View) -> Filter | None:
        if self._odometry is None:
            gps = self._inputs.gps
            early = gps.fixes and newest(gps.fixes, -math.inf, view.time) is None
            fix_is_coming = early and gps.fixes[0][0] > view.time - 1.0
            if fix_is_coming or len(view.bearings.ids) < flow.MIN_PAIRS:
                return None
            f = self._filter_over(
                view, ground.Ground(so3.I3, self._inputs.height or _GUESSED_HEIGHT)
            )
        else:
            if not self._odometry.is_metric(view.time) and not self._inputs.gps.fixes:
                return None
            f = self._odometry.start(view.time)
            open_camera_states(f, self._parameters.camera)
            f.reset(
                FOCAL_LENGTH, 0.0
            )  # the focal length would take the blame for errors of attitude
            self._inherit(f)
            self._correct(f, 1.0)
        return f

    def _filter_over(self, view: View, found: ground.Ground) -> Filter:
        f = Filter(view.time, found.R_world_body, np.zeros(3))
        f.reset(
            ATTITUDE, (_TILT_SIGMA if found.level else _SLOPE_SIGMA) * np.array([1.0, 1.0, 0.0])
        )
        self._gimbal = Gimbal(found.level)
        f.reset(VELOCITY, _SPEED_SIGMA)
        open_uncalibrated(f, self._parameters.camera, view.mount_is_guessed)
        self._inherit(f)
        if view.mount_is_guessed:
            f.x[MOUNT] = found.pitch * so3.I3[1]
        descent = -view.bearings.directions @ f.T_world_camera(view.T_body_camera)[2, :3]
        f.x[SCENE] = np.maximum(descent, LEAST_DESCENT).mean() / found.height
        self._first_scene = float(f.x[SCENE])
        f.reset(SCENE, (_HEIGHT_SHARE if self._scaled else _GAUGE_SIGMA) * f.x[SCENE])
        self.vision = Vision(self._parameters.egomotion.keyframes, 0, self.vision.noise)
        self._keyframe_time = -math.inf
        self._make_keyframe(f, view, math.inf)
        return f

    def _predict(self, f: Filter, time: float) -> float:
        assert self._odometry
        return self._odometry.predict(f, time)

    def _correct(self, f: Filter, interval: float) -> None:
        if self._odometry:
            self._odometry.correct(f, interval)
            if self.gps.reference is Reference.NONE:
                self._located += self._odometry.locate(f)

    def _is_predicted(self, f: Filter, previous: View, view: View) -> bool:
        return self._odometry is not None and self._odometry.is_metric(view.time)

    def _coast(self, f: Filter, time: float, interval: float) -> bool:
        if self._odometry is None or not self._odometry.is_current(time):
            return super()._coast(f, time, interval)
        self._odometry.predict(f, time)
        self._correct(f, interval)
        return True

    def _starts_anew(self) -> bool:
        if self._odometry:
            return self._odometry.is_current(self._previous.time if self._previous else 0.0)
        return (
            self.gps.standing is not Gps.ABSENT and not self._inputs.gps.left_out
        )  # for the scale

    def _move(self, f: Filter, previous: View, view: View) -> tuple[Array, Array]:
        motion, sigma = super()._move(f, previous, view)
        if not self._scaled and f.time == self._keyframe_time:
            motion = self._find_scale(f, view, motion)
        if not self._scaled and f.x[SCENE] * _OUTGROWN < self._first_scene:
            # As in a take-off, whose first metre has passed for hundreds.
            guess = ground.Ground(so3.about_z(so3.twist_about_z(f.R)), _GUESSED_HEIGHT)
            self.filter = self._filter_over(view, guess)
            self.filter.shift_world(f.x[POSITION])
        return motion, sigma

    def _make_keyframe(self, f: Filter, view: View, dt: float) -> None:
        in_view = match(self.vision.landmarks.ids, view.bearings.ids)[0]
        if len(in_view) < ENOUGH:  # only the height above the ground carries the scale across
            self._measured_way = min(self._measured_way, _UNCONFIRMED_WAY)
        if not self._odometry and len(in_view) < _FEW:
            self._gimbal.hold(f)
        hold_unshown_focal_length(f, view.T_body_camera)
        super()._make_keyframe(f, view, dt)

    def _level(self, f: Filter, view: View) -> None:
        if not self._odometry and (self._scaled or not view.mount_is_guessed):
            self._gimbal.apply(f, f.time - self._keyframe_time)

    def _find_scale(self, f: Filter, view: View, motion: Array) -> Array:
        """Starts the filter again once GPS has shown enough travel. Returns the frame's motion."""
        past, gps = self._past, self._inputs.gps
        if (located := gps.position_at(view.time)) is None:
            return motion
        here, sigma = located
        if (
            past
            and math.dist(here, past[-1][1])
            > _FASTEST * (view.time - past[-1][0].time) + 3.0 * sigma
        ):
            past.clear()  # GPS has jumped
        while past and (
            view.time - past[0][0].time > _START_MEMORY
            or len(flow.pairs(past[0][0].bearings, view.bearings)[0]) < 2 * flow.MIN_PAIRS
        ):
            past.popleft()
        past.append((view, here))
        first, travel = past[0][0], here - past[0][1]
        if math.hypot(*travel[:2]) < _START_TRAVEL * sigma:
            return motion
        if (found := ground.from_travel(first, view, travel)) is None:
            return motion
        self._scaled = True
        self.filter = new = self._filter_over(view, found)
        new.x[VELOCITY] = travel / (view.time - first.time)
        new.reset(VELOCITY, _VELOCITY_SIGMA)
        new.turn_world(0.0, _HEADING_SIGMA)
        new.shift_world(here)
        self.gps.adopt(new)
        past.clear()
        # The body goes on as it was, and the camera takes the new pitch.
        return motion @ se3.inverse(f.mounted(view.T_body_camera)) @ new.mounted(view.T_body_camera)

    def _aid(self, f: Filter, sound: bool) -> None:
        if not self._odometry:  # a filter overrates what a short way has shown of the scale
            if self.gps.standing is Gps.USED and self._scaled and self._previous:
                self._measured_way += f.speed * max(f.time - self._previous.time, 0.0)
            if self.gps.standing is not Gps.ABSENT and not self.gps.confirmed:
                self._measured_way = min(self._measured_way, _UNCONFIRMED_WAY)
            unmeasured = (_SHORT_WAY / max(self._measured_way, 2.0 * _SHORT_WAY)) ** 2
            self.scale_error = math.hypot(SCALE_ERROR, unmeasured)
        if self._scaled:
            super()._aid(f, sound)
        else:
            self.gps.follow(f)

    def _lag(self, view: View) -> float:
        """Metres that the aircraft may have flown since the last fix, at GPS's speed."""
        gps = self._inputs.gps
        times = [time for time, _ in gps.fixes if time < view.time][-3:] or [view.time]
        speed = gps.speed(times[0], view.time)
        return max(
            _UNSCALED_LAG, (speed.value if speed else _SPEED_SIGMA) * (view.time - times[-1])
        )

    def _result(self, f: Filter, view: View, motion: Array, sigma: Array, sighted: bool) -> Step:
        step = super()._result(f, view, motion, sigma, sighted)
        if self._odometry and not self._odometry.is_current(view.time):
            step.concerns |= Concern.NO_IMU
        if self._scaled:
            return step
        error = _REMEMBERED_ERROR if self._inputs.height else _GUESSED_ERROR
        if step.gps is Gps.USED:  # it is put at each fix, which is late
            step.covariance[POSITION, POSITION] += self._lag(view) ** 2 * np.diag([1.0, 1.0, 0.0])
        return replace(
            step,
            speed_sigma=math.hypot(step.speed_sigma * (not sighted), error * f.speed),
            scale_error=error,
            sound=False,
            concerns=step.concerns | Concern.NO_SCALE,
        )
