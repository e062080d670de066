"""The pose from the observer's own landmarks, which is the paper's second stage; or else by dead
reckoning. docs/design.md says when each is used."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.explanations import UNSETTLED_SHARE
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Motion
from vslam_observer_ros.navigation.navigator import Move, Navigator
from vslam_observer_ros.observer.landmarks import LandmarkObserver
from vslam_observer_ros.observer.levelling import Levelling

_RATE_SIGMA, _SPEED_SIGMA = 0.01, 0.03  # rad/s and m/s, of one frame's U
_SMOOTHING = 0.06  # seconds, over which the twist is: stamps jitter
_LONGEST_BRIDGE = 0.5  # seconds for which the first stage may stand in for the landmarks
_SLOW = 5.0  # m/s; in a hover a filter keeps the scale that it had
_LEAST_ERROR = 0.008  # a share of the way, from the tilt
_CONFIRMED_SCALE = 0.05  # the deviation of a scale that GPS has borne out
_DOUBT, _DOUBT_SHARE = 0.2, 0.02  # m/s, and a share of the speed: the error if the model fails
_SCALE_DRIFT = 0.002  # a share of the scale, for each radian of flow
_UNLEVELLED_DRIFT = 0.002  # and more, with nothing to hold the tilt
# A turn that outruns the flow brings new ground into view before that has shown its range.
_SPOT_TURN_DRIFT, _TURN_PER_FLOW = 0.1, 4.0  # a share of the scale for each radian; and a ratio
_LONGEST_COAST = 10.0  # seconds, beyond which the last rates say nothing of the way
# What goes unseen between two velocities and rates: a share of the speed, m/s² and rad/s.
_COAST_SHARE, _COAST_ACCELERATION, _COAST_RATE = 0.1, 0.9, 0.1
_RESTART_TURN = 0.01  # radians that any new start may cost the heading
_REPORTED = Concern.NO_IMU | Concern.PICTURE_FROZEN


class Increment(NamedTuple):
    """The camera's motion since the last frame, and the deviations that no estimator knows of."""

    T: Array
    position_sigma: float = 0.0
    heading_sigma: float = _RESTART_TURN


