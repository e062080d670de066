"""An error-state Kalman filter over the body, a window of keyframes and some landmarks.

Errors are in world axes: R = exp(δθ) R̂, p = p̂ + δp. docs/filter.md has the equations.
"""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.egomotion.filter import invariance
from vslam_observer_ros.egomotion.filter.keyframes import Keyframes
from vslam_observer_ros.egomotion.filter.nominal import Nominal
from vslam_observer_ros.egomotion.filter.onsets import Onsets
from vslam_observer_ros.egomotion.filter.state import (
    ATTITUDE,
    CORE,
    MOUNT,
    ODOMETRY_YAW,
    POSITION,
    SCENE,
    SKEW,
    TIME_OFFSET,
    VELOCITY,
)
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, tangents, transpose, unit

_SCENE_MEAN, _SCENE_SIGMA = 0.02, 0.3  # 1/m: anything from a metre to the horizon
_GATE = 4.5  # deviations


def chi2_limit(dof: Array | int, sigmas: float) -> Array:
    """The χ² value as rare as ``sigmas`` of a normal (Wilson and Hilferty's approximation)."""
    return dof * (1 - 2 / (9 * dof) + sigmas * np.sqrt(2 / (9 * dof))) ** 3


class Evidence(NamedTuple):
    """A measurement r = H δx of some states, with the covariance S that it has in the filter."""

    which: slice
    H: Array | None  # None for the identity, when many rows have been folded into few
    weight: Array  # S⁻¹
    pull: Array  # S⁻¹ r


