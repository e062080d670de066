"""The pose from the observer's own landmarks, which is the paper's second stage; or else by dead
reckoning. docs/design.md says when each is used."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.explanations import UNSETTLED_SHARE
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, unit
from vslam_observer_ros.geometry.two_views import Fit
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Bearings, Motion, Reference
from vslam_observer_ros.navigation.gauge import Gauge
from vslam_observer_ros.navigation.navigator import Move, Navigator
from vslam_observer_ros.navigation.track import Track
from vslam_observer_ros.observer.landmarks import LandmarkObserver

_RATE_SIGMA, _SPEED_SIGMA = 0.01, 0.03  # rad/s and m/s, of one frame's U
_SMOOTHING = 0.06  # seconds, over which the twist is: stamps jitter
_LONGEST_BRIDGE = 0.5  # seconds for which the first stage may stand in for the landmarks
_SLOW = 5.0  # m/s; in a hover a filter keeps the scale that it had
_LEAST_ERROR = 0.008  # a share of the way, from the tilt
_CONFIRMED_SCALE = 0.05  # the deviation of a scale that GPS has borne out
_DOUBT, _DOUBT_SHARE = 0.2, 0.02  # m/s, and a share of the speed: the error if the model fails
_SCALE_DRIFT = 0.002  # a share of the scale, for each radian of flow
_LAGGING_DRIFT = 0.1  # and more, with fixed gains
_UNLEVELLED_DRIFT = 0.002  # and more, with nothing to hold the tilt
# A turn that outruns the flow brings new ground into view before that has shown its range.
_SPOT_TURN_DRIFT, _TURN_PER_FLOW = 0.1, 4.0  # a share of the scale for each radian; and a ratio
# How far a motion may be from the last: rad/s, rad/s² of flow, and a share of the speed.
_ANY_RATE, _ANY_FLOW_CHANGE, _ANY_SPEED_SHARE = 1.0, 0.3, 0.05
_UNLEARNT_RATE = 0.01  # rad/s. With less, the landmarks could not undo the drift of the gyro.
_FIRST_SCALE = 0.2  # a share by which the first stage's landmarks may be off, as GPS's speed lags
# GPS's velocity may be spoofed, so it is used only until the heading is this good.
_KNOWN_HEADING = 0.012  # radians
_COURSE_SIGMA, _COURSE_TIMING = 0.3, 0.3  # m/s and seconds, of one velocity among several a second
_LEAST_COURSE = 8.0  # times that deviation, below which a velocity has no direction
_ROUGH_SHARE = 0.1  # of the speed; a smaller gap to GPS is for the navigator to judge
_SETTLED_SCALE = 0.02  # until then the gauge rescales too often for the fixes to show the scale
_TILT_TIME = 1.3  # seconds in which the first stage's tilt is taken up, with no accelerometer
_LONGEST_COAST = 10.0  # seconds, beyond which the last rates say nothing of the way
# What goes unseen between two velocities and rates: a share of the speed, m/s² and rad/s.
_COAST_SHARE, _COAST_ACCELERATION, _COAST_RATE = 0.1, 0.9, 0.1
_RESTART_TURN = 0.01  # radians that any new start may cost the heading
_REPORTED = Concern.NO_SCALE | Concern.NO_IMU | Concern.PICTURE_FROZEN


class Increment(NamedTuple):
    """The camera's motion since the last frame, and the deviations that no estimator knows of."""

    T: Array
    position_sigma: float = 0.0
    heading_sigma: float = _RESTART_TURN


def locate(
    landmarks: LandmarkObserver, last: Motion, given: Motion | None, bearings: Bearings
) -> tuple[Fit | None, Bearings]:
    """Returns the camera's motion since ``last`` if the landmarks show it, and the true bearings.

    The motion is expected to go on as it was, except that the first stage knows the turn.
    """
    dt, U = (bearings.stamp - last.stamp) / SECOND, last.U.copy()
    change = (
        _ANY_FLOW_CHANGE * dt / (landmarks.inverse_range or 1.0) + _ANY_SPEED_SHARE * last.speed
    )
    sigma = dt * np.repeat([_ANY_RATE, change], 3)
    expected = U * dt
    has_gyro = given and is_first_stage(given) and Concern.NO_IMU not in given.concerns
    if given and has_gyro and given.epoch == last.epoch:
        expected[:3] = _turn(last, given)
        sigma[:3] = dt * (np.sqrt(given.U_covariance.diagonal()[:3]) + _UNLEARNT_RATE)
        U[:3] = given.U[:3] if given.gimbal else given.body_twist[:3] @ given.T_body_camera[:3, :3]
    bearings = replace(last, U=U).undistorted(bearings)
    return landmarks.locate(bearings, se3.exp(expected), np.diag(sigma**2)), bearings