class Reckoner:
    """One unbroken run of frames that the landmarks place.

    Egomotion may still give a motion that is too weak to go by. Its fix holds the position, the
    heading and the scale, and its specific force or its attitude holds the tilt.
    """

    def __init__(self, last: Motion) -> None:
        self._placed = last.stamp  # of the last frame that the landmarks placed
        # The first stage's landmarks are as wrong as its speed, however slow that is.
        slow = last.speed_sigma if Concern.NO_ACCELEROMETER in last.concerns else _SLOW
        self._scale_error = last.speed_sigma / max(last.speed, slow)
        self._levelling = Levelling()

    def bridge(self, last: Motion, given: Motion | None, T: Array | None) -> Array | None:
        """T if the landmarks gave one. A few frames that they miss do not end the run."""
        if given is None or T is not None:
            self._placed = last.stamp
            return T
        brief = given.stamp - self._placed < _LONGEST_BRIDGE * SECOND
        if not (brief and given.epoch == last.epoch):
            return None
        return se3.inverse(last.T_start_camera) @ given.T_start_camera

    def motion(self, last: Motion, given: Motion | None, stamp: int, T: Array) -> Motion:
        """The motion that follows ``last`` when the camera has moved by T."""
        dt = (stamp - last.stamp) / SECOND
        is_first_stage = given is not None and Concern.NO_SCALE not in given.concerns
        mount = (given if given and (is_first_stage or given.gimbal) else last).T_body_camera
        body_T = last.T_body_camera @ T @ se3.inverse(mount)
        drift = _SCALE_DRIFT + _UNLEVELLED_DRIFT * (given is None)
        yaw_rate = abs(float(last.T_world_body[2, :3] @ last.body_twist[:3]))
        on_the_spot = _SPOT_TURN_DRIFT * max(yaw_rate - _TURN_PER_FLOW * last.flow_rate, 0.0) * dt
        self._scale_error += drift * last.flow_rate * dt + on_the_spot
        twist = se3.adjoint(mount) @ se3.log(se3.inverse(mount) @ body_T @ mount) / dt
        twist += (last.body_twist - twist) * _SMOOTHING / (dt + _SMOOTHING)
        speed = math.hypot(*twist[3:])
        speed_sigma = _SPEED_SIGMA + math.hypot(_LEAST_ERROR, self._scale_error) * speed
        if given and is_first_stage:  # its speed is rough, but it cannot run away as a scale can
            speed_sigma += max(abs(given.speed - speed) - 2.0 * given.speed_sigma, 0.0)
        concerns = given.concerns & _REPORTED if given and is_first_stage else Concern.NO_EGOMOTION
        has_gps = given is not None and given.gps is not Gps.ABSENT
        confirmed = self._scale_error < _CONFIRMED_SCALE
        camera = given if given and is_first_stage else last
        continues = given is not None and given.epoch == last.epoch
        return replace(
            last,
            stamp=stamp,
            U=se3.adjoint(se3.inverse(mount)) @ twist,
            U_covariance=np.diag(np.repeat([_RATE_SIGMA, speed_sigma], 3) ** 2),
            T_start_camera=given.T_start_camera if given and continues else last.T_start_camera @ T,
            T_body_camera=mount,
            T_world_body=last.T_world_body @ body_T,
            body_twist=twist,
            lens_error=camera.lens_error,
            readout=camera.readout,
            speed_sigma=speed_sigma,
            scene_speed=speed_sigma,
            gps=Gps.REFUSED if has_gps else Gps.ABSENT,  # no filter takes it: the navigator does
            concerns=concerns | (Concern.GPS_UNCONFIRMED * (has_gps and not confirmed)),
            confirmed=confirmed,
            sound=True,
            scale_error=self._scale_error,
            doubt=math.hypot(_DOUBT, (_DOUBT_SHARE if confirmed else UNSETTLED_SHARE) * speed),
            exposure=None,
            drag=np.zeros(3),
            fix_velocity=given.fix_velocity if given else None,
            fix=given.fix if given else None,
            fix_age=given.fix_age if given else 0.0,
        )

    def level(self, A: Array, given: Motion, shift: Array, dt: float) -> Array:
        """The camera's pose, turned about itself toward level. The landmarks turn with it."""
        R_odom_body = A[:3, :3] @ given.T_body_camera[:3, :3].T
        turn = self._levelling.turn(given, R_odom_body, shift, dt)
        return se3.pose(so3.nearest(so3.exp(turn) @ A[:3, :3]), A[:3, 3])

    def take_gps(self, navigator: Navigator, landmarks: LandmarkObserver, motion: Motion) -> Move:
        """Has the navigator weigh any new fix, and takes the scale that the fixes have shown."""
        if not (navigator.is_placed and navigator.is_news(motion)):
            return Move.DRIFT
        move = navigator.take_gps(motion, np.eye(4), revised=False)
        track = navigator.track
        if track.has_heading:
            scale = abs(track.factor)
            landmarks.rescale(scale)
            navigator.rescale(scale)
            self._scale_error = math.sqrt(track.factor_variance(1.0))
        return move


def coast(last: Motion, motion: Motion) -> Increment:
    """Across a gap with nothing to go by but the rates at its ends, where the tilt is known."""
    R0, R1 = last.T_world_body[:3, :3], motion.T_world_body[:3, :3]
    gap = (motion.stamp - last.stamp) / SECOND
    span = min(gap, _LONGEST_COAST)
    turn = 0.5 * span * (R0[2] @ last.body_twist[:3] + R1[2] @ motion.body_twist[:3])
    R1 = so3.about_z(turn + so3.twist_about_z(R0 @ R1.T)) @ R1
    before, after = R0 @ last.body_twist[3:], R1 @ motion.body_twist[3:]
    T = se3.pose(R0.T @ R1, R0.T @ (0.5 * span * (before + after)))
    speed_sigma = _COAST_SHARE * last.speed + 0.5 * math.hypot(last.speed_sigma, motion.speed_sigma)
    return Increment(
        se3.inverse(last.T_body_camera) @ T @ motion.T_body_camera,
        speed_sigma * gap + 0.5 * _COAST_ACCELERATION * gap**2,
        min(_RESTART_TURN + _COAST_RATE * gap, 1.0),
    )
