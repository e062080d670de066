"""Finds the lens's error and the shutter's readout where no filter does.

A few seconds of keyframes at a time get a bundle adjustment, held loosely to the gyro. Their poses
are then marginalised out, and what is left of the normal equations is summed over the flight.
"""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.egomotion.camera import priors
from vslam_observer_ros.egomotion.camera.tracks import FIRST_POSE, Scene, Tracks, linearise
from vslam_observer_ros.egomotion.camera.window import Window
from vslam_observer_ros.egomotion.filter.keyframes import Keyframes
from vslam_observer_ros.egomotion.filter.state import CORE, LENS, READOUT
from vslam_observer_ros.egomotion.view import View
from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import Array, apply, median, norm, transpose
from vslam_observer_ros.parameters.definition import CameraParameters

_KEYFRAMES, _KEYFRAME_PERIOD = 7, 0.35  # in one adjustment, and seconds between two
_REST, _LONGEST_REST = 0.3, 8.0  # seconds after each: more for each so far, as they teach less
_ITERATIONS = 3
_LEAST_TRACKS, _LEAST_SIGHTINGS = 20, 3
_LEAST_PARALLAX = 20.0  # pixels; with less the picture may be frozen
_NOISE_PIXELS = 0.2
_MOST_MISFIT = 25.0  # the median track's χ² for each degree of freedom, if the scene is rigid
_CAUCHY = 4.0  # times the usual squared misfit, at which a track or a turn counts half
_TURN_SIGMA, _TURN_SHARE = 0.002, 0.01  # of the gyro's turn between keyframes: rad, and a share
_SHIFT_SHARE = 0.2  # of the first stage's way between them. It only holds the scale.
_GAUGE = 1e6  # the information that holds the first pose
_EASING = 0.7  # seconds in which a new finding is taken up; a leap would unseat the landmarks
_BIAS_SIGMA = 0.02  # rad/s

# The unknowns that last: the camera's, and then the gyro's bias, the mount and the clock.
_CAMERA, _GYRO = (
    slice(0, lens.COEFFICIENTS + 1),
    slice(lens.COEFFICIENTS + 1, lens.COEFFICIENTS + 8),
)
_LASTING = _GYRO.stop
_SIGMAS = np.concatenate(
    [
        np.maximum(priors.LENS_SIGMAS, 1e-9),
        [priors.READOUT_SIGMA],
        np.repeat([_BIAS_SIGMA, priors.MOUNT_SIGMA], 3),
        [priors.CLOCK_SIGMA],
    ]
)


