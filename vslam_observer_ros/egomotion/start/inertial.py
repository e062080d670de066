"""Finds attitude, velocity and gyro bias from the first second or so, in flight or at rest.

It fits the IMU's path to the bearings by Gauss-Newton, with the scale from GPS speed if there is
any and from acceleration if not. The result is only where the filter starts from: the filter then
goes over the same frames with a wide covariance, so nothing is counted twice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.landmarks import LEAST_DESCENT
from vslam_observer_ros.egomotion.camera.priors import open_camera_states
from vslam_observer_ros.egomotion.camera.screening import BEHIND
from vslam_observer_ros.egomotion.camera.tracks import FIRST_POSE, Scene, Tracks, linearise
from vslam_observer_ros.egomotion.camera.window import Window
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ACCEL_BIAS,
    ATTITUDE,
    CORE,
    GYRO_BIAS,
    SCENE,
    VELOCITY,
)
from vslam_observer_ros.egomotion.sensors.gps_history import Rate
from vslam_observer_ros.egomotion.sensors.imu import ImuHistory, open_imu_states, steps
from vslam_observer_ros.egomotion.view import View
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross, median, norm, unit
from vslam_observer_ros.parameters.definition import CameraParameters

_MIN_TRACKS, _MAX_TRACKS = 10, 80
_LEAST_NOISE = 0.25  # pixels
_USUAL_RANGE, _SHORT_RANGE = 30.0, 3.0  # metres to the scene, for a first guess
_SPREAD = unit(np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
_STILL_SCENE = Scene(0.1, 0.05)  # assumed of a camera that barely moves, so its speed is about zero
_SLOW = 0.3  # m/s, below which speeds are not told apart by their ratio
_FASTEST = 100.0  # m/s, that are believed beyond GPS's speed
# Beyond any of these a fit is a false one.
_MOST_NOISE = 2.0  # pixels that it leaves
_MOST_BEHIND = 0.25  # the share of the features behind the camera
_MOST_SURPRISE = 60.0  # χ² of its priors
_MOST_FAR = 16.0  # the squared logarithm of its range over a usual one
_SURE_SHARE = 0.15  # of the speed
_SURE_SPEED = 0.1  # m/s
_SURE_PARALLAX = 15.0  # pixels, if it moves
# Radians of tilt: once fitted, as an IMU reports it, with no images, and by a steady turn alone.
_FITTED_TILT, _REPORTED_TILT, _BLIND_TILT, _GUESSED_TILT = 0.05, 0.06, 0.15, 0.25
_FIXED = 1e-4  # the deviation of what is only a choice of frame
_SAME_VELOCITY, _SAME_BIAS = 2.0, 0.005  # of two fits: deviations, and rad/s
_SAME_UP = 0.7  # cosine between the reported up and the accelerometer's
# Deviations of position, velocity and both biases. The first is fixed, and the second free.
_PRIOR_SIGMAS = np.repeat([_FIXED, 50.0, 0.03, 0.12], 3)
_GUESS_SIGMA = 1.2  # of the logarithm of the guessed speed
_REMEMBERED_SIGMA = 0.12  # of the logarithm of a remembered height: the ground has hills
_FIRST_NOISE = 5.0  # pixels, so that no track is an outlier to a poor guess
_LONGEST_STEP = 0.5  # a share of the speed
_LONGEST_TURN = 0.2  # radians in one step
_LEAST_GAIN = 0.1  # of a step, in χ²
_SETTLED_MISFIT = 0.8  # from which the noise has settled
_RANGE_PARALLAX, _SIGN_PARALLAX = 1.0, 3.0  # pixels that show a range, and its sign
_NOISE_COST, _BEHIND_COST = 4.0, 10.0  # for each track: of the noise's logarithm, and of ρ < 0
_RATE_SPAN = 0.04  # seconds
_MAX_STEPS = 15
_STATE = ACCEL_BIAS.stop


@dataclass
class Start:
    """The state at the first view, and how sure it is."""

    R_world_body: Array
    velocity: Array
    gyro_bias: Array
    tilt_sigma: float
    speed_sigma: float
    noise: float = 0.4  # pixels left unexplained
    inverse_range: float = 0.0  # if the frames had parallax
    parallax: float = 0.0  # pixels
    plausible: bool = True
    cost: float = 0.0

    @property
    def sure(self) -> bool:
        """Whether both the speed and, if there is any, its direction are known well enough."""
        speed = float(np.linalg.norm(self.velocity))
        has_direction = speed < 1.0 or self.parallax > _SURE_PARALLAX
        return has_direction and self.speed_sigma < _SURE_SHARE * speed + _SURE_SPEED

    def confirms(self, earlier: "Start") -> bool:
        """Whether a fit to fewer frames from the same first one came to much the same.

        A false fit seldom outlasts more frames, so this stands in for the parallax of a far scene.
        """
        ours, theirs = (s.velocity @ s.R_world_body for s in (self, earlier))
        return bool(
            norm(ours - theirs) < _SAME_VELOCITY * math.hypot(self.speed_sigma, earlier.speed_sigma)
            and norm(self.gyro_bias - earlier.gyro_bias) < _SAME_BIAS
        )

    def filter(self, time: float, camera: CameraParameters) -> Filter:
        """A filter at this state, unsure of everything that it will estimate from the IMU."""
        f = Filter(time, self.R_world_body, self.velocity)
        f.x[GYRO_BIAS] = self.gyro_bias
        f.reset(ATTITUDE, np.array([self.tilt_sigma, self.tilt_sigma, _FIXED]))
        speed = np.linalg.norm(self.velocity)
        # Wider than half the speed, a scale that cannot be seen yet would run away.
        f.reset(VELOCITY, min(0.1 * speed + 2.0 * self.speed_sigma, 0.5 * speed + 0.1) + 0.02)
        if self.inverse_range:
            f.x[SCENE] = self.inverse_range
            f.reset(SCENE, 0.5 * self.inverse_range)
        open_imu_states(f)
        open_camera_states(f, camera)
        return f


def from_bearings(
    views: Sequence[View],
    imu: ImuHistory,
    speed: Rate | None,
    climb: Rate | None,
    height: float = 0.0,
) -> Start | None:
    """The best fit to a few keyframes, or None if they share too few features.

    An earlier estimator may have left the ``height`` above the ground.
    """
    window = Window()
    for view in views:
        window.add(view.bearings)
    lengths = window.seen.sum(axis=1)
    rows = np.argsort(-lengths, kind="stable")[: min(_MAX_TRACKS, (lengths >= 3).sum())]
    shared = [flow.pairs(views[0].bearings, view.bearings) for view in views]
    far = max(k for k, pair in enumerate(shared) if k == 0 or len(pair[0]) >= flow.MIN_PAIRS)
    if len(rows) < _MIN_TRACKS or far == 0 or window.seen[rows].sum(axis=0).min() < 5:
        return None
    first, last = views[0], views[far]
    R_body_camera = first.T_body_camera[:3, :3]
    turn = R_body_camera.T @ imu.rotation(first.time, last.time) @ last.T_body_camera[:3, :3]
    direction, parallax = flow.travel_direction(*shared[far], turn)
    heading = imu.rotation(first.time, 0.5 * (first.time + last.time)).T @ R_body_camera @ direction
    flow_rate = parallax / (last.time - first.time)

    if speed and shows_scale(speed):
        guesses = [speed.value * heading]
    elif height:
        guesses = [flow_rate * height * heading]
    else:
        guesses = [flow_rate * scene * heading for scene in (_USUAL_RANGE, _SHORT_RANGE)]
    tracks = window.tracks(rows)
    fits = [_fit(views, tracks, imu, speed, climb, height, guess) for guess in guesses]
    if not any(fit.plausible and fit.noise < 3.0 * _LEAST_NOISE for fit in fits):
        # A large gyro bias misleads the flow.
        size = np.linalg.norm(guesses[-1]) + _SLOW
        fits += [_fit(views, tracks, imu, speed, climb, height, size * axis) for axis in _SPREAD]
    return min(fits, key=lambda fit: fit.cost)


def shows_scale(speed: Rate | None) -> bool:
    """Whether GPS says that the aircraft is moving."""
    return speed is not None and speed.value > speed.floor


def blind(start: float, end: float, imu: ImuHistory, speed: Rate) -> Start:
    """Without bearings, takes the aircraft to be flying nose first."""
    velocity = np.array([speed.value, 0.0, 0.0])
    R, _ = _attitude(start, end, imu, velocity)
    return Start(R, R @ velocity, np.zeros(3), _BLIND_TILT, speed.sigma)


def set_first_rate(f: Filter, imu: ImuHistory) -> None:
    """Gives a filter that has not predicted yet its angular rate."""
    sample = imu.mean(f.time - 0.5 * _RATE_SPAN, f.time + 0.5 * _RATE_SPAN)
    f.set_rate(sample[:3] - f.x[GYRO_BIAS], 0.0)


def _attitude(
    start: float, end: float, imu: ImuHistory, body_velocity: Array
) -> tuple[Array, float]:
    """The reported attitude, or else the one that a steady turn implies; and its deviation."""
    mean = imu.mean(start, end)
    up = imu.rotation(start, 0.5 * (start + end)) @ unit(mean[3:] - cross(mean[:3], body_velocity))
    if imu.attitude is not None:
        time, R = imu.attitude
        R = R @ imu.rotation(time, start)
        if R[2] @ up > _SAME_UP:  # otherwise its axes or its world are not what they are said to be
            return R, _REPORTED_TILT
    return so3.level(up), _GUESSED_TILT


def _fit(
    views: Sequence[View],
    tracks: Tracks,
    imu: ImuHistory,
    speed: Rate | None,
    climb: Rate | None,
    height: float,
    guess: Array,
) -> Start:
    """Gauss-Newton from a guess of the velocity in the body.

    The unknowns are the first state, then unit normals for all else that moves the keyframes:
    the IMU's noise, the mount's error and the clock's.
    """
    R_guess, tilt_sigma = _attitude(views[0].time, views[-1].time, imu, guess)
    sigma = [tilt_sigma, tilt_sigma, _FIXED, *_PRIOR_SIGMAS, *np.ones(6 * len(views))]
    prior = 1.0 / np.array(sigma) ** 2
    log_guess = np.log(np.linalg.norm(guess) + _SLOW)
    span = views[-1].time - views[0].time
    x = np.zeros(len(prior))
    x[VELOCITY] = R_guess @ guess
    noise = _FIRST_NOISE
    for _ in range(_MAX_STEPS):
        f, G = _fly(views, imu, so3.exp(x[ATTITUDE]) @ R_guess, x)
        nudge = (G[:, _STATE:] @ x[_STATE:]).reshape(-1, 6)
        R, p = so3.exp(nudge[:, :3]) @ f.keyframes.R, f.keyframes.p + nudge[:, 3:]
        c = linearise(tracks, replace(f.keyframes, R=R, p=p), f.x, _STILL_SCENE, noise)
        misfit = (c.residual**2).sum(axis=1) / c.dof
        typical = max(median(misfit), (_LEAST_NOISE / noise) ** 2)
        information, pull = c.normal_equations(1.0 / (typical + 0.25 * misfit))
        noise *= np.sqrt(typical)
        poses = slice(FIRST_POSE, None)
        A, b = G.T @ information[poses, poses] @ G + np.diag(prior), G.T @ pull[poses] - prior * x
        surprise = prior @ x**2

        size = np.linalg.norm(x[VELOCITY]) + _SLOW
        along = np.zeros(len(x))
        along[VELOCITY] = unit(x[VELOCITY])
        extras = [(along / size, log_guess - np.log(size), _GUESS_SIGMA)]
        if height and c.parallax > _SIGN_PARALLAX and not shows_scale(speed):
            descent = np.maximum(-c.bearing @ R[-1, 2], LEAST_DESCENT)
            if (ratio := height * median(c.inverse_range / descent)) > 0.0:
                extras.append((along / size, np.log(ratio), _REMEMBERED_SIGMA))
        if speed:
            chord, J = (p[-1] - p[0])[:2] / span, (G[-3:-1] - G[3:5]) / span
            length = np.linalg.norm(chord) + 1e-9
            extras.append((chord @ J / length, speed.value - length, speed.sigma))
        if climb:  # under a far scene, a dive and a gyro bias explain the flow as well as the truth
            rise = (p[-1, 2] - p[0, 2]) / span
            extras.append(((G[-1] - G[5]) / span, climb.value - rise, climb.sigma))
        for row, residual, deviation in extras:
            A, b = A + np.outer(row, row) / deviation**2, b + row * residual / deviation**2
            surprise += (residual / deviation) ** 2
        step = np.linalg.solve(A, b)
        share, turn = np.linalg.norm(step[VELOCITY]) / size, np.abs(step[ATTITUDE]).max()
        x += step / max(1.0, share / _LONGEST_STEP, turn / _LONGEST_TURN)
        if step @ b < _LEAST_GAIN and typical > _SETTLED_MISFIT:
            break

    behind = (c.range_significance < BEHIND).mean() if c.parallax > _SIGN_PARALLAX else 0.0
    # Of two fits that are equally good, the one with the scene at infinity is the wrong one.
    far = np.log(max(median(c.inverse_range), 1e-4) * _USUAL_RANGE) ** 2
    # But where GPS gives the scale, it may well be clouds or a horizon that fill the view.
    near = shows_scale(speed) or far < _MOST_FAR
    fits = noise < _MOST_NOISE and behind < _MOST_BEHIND and surprise < _MOST_SURPRISE
    fastest = _FASTEST + (speed.value if speed else 0.0)
    return Start(
        R_world_body=so3.exp(x[ATTITUDE]) @ R_guess,
        velocity=x[VELOCITY],
        gyro_bias=x[GYRO_BIAS],
        tilt_sigma=_FITTED_TILT,
        speed_sigma=float(np.sqrt(along @ np.linalg.solve(A, along))),
        noise=noise,
        parallax=c.parallax,
        inverse_range=max(median(c.inverse_range), 0.0) if c.parallax > _RANGE_PARALLAX else 0.0,
        plausible=bool(fits and near and size < fastest),
        cost=surprise + far + len(misfit) * (_NOISE_COST * np.log(noise) + _BEHIND_COST * behind),
    )


def _fly(views: Sequence[View], imu: ImuHistory, R: Array, x: Array) -> tuple[Filter, Array]:
    """The camera poses that follow from a first state, and their Jacobian to all the unknowns."""
    f = Filter(views[0].time, R, x[VELOCITY])
    f.x[VELOCITY.stop : _STATE] = x[VELOCITY.stop : _STATE]
    set_first_rate(f, imu)
    open_camera_states(f, CameraParameters())
    transition, rows = np.eye(_STATE), []
    for view in views:
        for stop in steps(f.time, view.time):
            transition = imu.step(f, stop)[0][:_STATE, :_STATE] @ transition
        rows.append(f.add_keyframe(view.T_body_camera)[:, :_STATE] @ transition)
    rest = np.linalg.cholesky(f.P[CORE:, CORE:] + 1e-10 * np.eye(6 * len(views)))
    return f, np.hstack([np.concatenate(rows), rest])
