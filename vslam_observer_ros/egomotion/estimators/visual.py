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
    open_camera_states,
    open_skew,
    open_uncalibrated,
)
from vslam_observer_ros.egomotion.camera.vision import Vision
from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ATTITUDE,
    LENS,
    MOUNT,
    POSITION,
    SCENE,
    VELOCITY,
)
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.sensors import kinematics
from vslam_observer_ros.egomotion.sensors.gimbal import Gimbal
from vslam_observer_ros.egomotion.sensors.gps_history import newest
from vslam_observer_ros.egomotion.start import ground
from vslam_observer_ros.egomotion.unmodelled import Unmodelled
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import Array, match
from vslam_observer_ros.geometry.resection import resect
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.parameters.definition import Parameters

_LANDMARK_SHARES = 2.5, 8.0  # times egomotion.landmarks: in quick video, and in slow
_SLOW_VIDEO = 0.15  # seconds between frames
_ITERATIONS = 2, 4  # of an update, likewise
_LEAST_NOISE = 0.25  # pixels; a hover shows less, and so do frames too close to err apart
_WALK = 0.005  # ranges that the path may stray in a range of travel, for what is not modelled
_NO_TRACKS = 0.4  # seconds between frames, from which few features last long enough for a track
_GUESSED_SHARE = 0.7  # of the landmarks' places, where tracks can fill the rest
_RESECTIONS = 3, 8  # steps that place a frame: in quick video, and in slow
_FEW = 35  # landmarks, below which the images alone may get the tilt wrong
_UNMODELLED = 3.0  # times that of a rig with an IMU
_ENOUGH = 8  # landmarks to place a frame by
_SPEED_SIGMA = 10.0  # m/s, before anything has shown the speed
_TILT_SIGMA = 0.02  # radians, of a body that is taken to be level
_GUESSED_HEIGHT = 40.0  # metres
_START_SIGMAS = 0.15, 0.25, 3.0  # heading, a share of the height, and m/s, from the ground's fit
_START_TRAVEL = 3.0  # stated deviations of GPS that the aircraft must have moved
_START_MEMORY = 12.0  # seconds
_GPS_DELAY_SIGMA = 0.2  # seconds; positions in a video come through the autopilot's own filter


