"""An error-state Kalman filter over the body's motion and a window of past camera poses.

Errors are in world axes: R = exp(δθ) R̂, p = p̂ + δp. After each update the covariance is carried
to the new estimate as a right-invariant filter would (Barrau and Bonnabel, IEEE TAC 2017), so
bearings never seem to reveal the heading or the position.
"""

from collections import deque

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross

ATTITUDE, POSITION, VELOCITY, GYRO_BIAS, ACCEL_BIAS, MOUNT, GPS_BIAS = (
    slice(start, start + 3) for start in range(0, 21, 3)
)
TIME_OFFSET, GPS_DELAY, ODOMETRY_YAW = 21, 22, 23
LENS, NEARNESS = slice(24, 26), 26  # nearness is the mean inverse range of the scene
CORE = 27  # each keyframe adds six more: attitude, then position
VISUAL = slice(LENS.start, None)  # the states that bearings depend on


def chi2_limit(dof: Array | int, sigmas: float = 3.1) -> Array:
    """The χ² value as rare as ``sigmas`` of a normal (Wilson and Hilferty's approximation)."""
    return dof * (1 - 2 / (9 * dof) + sigmas * np.sqrt(2 / (9 * dof))) ** 3


class Filter:
    """State and covariance. The body here has the axes of ``base_link`` and sits at the IMU."""

    def __init__(self, time: float, R_world_body: Array, velocity: Array) -> None:
        self.time = time
        self.R = R_world_body
        self.x = np.zeros(CORE)  # all but the attitude, whose entries stay zero
        self.x[VELOCITY] = velocity
        self.x[NEARNESS] = 0.02
        self.travelling = False  # the window shows enough parallax to have a scale
        self.rate = np.zeros(3)  # the body's angular rate now
        self._steady_rate = self.rate
        self.P = np.zeros((CORE, CORE))
        self.P[NEARNESS, NEARNESS] = 0.3**2
        self.keyframe_R = np.zeros((0, 3, 3))
        self.keyframe_p = np.zeros((0, 3))
        self._history: deque[tuple[float, Array]] = deque(maxlen=120)  # (duration, acceleration)

    @property
    def T_world_body(self) -> Array:
        """The body's pose."""
        return se3.pose(self.R, self.x[POSITION])

    def mounted(self, T_body_camera: Array) -> Array:
        """The declared mount with the estimated correction to its rotation."""
        return se3.pose(so3.exp(self.x[MOUNT]) @ T_body_camera[:3, :3], T_body_camera[:3, 3])

    def forget(self, which: slice | int, sigma: Array | float) -> None:
        """Makes some states independent of the rest, with the given deviation."""
        self.P[which, :] = self.P[:, which] = 0.0
        index = np.arange(CORE)[which]
        self.P[index, index] = np.square(sigma)

    def set_rate(self, rate: Array, noise: float) -> None:
        """Takes the angular rate.

        The clock's Jacobian follows only changes larger than ``noise``, or noise alone would seem
        to tell the camera's clock.
        """
        self.rate, change = rate, rate - self._steady_rate
        if change @ change > noise**2:
            self._steady_rate = rate

    def doubt_camera(self) -> None:
        """Opens the mount, the clock and the lens to as much error as a careful rig has."""
        self.forget(MOUNT, 0.02)
        self.forget(TIME_OFFSET, 0.03)
        self.forget(LENS, np.array([0.005, 0.015]))

    def advance(
        self, time: float, R: Array, shift: Array, velocity: Array, F: Array, Q: Array
    ) -> None:
        """Moves to a predicted state. F and Q cover as many leading states as they have rows."""
        duration, n = time - self.time, len(F)
        self._history.append((duration, (velocity - self.x[VELOCITY]) / duration))
        self.time, self.R = time, R
        self.x[POSITION] += shift
        self.x[VELOCITY] = velocity
        self.P[:n] = F @ self.P[:n]
        self.P[:, :n] = self.P[:, :n] @ F.T
        self.P[:n, :n] += Q

    def past(self, age: float) -> tuple[Array, Array, Array]:
        """Position, velocity and acceleration ``age`` seconds ago, for a late measurement."""
        p, v, a = self.x[POSITION], self.x[VELOCITY], np.zeros(3)
        for duration, a in reversed(self._history):
            back = min(age, duration)
            p, v, age = p - back * v + 0.5 * back**2 * a, v - back * a, age - back
            if age <= 0:
                break
        return p - age * v, v, a

    def add_keyframe(self, T_body_camera: Array) -> Array:
        """Appends the camera's pose to the window, and returns its Jacobian to the core states."""
        T = self.T_world_body @ self.mounted(T_body_camera)
        lever, rate = self.R @ T_body_camera[:3, 3], self.R @ self._steady_rate
        J = np.zeros((6, CORE))
        J[:, :6] = np.eye(6)
        J[3:, ATTITUDE] = -so3.skew(lever)
        J[:3, MOUNT] = self.R
        J[:3, TIME_OFFSET] = rate
        J[3:, TIME_OFFSET] = self.x[VELOCITY] + cross(rate, lever)
        n = len(self.P)
        P = np.empty((n + 6, n + 6))
        P[:n, :n] = self.P
        P[n:, :n] = J @ self.P[:CORE]
        P[:n, n:] = P[n:, :n].T
        P[n:, n:] = P[n:, :CORE] @ J.T
        self.P = P
        self.keyframe_R = np.concatenate([self.keyframe_R, T[None, :3, :3]])
        self.keyframe_p = np.concatenate([self.keyframe_p, T[None, :3, 3]])
        return J

    def path_doubt(self) -> float:
        """The deviation of the way from the first keyframe to the last, over its length."""
        ends = self.P[CORE + 3 : CORE + 6] - self.P[-3:]
        variance = (ends[:, CORE + 3 : CORE + 6] - ends[:, -3:]).trace()
        way = self.keyframe_p[-1] - self.keyframe_p[0]
        return float(np.sqrt(abs(variance) / (way @ way + 1e-12)))

    def drop_oldest_keyframe(self) -> None:
        """Marginalises the first pose of the window."""
        oldest = slice(CORE, CORE + 6)
        self.P = np.delete(np.delete(self.P, oldest, 0), oldest, 1)
        self.keyframe_R, self.keyframe_p = self.keyframe_R[1:], self.keyframe_p[1:]

    def update(
        self, H: Array, residual: Array, variance: Array | float, sigmas: float = 4.5
    ) -> bool:
        """Uses a measurement of the core states, unless it is rarer than ``sigmas``."""
        HP = H @ self.P[:CORE]
        S_inverse = np.linalg.inv(HP[:, :CORE] @ H.T + np.eye(len(H)) * variance)
        if not residual @ S_inverse @ residual < chi2_limit(len(H), sigmas):
            return False
        gain = HP.T @ S_inverse
        self.P -= gain @ HP
        self._correct(gain @ residual)
        return True

    def update_keyframes(self, information: Array, pull: Array, moved: Array, final: bool) -> Array:
        """One step of an iterated update with whitened measurements of VISUAL, as HᵀH and Hᵀr.

        ``moved`` is the sum of the steps so far, and the new sum is returned. Only the final step
        shrinks the covariance.
        """
        rows = self.P[VISUAL]
        system = np.eye(len(rows)) + information @ rows[:, VISUAL]
        right = (pull + information @ moved[VISUAL])[:, None]
        change = rows.T @ np.linalg.solve(
            system, np.hstack([information @ rows, right]) if final else right
        )
        if final:
            self.P -= change[:, :-1]
        self._correct(change[:, -1] - moved)
        return change[:, -1]

    def _correct(self, error: Array) -> None:
        """Moves the estimate, and carries the covariance along.

        What was a turn or a scaling of the whole path about the old estimate must be one about the
        new, or the next bearings would seem to measure it.
        """
        keyframes = error[CORE:].reshape(-1, 6)
        linear = error.copy()  # the change of all positions and the velocity
        linear[ATTITUDE] = linear[VELOCITY.stop : CORE] = linear[CORE:].reshape(-1, 6)[:, :3] = 0.0
        # The covariance becomes (I + A Bᵀ) P (I + A Bᵀ)ᵀ; B reads off an error's turn and scaling.
        A, B = np.zeros((2, len(error), 4))
        A[:, :3] = -so3.skew(linear.reshape(-1, 3)).reshape(-1, 3)
        B[ATTITUDE, :3] = so3.I3
        if self.travelling:
            path = self.keyframe_p - self.keyframe_p.mean(axis=0)
            A[:, 3] = linear
            B[CORE:].reshape(-1, 6, 4)[:, 3:, 3] = path / ((path**2).sum() + 1e-9)
        PB = self.P @ B
        half = 0.5 * self.P + A @ (PB + 0.5 * A @ (B.T @ PB)).T
        self.P = half + half.T

        self.R = so3.exp(error[ATTITUDE]) @ self.R
        self.x[3:] += error[3:CORE]
        self.keyframe_R = so3.exp(keyframes[:, :3]) @ self.keyframe_R
        self.keyframe_p = self.keyframe_p + keyframes[:, 3:]

    def shift_world(self, shift: Array, sigma: Array | float | None = None) -> None:
        """Moves every position, and makes their common part that much less certain."""
        self.x[POSITION] += shift
        self.keyframe_p = self.keyframe_p + shift
        if sigma is not None:
            N = np.zeros((len(self.P), 3))
            N[POSITION] = N[CORE:].reshape(-1, 6, 3)[:, 3:] = so3.I3 * sigma
            self.P += N @ N.T

    def turn_world(self, angle: float, sigma: float) -> None:
        """Turns everything about the vertical through the body, with that much more doubt."""
        Rz, up, centre = so3.about_z(angle), so3.I3[2], self.x[POSITION]
        self.R, self.keyframe_R = Rz @ self.R, Rz @ self.keyframe_R
        self.x[VELOCITY] = Rz @ self.x[VELOCITY]
        self.x[ODOMETRY_YAW] += angle
        self.keyframe_p = (self.keyframe_p - centre) @ Rz.T + centre
        self._history = deque(((dt, Rz @ a) for dt, a in self._history), self._history.maxlen)
        J = np.eye(len(self.P))
        J[:9, :9] = np.kron(so3.I3, Rz)
        J[CORE:, CORE:] = np.kron(np.eye(2 * len(self.keyframe_p)), Rz)
        N = np.zeros(len(J))
        N[ATTITUDE], N[VELOCITY], N[ODOMETRY_YAW] = up, cross(up, self.x[VELOCITY]), 1.0
        N[CORE:].reshape(-1, 6)[:, :3] = up
        N[CORE:].reshape(-1, 6)[:, 3:] = cross(up, self.keyframe_p - centre)
        self.P = J @ self.P @ J.T + sigma**2 * np.outer(N, N)