class SelfCalibration:
    """Takes about ten views a second, with the camera's pose as the paper's first stage has it."""

    def __init__(self, camera: CameraParameters) -> None:
        self._found = np.zeros(_LASTING)
        self._found[_CAMERA] = (
            *(camera.lens_correction or [0.0] * lens.COEFFICIENTS),
            camera.readout,
        )
        self._used = self._found[_CAMERA].copy()
        self._information = np.diag(_SIGMAS**-2)
        self._recent: deque[tuple[View, Array]] = deque(maxlen=3)
        self._applied: deque[Array] = deque(maxlen=_KEYFRAMES)
        self._window, self._keyframes = Window(), Keyframes()
        self._due, self._adjustments = -math.inf, 0

    @property
    def lens_error(self) -> Array:
        """The coefficients of :func:`lens.corrected`."""
        return self._used[:-1]

    @property
    def readout(self) -> float:
        """Seconds from the image's first row to its last."""
        return float(self._used[-1])

    def add(self, view: View, T_start_camera: Array, inverse_range: float, applied: Array) -> None:
        """A view becomes a keyframe one view later, when the rates about it are known.

        The pose has been corrected by the ``applied`` bias, mount and delay.
        """
        self._recent.append((view, T_start_camera))
        if len(self._recent) < 3:
            return
        (before, T_before), (middle, T), _ = self._recent
        share = min((view.time - middle.time) / _EASING, 1.0)
        self._used = self._used + share * (self._found[_CAMERA] - self._used)
        if middle.time < self._due:
            return
        self._due = middle.time + _KEYFRAME_PERIOD
        twist = se3.log(se3.inverse(T_before) @ T_start_camera) / (view.time - before.time)
        twist = (twist.reshape(2, 3) @ T[:3, :3].T).ravel()
        self._keyframes = self._keyframes.appended(T, twist, middle.time)
        self._window.add(middle.bearings)
        self._applied.append(applied)
        if len(self._keyframes) == _KEYFRAMES:
            long = self._window.seen.sum(axis=1) >= _LEAST_SIGHTINGS
            if long.sum() >= _LEAST_TRACKS and inverse_range:
                scene = Scene(inverse_range, inverse_range)
                self._adjust(self._window.tracks(long), scene, np.mean(self._applied, axis=0))
            self._window, self._keyframes = Window(), Keyframes()
            self._due = middle.time + min(_REST * self._adjustments, _LONGEST_REST)

    def _adjust(self, tracks: Tracks, scene: Scene, applied: Array) -> None:
        """Gauss-Newton on one stretch of keyframes. It is dropped if it does not fit."""
        given = keyframes = self._keyframes
        found, x = self._found, np.zeros(CORE)
        columns = np.r_[_CAMERA, FIRST_POSE : FIRST_POSE + 6 * len(given)]
        unknowns = np.r_[_CAMERA, _LASTING : _LASTING + 6 * len(given)]
        for _ in range(_ITERATIONS):
            x[LENS.start : READOUT + 1] = found[_CAMERA]
            seen = linearise(tracks, keyframes, x, scene, _NOISE_PIXELS)
            if seen.parallax < _LEAST_PARALLAX:
                return
            misfits = (seen.residual**2).sum(axis=1) / seen.dof
            usual = max(median(misfits), 1.0)
            seen_A, seen_b = seen.normal_equations(1.0 / (usual + misfits / _CAUCHY))
            A, b = _held_to_the_first_stage(keyframes, given, found[_GYRO] - applied)
            A[np.ix_(unknowns, unknowns)] += seen_A[np.ix_(columns, columns)]
            b[unknowns] += seen_b[columns]
            A[:_LASTING, :_LASTING] += self._information
            b[:_LASTING] += self._information @ (self._found - found)
            step = np.linalg.solve(A, b)
            found, keyframes = found + step[:_LASTING], _moved(keyframes, step[_LASTING:])
        if usual < _MOST_MISFIT and np.isfinite(found).all():
            lasting, poses = slice(_LASTING), slice(_LASTING, None)
            absorbed = A[lasting, poses] @ np.linalg.solve(A[poses, poses], A[poses, lasting])
            self._adjustments += 1
            self._found, self._information = found, A[lasting, lasting] - absorbed


def _moved(keyframes: Keyframes, step: Array) -> Keyframes:
    """Each one turned and shifted, with the velocity that their new places give."""
    turns, shifts = step.reshape(-1, 2, 3).swapaxes(0, 1)
    turn, p = so3.exp(turns), keyframes.p + shifts
    rates, velocities = apply(turn, keyframes.twist[:, :3]), np.gradient(p, keyframes.times, axis=0)
    twist = np.column_stack([rates, velocities])
    return Keyframes(turn @ keyframes.R, p, twist, keyframes.times, keyframes.skew)


def _held_to_the_first_stage(now: Keyframes, given: Keyframes, gyro: Array) -> tuple[Array, Array]:
    """The normal equations that keep each step between keyframes near the ``given`` one."""
    steps = len(now) - 1
    H, residual = np.zeros((steps, 6, _LASTING + 6 * len(now))), np.zeros((steps, 6))
    rates = apply(transpose(given.R), given.twist[:, :3])
    for k, dt in enumerate(np.diff(now.times)):
        turn, shift = so3.log(given.R[k].T @ given.R[k + 1]), given.p[k + 1] - given.p[k]
        to_gyro = np.column_stack([-dt * so3.I3, so3.skew(turn), rates[k + 1] - rates[k]])
        miss = so3.log(now.R[k] @ so3.exp(turn + to_gyro @ gyro) @ now.R[k + 1].T)
        residual[k] = *miss, *(shift - now.p[k + 1] + now.p[k])
        H[k, :3, _GYRO] = -now.R[k] @ to_gyro
        H[k, :, _LASTING + 6 * k :][:, :12] = np.hstack([-np.eye(6), np.eye(6)])
        variance = _TURN_SIGMA**2 + (_TURN_SHARE * norm(turn)) ** 2 + miss @ miss / (3 * _CAUCHY)
        sigmas = np.repeat([np.sqrt(variance), _SHIFT_SHARE * norm(shift) + _TURN_SIGMA], 3)
        H[k], residual[k] = H[k] / sigmas[:, None], residual[k] / sigmas
    rows = H.reshape(6 * steps, -1)
    A = rows.T @ rows
    A[_LASTING:, _LASTING:][:6, :6] += _GAUGE * np.eye(6)
    return A, residual.ravel() @ rows
