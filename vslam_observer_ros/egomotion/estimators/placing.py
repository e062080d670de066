"""Carries the filter by its landmarks, for as long as no sensor predicts the motion."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import replace

import numpy as np

from vslam_observer_ros.egomotion.camera.priors import open_skew
from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import LENS, SCENE, SKEW, TIME_OFFSET
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.sensors import kinematics
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import Array, match
from vslam_observer_ros.geometry.resection import resect
from vslam_observer_ros.parameters.definition import Parameters

SLOW_VIDEO = 0.15  # seconds between frames
ENOUGH = 8  # landmarks to place a frame by
SCALE_ERROR = 0.006  # a share of the way, with no IMU
# The slower the frames, the more each may cost.
_QUICK_SHARE, _SLOW_SHARE = 2.5, 8.0  # times egomotion.landmarks
_QUICK_ITERATIONS, _SLOW_ITERATIONS = 2, 4  # of an update
_QUICK_RESECTIONS, _SLOW_RESECTIONS = 3, 8  # steps that place a frame
_LEAST_NOISE = 0.25  # pixels; a hover shows less, and so do frames too close to err apart
_WALK = 0.005  # ranges that the path may stray in a range of travel, for what is not modelled
_NO_TRACKS = 0.4  # seconds between frames, from which few features last long enough for a track
_GUESSED_SHARE = 0.7  # of the landmarks' places, where tracks can fill the rest
_LONG_GAP = 4.0  # times the last interval between keyframes
_DISORIENTED = 0.5  # a share of the way, by which a filter that has lost its attitude may err
_MOST_TILT = 0.28  # radians of deviation, as after a blind second: no update is linear beyond it


class PlacingEstimator(FilterEstimator):
    """Each frame that no sensor predicts is placed by resection, and then updates the filter."""

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        super().__init__(parameters, inputs)
        self._T_keyframe_camera = np.eye(4)
        self._keyframe_time, self._interval = -math.inf, math.inf  # and since the one before
        self._placed = False  # whether landmarks alone gave the last frame's pose
        self._predicted = False  # whether a sensor did
        self._disoriented = False
        self._rates: deque[Array] = deque(maxlen=2)  # of the last keyframes

    @property
    def diverged(self) -> bool:
        """Also if nothing has held the attitude for so long that the filter cannot find it."""
        return (self._disoriented and self._starts_anew()) or super().diverged

    @abstractmethod
    def _is_predicted(self, f: Filter, previous: View, view: View) -> bool:
        """Whether a sensor gives the motion between two views."""

    def _coast(self, f: Filter, time: float, interval: float) -> bool:
        """Predicts at a steady velocity. Returns whether a sensor gave the turn."""
        kinematics.predict(f, time)
        return False

    def _starts_anew(self) -> bool:
        """Whether a new start would do better than a filter that has lost its attitude."""
        return True

    def _move(self, f: Filter, previous: View, view: View) -> tuple[Array, Array]:
        was_predicted, self._predicted = self._predicted, self._is_predicted(f, previous, view)
        ablated = self._parameters.egomotion.ablation == "current"
        self.vision.seeks_current = self._predicted and self.has_imu and not ablated
        if self._predicted:
            self._placed, self.vision.capacity = False, self._parameters.egomotion.landmarks
            if not was_predicted:
                f.reset(SKEW, 0.0)
                if self.has_imu:  # a tilt that the landmarks have left now acts as an acceleration
                    self.gps.unsettle()
            moved = super()._move(f, previous, view)
            self._disoriented |= _is_tilted(f) and not was_predicted
            return moved
        dt = view.time - previous.time
        if was_predicted and len(previous.bearings.ids):
            self._take_over(f, previous, dt)
        before, mount = self._T_world_camera(f, previous), f.mounted(previous.T_body_camera)
        turned = self._coast(f, max(view.time + float(f.x[TIME_OFFSET]), f.time + 0.1 * dt), dt)
        after = self._place(f, view, before, dt)
        self._placed = after is not None
        if after is None:
            after = f.T_world_camera(view.T_body_camera)
            if len(view.bearings.ids) and not turned:  # the chain of landmarks is broken
                self.gps.unsettle()
                self._disoriented |= _is_tilted(f)
        elif was_predicted:  # across a silence of all sensors, it may be the clock that moved
            kinematics.relocate(f, after[:3, 3] - f.T_world_camera(view.T_body_camera)[:3, 3])
        motion = se3.inverse(before) @ after
        if not turned:
            f.R = so3.nearest(after[:3, :3] @ f.mounted(view.T_body_camera)[:3, :3].T)
            turn = mount[:3, :3] @ motion[:3, :3] @ f.mounted(view.T_body_camera)[:3, :3].T
            f.set_rate(so3.log(turn) / dt, kinematics.RATE_NOISE)
        if len(f.keyframes):
            self._T_keyframe_camera = se3.inverse(f.keyframes.newest) @ after
        if not len(view.bearings.ids):
            f.symmetrise()
        if self.vision.is_keyframe(f.time, view.bearings) and not self.diverged:
            T_previous_keyframe = motion @ se3.inverse(self._T_keyframe_camera)
            self._make_keyframe(f, view, dt)
            if dt > SLOW_VIDEO and len(f.keyframes) > 1:  # the update knows the step far better
                old, new = f.keyframes[:-1].newest, f.keyframes.newest
                motion = T_previous_keyframe @ se3.inverse(old) @ new
        pixel = self.vision.noise * view.bearings.pixel_angle
        return motion, np.repeat([pixel, pixel / max(f.x[SCENE], 1e-3)], 3)

    def _take_over(self, f: Filter, last: View, dt: float) -> None:
        """Makes landmarks of the last view that a sensor reached, as there may be few."""
        self._use_keyframe(f)
        if not len(f.keyframes) or f.keyframes.times[-1] < f.time:
            self.vision.add_keyframe(f, last.bearings, last.T_body_camera)
            self.vision.observe(f, last.bearings)
        self._replenish(f, last, dt)

    def _T_world_camera(self, f: Filter, view: View) -> Array:
        if self._placed:
            return f.keyframes.newest @ self._T_keyframe_camera
        return f.T_world_camera(view.T_body_camera)

    def _place(self, f: Filter, view: View, before: Array, dt: float) -> Array | None:
        """The camera in the world by the landmarks, if enough of them are in view."""
        bearings = view.bearings
        known, seen = match(self.vision.landmarks.ids, bearings.ids)
        if len(known) < ENOUGH:
            return None
        anchor, y = f.keyframes.newest, lens.corrected(bearings.directions[seen], f.x[LENS])
        guess = se3.inverse(anchor) @ f.T_world_camera(view.T_body_camera)
        if slow := dt > SLOW_VIDEO or not self._placed:  # a turn of any size
            rays = f.bearings[known] - f.inverse_ranges[known, None] * guess[:3, 3]
            guess[:3, :3] = so3.nearest(rays.T @ y)
        landmarks = f.bearings[known], f.inverse_ranges[known]
        steps = _SLOW_RESECTIONS if slow else _QUICK_RESECTIONS
        return anchor @ resect(*landmarks, y, guess, bearings.pixel_angle, steps)[0]

    def _make_keyframe(self, f: Filter, view: View, dt: float) -> None:
        """Uses a frame at once, and makes landmarks of new features if tracks have made too few."""
        vision = self.vision
        vision.capacity, vision.noise = self._capacity(dt), max(vision.noise, _LEAST_NOISE)
        interval, usual = f.time - self._keyframe_time, self._interval
        slow, self._interval = bool(max(dt, interval - _NO_TRACKS) > SLOW_VIDEO), interval
        if interval > _LONG_GAP * max(usual, _NO_TRACKS):  # the update across it is far from linear
            self.gps.unsettle()
        vision.add_keyframe(f, view.bearings, view.T_body_camera)
        self._rates.append(f.R @ f.rate)
        open_skew(f, np.array(self._rates), dt * (dt > SLOW_VIDEO))
        vision.observe(f, view.bearings, _SLOW_ITERATIONS if slow else _QUICK_ITERATIONS)
        if len(f.keyframes) > 1:
            step = math.dist(*f.keyframes.p[-2:])
            f.shift_world(np.zeros(3), _WALK * math.sqrt(step / max(f.x[SCENE], 1e-3)))
        self._level(f, view)
        self._replenish(f, view, dt)

    def _level(self, f: Filter, view: View) -> None:
        """Uses what else is known of a keyframe's attitude."""

    def _replenish(self, f: Filter, view: View, dt: float) -> None:
        self.vision.capacity = self._capacity(dt)
        self.vision.replenish(f, view.bearings, 1.0 if dt > _NO_TRACKS else _GUESSED_SHARE)
        self._T_keyframe_camera, self._keyframe_time, self._placed = np.eye(4), f.time, True

    def _capacity(self, dt: float) -> int:
        paced = _SLOW_SHARE * dt if math.isfinite(dt) else 0.0
        share = min(max(paced, _QUICK_SHARE), _SLOW_SHARE)
        return round(self._parameters.egomotion.landmarks * share)

    def _aid(self, f: Filter, sound: bool) -> None:
        f.coasts = self._placed
        if not self._placed or f.time == self._keyframe_time:
            super()._aid(f, sound)

    def _result(self, f: Filter, view: View, motion: Array, sigma: Array, sighted: bool) -> Step:
        step = super()._result(f, view, motion, sigma, sighted)
        if not self._placed:
            return step
        T_world_body = self._T_world_camera(f, view) @ se3.inverse(step.T_body_camera)
        covariance = step.covariance.copy()
        if sighted:  # the prediction's own uncertainty is not that of a placed frame
            newest = slice(f.first_landmark - 6, f.first_landmark)
            covariance += f.P[newest, newest] - f.P[:6, :6]
            step.speed_sigma = math.hypot(f.speed_sigma, self._unmodelled_speed(f))
        return replace(
            step,
            T_world_body=T_world_body,
            covariance=covariance,
            sound=not view.still,
            scale_error=max(step.scale_error, SCALE_ERROR, _DISORIENTED * self._disoriented),
        )


def _is_tilted(f: Filter) -> bool:
    return bool(f.P[0, 0] > _MOST_TILT**2)