def carry(last: Motion, given: Motion) -> Motion:
    """Returns the motion of a skipped frame, by egomotion's turn and the landmarks' velocity."""
    mount, dt = last.T_body_camera[:3, :3], (given.stamp - last.stamp) / SECOND
    step = np.concatenate([mount @ _turn(last, given), dt * last.body_twist[3:]])
    twist = np.concatenate([given.body_twist[:3], last.body_twist[3:]])
    T = last.T_world_body @ se3.exp(step)
    return replace(last, stamp=given.stamp, T_world_body=T, body_twist=twist, carried=True)


def _turn(last: Motion, given: Motion) -> Array:
    return so3.log(last.T_start_camera[:3, :3].T @ given.T_start_camera[:3, :3])


def finds_scale(last: Motion, given: Motion) -> bool:
    """Whether the first stage has its first speed, so that all landmarks so far are of no use."""
    was_guessed = Concern.NO_SCALE in last.concerns and Concern.NO_SCALE not in given.concerns
    is_staged = Concern.NO_ACCELEROMETER in given.concerns or given.reference is Reference.ODOMETRY
    return was_guessed and is_staged and not given.scale_error  # known ground rescales them itself


def is_first_stage(given: Motion) -> bool:
    """Whether a motion is more than the guess of a filter that has neither an IMU nor a scale."""
    return Concern.NO_ACCELEROMETER in given.concerns or Concern.NO_SCALE not in given.concerns