class Filter(Nominal):
    """The nominal state with the covariance P of its errors."""

    def __init__(self, time: float, R_world_body: Array, velocity: Array) -> None:
        super().__init__(time, R_world_body, velocity)
        self.P = np.zeros((CORE, CORE))
        self.onsets = Onsets()
        self.jolts: list[tuple[float, float, float]] = []  # the times around each, and its angle
        self.keyframe_noise = np.zeros(3)  # variance of the attitude that vibration leaves
        self._steady_rate = self.rate
        self.x[SCENE] = _SCENE_MEAN
        self.reset(SCENE, _SCENE_SIGMA)

    def core_copy(self) -> "Filter":
        """A filter with the core states alone, to predict with and throw away."""
        copy = Filter(self.time, self.R, self.x[VELOCITY])
        copy.x, copy.P = self.x.copy(), self.P[:CORE, :CORE].copy()
        return copy

    def sigma(self, which: slice) -> float:
        """The root of the summed variances of some states."""
        return math.sqrt(abs(sum(self.P.diagonal()[which].tolist())))

    # Prediction.

    def set_rate(self, rate: Array, noise: float) -> None:
        """Takes the angular rate.

        The clock's Jacobian follows only changes larger than ``noise``, or noise alone would seem
        to tell the camera's clock.
        """
        self.rate, change = rate, rate - self._steady_rate
        if change @ change > noise**2:
            self._steady_rate = rate

    def advance(
        self, time: float, R: Array, shift: Array, velocity: Array, F: Array, Q: Array
    ) -> None:
        """Moves to a predicted state. F and Q cover as many leading states as they have rows."""
        duration, n = time - self.time, len(F)
        self._history.append((duration, (velocity - self.x[VELOCITY]) / duration))
        self.time, self.R = time, R
        self.x[POSITION] += shift
        self.x[VELOCITY] = velocity
        self.substitute(slice(n), F)
        self.P[:n, :n] += Q

    # Changes to the set of states.

    def reset(self, which: slice | int, sigma: Array | float) -> None:
        """Makes some core states independent of the rest, with the given deviation."""
        self.P[which, :] = self.P[:, which] = self.onsets.response[which] = 0.0
        index = np.arange(CORE)[which]
        self.P[index, index] = np.square(sigma)

    def substitute(self, which: slice, J: Array, first: int = 0) -> None:
        """Replaces the errors of some states by J times those from ``first`` on."""
        source = slice(first, first + J.shape[1])
        rows = J @ self.P[source]
        rows[:, which] = rows[:, source] @ J.T
        self.P[which], self.P[:, which] = rows, rows.T
        self.onsets.response[which] = J @ self.onsets.response[source]

    def _augment(self, at: int, J: Array, noise: Array) -> None:
        """Inserts states whose errors are J times the leading ones, plus independent noise."""
        old, (m, n) = self.P, J.shape
        rows, after = J @ old[:n], slice(at + m, None)
        rows = np.hstack([rows[:, :at], rows[:, :n] @ J.T + noise, rows[:, at:]])
        self.P = P = np.empty((len(old) + m,) * 2)
        P[:at, :at], P[:at, after] = old[:at, :at], old[:at, at:]
        P[after, :at], P[after, after] = old[at:, :at], old[at:, at:]
        P[at : at + m], P[:, at : at + m] = rows, rows.T
        M = self.onsets.response
        self.onsets.response = np.vstack([M[:at], J @ M[:n], M[at:]])

    def _marginalise(self, keep: Array) -> None:
        self.P = self.P[keep].compress(keep, 1)
        self.onsets.response = self.onsets.response[keep]

    def add_keyframe(self, T_body_camera: Array) -> Array:
        """Appends the camera's pose to the window, and returns its Jacobian to the core states."""
        lever, rate = self.R @ T_body_camera[:3, 3], self.R @ self._steady_rate
        twist = np.concatenate([rate, self.x[VELOCITY] + cross(rate, lever)])
        J, noise = np.zeros((6, CORE)), np.zeros((6, 6))
        J[:, :6] = np.eye(6)
        J[3:, ATTITUDE] = -so3.skew(lever)
        J[:3, MOUNT] = self.R @ so3.left_jacobian(self.x[MOUNT])
        J[:, TIME_OFFSET] = twist
        noise[:3, :3] = (self.R * self.keyframe_noise) @ self.R.T
        self._augment(self.first_landmark, J, noise)
        twist[:3] = self.R @ self.rate
        self.keyframes = self.keyframes.appended(
            self.T_world_camera(T_body_camera), twist, self.time
        )
        return J

    def drop_oldest_keyframe(self) -> None:
        """Marginalises the first pose of the window."""
        keep = np.ones(len(self.P), bool)
        keep[CORE : CORE + 6] = False
        self._marginalise(keep)
        self.keyframes = self.keyframes[1:]

    def add_landmarks(self, bearings: Array, inverse_ranges: Array, J: Array, noise: Array) -> None:
        """Appends landmarks whose errors are J times the leading states, plus (n, 3, 3) noise."""
        n = len(bearings)
        blocks = np.zeros((n, 3, n, 3))
        blocks[np.arange(n), :, np.arange(n)] = noise
        self._augment(len(self.P), J, blocks.reshape(3 * n, 3 * n))
        self.bearings = np.concatenate([self.bearings, bearings])
        self.inverse_ranges = np.concatenate([self.inverse_ranges, inverse_ranges])

    def keep_landmarks(self, keep: Array) -> None:
        """Marginalises the landmarks that are not marked."""
        if not keep.all():
            self._marginalise(np.concatenate([np.ones(self.first_landmark, bool), keep.repeat(3)]))
            self.bearings, self.inverse_ranges = self.bearings[keep], self.inverse_ranges[keep]

    # Updates.

    def update(
        self,
        H: Array,
        residual: Array,
        variance: Array | float,
        gate: float | None = _GATE,
        drag: Array | None = None,
    ) -> bool:
        """Uses a measurement of the core states, unless it is rarer than ``gate`` deviations.

        For GPS, ``drag`` is the direct effect on the measurement of a drag from each onset.
        """
        HP = H @ self.P[:CORE]
        S_inverse = np.linalg.inv(HP[:, :CORE] @ H.T + np.eye(len(H)) * variance)
        pull = S_inverse @ residual
        used = not gate or bool(residual @ pull < chi2_limit(len(H), gate))
        gain = HP.T @ S_inverse * used
        if used or drag is not None:  # a GPS measurement that is too rare may well show a drag
            g = (0.0 if drag is None else drag) - H @ self.onsets.response[:CORE]
            self.onsets.update(g, gain, S_inverse, pull)
        if used:
            self.P -= gain @ HP
            self.correct(gain @ residual)
        return used

    def iterate(self, evidence: Evidence, moved: Array, final: bool) -> Array:
        """One step of an iterated update. Only the final one shrinks the covariance.

        ``moved`` is the sum of the steps so far, and the new sum is returned.
        """
        which, H, weight, pull = evidence
        PH, seen = self.P[which].T, np.column_stack([moved[which], self.onsets.response[which]])
        if H is not None:
            PH, seen = PH @ H.T, H @ seen
        pull = pull + weight @ seen[:, 0]
        change = PH @ pull
        if final:
            gain = PH @ weight
            self.P -= gain @ PH.T
            self.onsets.update(-seen[:, 1:], gain, weight, pull)
        self.correct(change - moved)
        return change

    def correct(self, error: Array) -> None:
        """Moves the estimate, and carries the covariance along."""
        poses = error[CORE : self.first_landmark].reshape(-1, 6)
        landmarks, bearings = error[self.first_landmark :].reshape(-1, 3), self.bearings
        if len(bearings):
            bearings = unit(bearings + apply(transpose(tangents(bearings)), landmarks[:, :2]))
        self._carry(*invariance.unseen(self, error, bearings))
        self.R = so3.exp(error[ATTITUDE]) @ self.R
        self.x[3:] += error[3:CORE]
        old = self.keyframes
        self.keyframes = replace(old, R=so3.exp(poses[:, :3]) @ old.R, p=old.p + poses[:, 3:])
        self.keyframes.skew[-1:] += error[SKEW]
        self.bearings, self.inverse_ranges = bearings, self.inverse_ranges + landmarks[:, 2]

    def _carry(self, A: Array, B: Array) -> None:
        """P ← (I + A Bᵀ) P (I + A Bᵀ)ᵀ."""
        self.onsets.response += A @ (B.T @ self.onsets.response)
        PB = self.P @ B
        half = PB + 0.5 * A @ (B.T @ PB)
        self.P += np.concatenate([A, half], axis=1) @ np.concatenate([half, A], axis=1).T

    def symmetrise(self) -> None:
        """Takes out what rounding has left in the covariance."""
        self.P = 0.5 * (self.P + self.P.T)

    # Moves of the whole world, which no bearing can notice.

    def path_sigma(self) -> float:
        """The deviation of the way from the first keyframe to the last."""
        return float(abs(self._of_path(self._of_path(self.P).T).trace()) ** 0.5)

    def _of_path(self, errors: Array) -> Array:
        return errors[self.first_landmark - 3 : self.first_landmark] - errors[CORE + 3 : CORE + 6]

    def of_velocity(self, errors: Array) -> Array:
        """The rows of some error vectors for the velocity that lasts.

        While the filter coasts, that is the mean over the window.
        """
        if self.coasts and len(self.keyframes) > 1:
            return self._of_path(errors) / np.ptp(self.keyframes.times)
        return errors[VELOCITY]

    @property
    def speed_sigma(self) -> float:
        """The deviation of that velocity."""
        return float(abs(self.of_velocity(self.of_velocity(self.P).T).trace()) ** 0.5)

    def translation(self, shift: Array) -> Array:
        """The error vector that moves every position alike."""
        error = np.zeros(len(self.P))
        error[self.world_vectors()[1:]] = shift
        return error

    def shift_world(self, shift: Array, sigma: Array | float | None = None) -> None:
        """Moves every position, and makes their common part that much less certain."""
        self.x[POSITION] += shift
        self.keyframes.p = self.keyframes.p + shift
        if sigma is not None:
            N = np.array([self.translation(axis) for axis in so3.I3 * sigma])
            self.P += N.T @ N

    def turn_world(self, angle: float, sigma: float) -> None:
        """Turns everything about the vertical through the body, and adds ``sigma`` to the yaw."""
        Rz, centre, old = so3.about_z(angle), self.x[POSITION], self.keyframes
        self.R = Rz @ self.R
        self.x[VELOCITY] = Rz @ self.x[VELOCITY]
        self.x[ODOMETRY_YAW] += angle
        twists = (old.twist.reshape(-1, 3) @ Rz.T).reshape(-1, 6)
        positions = (old.p - centre) @ Rz.T + centre
        self.keyframes = Keyframes(Rz @ old.R, positions, twists, old.times, old.skew @ Rz.T)
        self._history = deque(((dt, Rz @ a) for dt, a in self._history), self._history.maxlen)
        poses = slice(CORE, self.first_landmark)
        J = np.eye(poses.stop)
        J[:9, :9] = np.kron(so3.I3, Rz)
        J[poses, poses] = np.kron(np.eye(2 * len(old)), Rz)
        self.substitute(slice(poses.stop), J)
        self.widen_rotation(so3.I3[2], sigma)

    def widen_rotation(self, axis: Array, sigma: float) -> None:
        """Allows for a rotation of everything about an axis through the body."""
        N = np.zeros(len(self.P))
        N[ATTITUDE], N[VELOCITY], N[ODOMETRY_YAW] = axis, cross(axis, self.x[VELOCITY]), axis[2]
        poses = N[CORE : self.first_landmark].reshape(-1, 6)
        poses[:, :3], poses[:, 3:] = axis, cross(axis, self.keyframes.p - self.x[POSITION])
        self.P += sigma**2 * np.outer(N, N)