class VisualEstimator(FilterEstimator):
    """The ``odometry`` and ``visual`` modes."""

    flow_pixels = 1.0  # a reported attitude's errors do not add up, and the flow's do

    def __init__(self, parameters: Parameters, inputs: Inputs, odometry: bool) -> None:
        super().__init__(parameters, inputs)
        self._odometry = inputs.odometry if odometry else None
        self._gimbal = Gimbal()
        self._located = 0
        self._rates: deque[Array] = deque(maxlen=2)  # of the last keyframes
        self._scaled = odometry
        self._past: deque[tuple[View, Array]] = deque()  # keyframes and GPS, until there is scale
        self._T_keyframe_camera = np.eye(4)
        self._keyframe_time = -math.inf
        self._placed = False  # whether landmarks alone gave the last frame's pose
        self._unscaled_way = 0.0  # since the last fix
        self.unmodelled = Unmodelled(_UNMODELLED)
        if not odometry:
            self.gps.delay_sigma = _GPS_DELAY_SIGMA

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
            f = self._level_filter(view, ground.Ground(0.0, _GUESSED_HEIGHT, 0.0))
        else:
            if not self._odometry.is_metric(view.time) and not self._inputs.gps.fixes:
                return None
            f = self._odometry.start(view.time)
            open_camera_states(f, self._parameters.camera)
            f.reset(LENS.start, 0.0)  # the focal length would take the blame for errors of attitude
            self._correct(f, 1.0)
        return f

    def _level_filter(self, view: View, found: ground.Ground) -> Filter:
        f = Filter(view.time, so3.about_z(found.heading), np.zeros(3))
        f.reset(ATTITUDE, np.array([_TILT_SIGMA, _TILT_SIGMA, 0.0]))
        f.reset(VELOCITY, _SPEED_SIGMA)
        open_uncalibrated(f, self._parameters.camera, view.mount_is_guessed)
        f.x[MOUNT] = found.pitch * so3.I3[1]
        descent = -view.bearings.directions @ f.mounted(view.T_body_camera)[2, :3]
        f.x[SCENE] = np.maximum(descent, LEAST_DESCENT).mean() / found.height
        f.reset(SCENE, _START_SIGMAS[1] * f.x[SCENE])
        self.vision = Vision(self._parameters.egomotion.keyframes, 0, self.vision.noise)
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

    def _move(self, f: Filter, previous: View, view: View) -> tuple[Array, Array]:
        if self._odometry and self._odometry.is_metric(view.time):
            self._placed = False
            return super()._move(f, previous, view)
        dt, before = view.time - previous.time, self._T_world_camera(f, previous)
        mount = f.mounted(previous.T_body_camera)
        if self._odometry:
            self._odometry.predict(f, view.time)
            self._correct(f, dt)
        else:
            kinematics.predict(f, view.time)
        after = self._place(f, view, before, dt)
        motion = se3.inverse(before) @ after
        if not self._odometry:
            f.R = so3.nearest(after[:3, :3] @ f.mounted(view.T_body_camera)[:3, :3].T)
            turn = mount[:3, :3] @ motion[:3, :3] @ f.mounted(view.T_body_camera)[:3, :3].T
            f.set_rate(so3.log(turn) / dt, kinematics.RATE_NOISE)
        self._placed = bool(len(f.keyframes))
        if self._placed:
            self._T_keyframe_camera = se3.inverse(f.keyframes.newest) @ after
        if self.vision.is_keyframe(f.time, view.bearings):
            T_previous_keyframe = motion @ se3.inverse(self._T_keyframe_camera)
            self._make_keyframe(f, view, dt)
            if dt > _SLOW_VIDEO and len(f.keyframes) > 1:  # the update knows the step far better
                old, new = f.keyframes[:-1].newest, f.keyframes.newest
                motion = T_previous_keyframe @ se3.inverse(old) @ new
            if not self._scaled:
                motion = self._find_scale(f, view, motion)
        pixel = self.vision.noise * view.bearings.pixel_angle
        return motion, np.repeat([pixel, pixel / max(f.x[SCENE], 1e-3)], 3)

    def _T_world_camera(self, f: Filter, view: View) -> Array:
        if self._placed:
            return f.keyframes.newest @ self._T_keyframe_camera
        return f.T_world_camera(view.T_body_camera)

    def _place(self, f: Filter, view: View, before: Array, dt: float) -> Array:
        """The camera in the world by the landmarks, or else as predicted."""
        bearings = view.bearings
        predicted = f.T_world_camera(view.T_body_camera)
        known, seen = match(self.vision.landmarks.ids, bearings.ids)
        if len(known) < _ENOUGH:
            return predicted
        anchor, y = f.keyframes.newest, lens.corrected(bearings.directions[seen], f.x[LENS])
        guess, slow = se3.inverse(anchor) @ predicted, dt > _SLOW_VIDEO
        if slow:  # a turn of any size
            rays = f.bearings[known] - f.inverse_ranges[known, None] * guess[:3, 3]
            guess[:3, :3] = so3.nearest(rays.T @ y)
        landmarks = f.bearings[known], f.inverse_ranges[known]
        return anchor @ resect(*landmarks, y, guess, bearings.pixel_angle, _RESECTIONS[slow])[0]

    def _make_keyframe(self, f: Filter, view: View, dt: float) -> None:
        """Uses a frame at once, and makes landmarks of new features if tracks have made too few."""
        vision, slow = self.vision, dt > _SLOW_VIDEO
        least, most = _LANDMARK_SHARES  # the slower the frames, the more each may cost
        share = min(max(most * dt, least), most) if math.isfinite(dt) else least
        vision.capacity = round(self._parameters.egomotion.landmarks * share)
        if not self._odometry and len(match(vision.landmarks.ids, view.bearings.ids)[0]) < _FEW:
            self._gimbal.hold(f)
        vision.noise = max(vision.noise, _LEAST_NOISE)
        vision.add_keyframe(f, view.bearings, view.T_body_camera)
        self._rates.append(f.R @ f.rate)
        open_skew(f, np.array(self._rates), dt * slow)
        vision.observe(f, view.bearings, _ITERATIONS[slow])
        if len(f.keyframes) > 1:
            step = math.dist(*f.keyframes.p[-2:])
            f.shift_world(np.zeros(3), _WALK * math.sqrt(step / max(f.x[SCENE], 1e-3)))
        if not self._odometry and (self._scaled or not view.mount_is_guessed):
            self._gimbal.apply(f, f.time - self._keyframe_time)
        vision.replenish(f, view.bearings, 1.0 if dt > _NO_TRACKS else _GUESSED_SHARE)
        self._T_keyframe_camera, self._keyframe_time, self._placed = np.eye(4), f.time, True

    def _find_scale(self, f: Filter, view: View, motion: Array) -> Array:
        """Starts the filter again once GPS has shown enough travel. Returns the frame's motion."""
        past, gps = self._past, self._inputs.gps
        if (located := gps.position_at(view.time)) is None:
            return motion
        here, sigma = located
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
        self._scaled, self._keyframe_time = True, -math.inf
        self.filter = new = self._level_filter(view, found)
        new.x[VELOCITY] = travel / (view.time - first.time)
        new.reset(VELOCITY, _START_SIGMAS[2])
        new.turn_world(0.0, _START_SIGMAS[0])
        new.shift_world(here)
        self.gps.adopt(new)
        past.clear()
        # The body goes on as it was, and the camera takes the new pitch.
        return motion @ se3.inverse(f.mounted(view.T_body_camera)) @ new.mounted(view.T_body_camera)

    def _aid(self, f: Filter, witness: bool) -> None:
        if not self._scaled:
            self.gps.follow(f)
        elif not self._placed or f.time == self._keyframe_time:
            super()._aid(f, witness)

    def _result(self, f: Filter, view: View, motion: Array, sigma: Array, sighted: bool) -> Step:
        step = super()._result(f, view, motion, sigma, sighted)
        if self._placed:
            T_world_body = self._T_world_camera(f, view) @ se3.inverse(step.T_body_camera)
            covariance = step.covariance.copy()
            if sighted:  # the prediction's own uncertainty is not that of a placed frame
                newest = slice(f.first_landmark - 6, f.first_landmark)
                covariance += f.P[newest, newest] - f.P[:6, :6]
                if (span := np.ptp(f.keyframes.times)) > 0:
                    step.speed_sigma = math.hypot(
                        f.path_sigma() / span, self.unmodelled.speed_sigma
                    )
            step = replace(step, T_world_body=T_world_body, covariance=covariance)
        if not self._scaled:
            moved = math.hypot(*motion[:3, 3])
            self._unscaled_way = 0.0 if step.gps is Gps.USED else self._unscaled_way + moved
            step.covariance[POSITION, POSITION] += self._unscaled_way**2 * so3.I3
            step.speed_sigma = f.speed
            step.concerns |= Concern.NO_SCALE
        return step