class Reckoner:
    """One unbroken run of frames that the landmarks place.

    Egomotion may still give a motion that is too weak to go by. Its fix holds the position and
    the heading. Its speed and its specific force hold the scale, and that force or else its
    attitude holds the tilt.
    """

    def __init__(self, last: Motion, T_odom_camera: Array, is_placed: bool) -> None:
        self._placed = last.stamp  # of the last frame that the landmarks placed
        scale_error = last.speed_sigma / max(last.speed, _SLOW)
        if Concern.NO_SCALE in last.concerns and not is_placed:
            scale_error = 0.0  # the track and its deviations are both in the guessed unit
        elif Concern.NO_ACCELEROMETER in last.concerns:
            scale_error = max(scale_error, _FIRST_SCALE)
        self._R_odom_body = T_odom_camera[:3, :3] @ last.T_body_camera[:3, :3].T
        self._gauge = Gauge(self._R_odom_body @ last.body_twist[3:], scale_error)
        self._covariance = np.zeros((6, 6))  # of the last step

    def bridge(self, last: Motion, given: Motion | None, fit: Fit | None) -> Array | None:
        """Returns the motion of a fit. A few frames that have none do not end the run."""
        if fit or given is None:
            self._placed = last.stamp
            self._covariance = fit.covariance if fit else self._covariance
            return fit.T if fit else None
        brief = given.stamp - self._placed < _LONGEST_BRIDGE * SECOND
        if not (brief and given.epoch == last.epoch):
            return None
        T = se3.inverse(last.T_start_camera) @ given.T_start_camera
        dt = (given.stamp - last.stamp) / SECOND
        self._covariance = np.diag(
            np.repeat([_RATE_SIGMA * dt, _COAST_SHARE * last.speed * dt], 3) ** 2
        )
        return se3.pose(T[:3, :3], unit(T[:3, 3]) * last.speed * dt)

    def motion(self, last: Motion, given: Motion | None, stamp: int, T: Array) -> Motion:
        """The motion that follows ``last`` when the camera has moved by T."""
        dt = (stamp - last.stamp) / SECOND
        is_staged = given is not None and is_first_stage(given)
        mount = (given if given and (is_staged or given.gimbal) else last).T_body_camera
        body_T = last.T_body_camera @ T @ se3.inverse(mount)
        drift = _SCALE_DRIFT + _UNLEVELLED_DRIFT * (given is None)
        yaw_rate = abs(float(last.T_world_body[2, :3] @ last.body_twist[:3]))
        on_the_spot = _SPOT_TURN_DRIFT * max(yaw_rate - _TURN_PER_FLOW * last.flow_rate, 0.0) * dt
        self._gauge.loosen(drift * last.flow_rate * dt + on_the_spot)
        twist = se3.adjoint(mount) @ se3.log(se3.inverse(mount) @ body_T @ mount) / dt
        twist += (last.body_twist - twist) * _SMOOTHING / (dt + _SMOOTHING)
        speed = math.hypot(*twist[3:])
        speed_sigma = _SPEED_SIGMA + math.hypot(_LEAST_ERROR, self._gauge.scale_error) * speed
        if given and is_staged:  # its speed is rough, but it cannot run away as a scale can
            allowed = 2.0 * (given.speed_sigma + _ROUGH_SHARE * speed)
            speed_sigma += max(abs(given.speed - speed) - allowed, 0.0)
        concerns = given.concerns & _REPORTED if given and is_staged else Concern.NO_EGOMOTION
        has_gps = given is not None and given.gps is not Gps.ABSENT
        confirmed = self._gauge.scale_error < _CONFIRMED_SCALE
        camera = given if given and is_staged else last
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
            scale_error=self._gauge.scale_error,
            doubt=math.hypot(_DOUBT, (_DOUBT_SHARE if confirmed else UNSETTLED_SHARE) * speed),
            exposure=None,
            drag=np.zeros(3),
            fix_velocity=given.fix_velocity if given else None,
            fix=given.fix if given else None,
            fix_age=given.fix_age if given else 0.0,
        )

    def level(self, landmarks: LandmarkObserver, given: Motion, shift: Array, dt: float) -> None:
        """Turns the camera and its landmarks toward level, and scales the landmarks toward metres.

        The body has just made the ``shift`` in ``odom``.
        """
        A, gauge = landmarks.X.A, self._gauge
        R = A[:3, :3] @ given.T_body_camera[:3, :3].T
        covariance = se3.rotate_covariance(A[:3, :3], self._covariance)
        kept = min(landmarks.renewal * dt, 1.0)
        gauge.loosen(_LAGGING_DRIFT * landmarks.lags * landmarks.excitation * dt)
        half_way, unrest = (
            so3.interpolate(self._R_odom_body, R, 0.5),
            given.U_covariance[0, 0] ** 0.5,
        )
        gauge.advance(half_way, given.force, unrest, shift, covariance, kept, dt)
        if given.gps is Gps.USED:
            gauge.measure_speed(given.speed, given.speed_sigma, dt)
        self._R_odom_body, up = R, R @ given.T_world_body[2, :3]
        share = 0.0 if given.force.any() else min(dt / _TILT_TIME, 1.0)
        self._correct(landmarks, share * cross(up, so3.I3[2]))

    def _correct(self, landmarks: LandmarkObserver, more_turn: Array) -> None:
        turn, factor = self._gauge.corrections()
        R, A = so3.exp(turn + more_turn), landmarks.X.A
        landmarks.rescale(factor)
        landmarks.X.A = se3.pose(so3.nearest(R @ A[:3, :3]), A[:3, 3])
        self._R_odom_body = R @ self._R_odom_body

    def take_gps(self, navigator: Navigator, landmarks: LandmarkObserver, motion: Motion) -> Move:
        """Has the navigator weigh any new fix, and takes the scale that the fixes have shown."""
        if not (navigator.is_placed and navigator.is_news(motion)):
            return Move.DRIFT
        move = navigator.take_gps(motion, np.eye(4), revised=False)
        track = navigator.track
        if navigator.standing is Gps.USED and track.factor_variance(1j) > _KNOWN_HEADING**2:
            _take_course(track, navigator.frame.T_odom_body[:3, :3], motion)
        if track.has_heading:
            scale = abs(track.factor)
            if self._gauge.scale_error < _SETTLED_SCALE:
                self._gauge.take_scale(scale, math.sqrt(track.factor_variance(1.0)))
                self._correct(landmarks, np.zeros(3))
            navigator.rescale(scale)  # either way, the scale is now the gauge's alone
        return move


def _take_course(track: Track, R_odom_body: Array, motion: Motion) -> None:
    """Turns a track by GPS's velocity, which shows the heading long before the fixes do."""
    if motion.fix_velocity is None:
        return
    own, measured = (
        complex(*v[:2]) for v in (R_odom_body @ motion.body_twist[3:], motion.fix_velocity)
    )
    if (speed := min(abs(own), abs(measured))) > _LEAST_COURSE * _COURSE_SIGMA:
        yaw_rate = R_odom_body[2] @ motion.body_twist[:3]
        heading = cmath.phase(measured / own) + yaw_rate * motion.fix_age
        track.update_heading(
            heading, (_COURSE_SIGMA / speed) ** 2 + (_COURSE_TIMING * yaw_rate) ** 2
        )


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
