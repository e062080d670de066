"""One account of where the aircraft is: a small Kalman filter on the steps of ``odom``.

Heading and scale form one factor (a, b), which takes a step (x, y) of ``odom`` to the step
(ax − by, bx + ay) on the Earth. That keeps the model linear, even when the heading is unknown.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import NO_CONCERN, Concern
from vslam_observer_ros.measurements import Motion

POSITION = slice(0, 3)  # in the level frame
FACTOR = slice(3, 5)
_SPEED_ERROR = slice(5, 8)  # of our own velocity, in units of its stated deviation
DRAG = slice(8, 11)  # m/s at which the receiver leaves our own motion
IMAGERY = slice(11, 13)  # how far the user's imagery lies off the Earth
_STATES = IMAGERY.stop

IMAGERY_SIGMA = 5.0  # metres, of imagery that nothing has checked
_IMAGERY_WALK = 0.01  # m/√m flown; a larger value would hide a slow drag
_SPEED_MEMORY = 60.0  # seconds for which an error of our velocity lasts
_SPEED_AXES = np.array([0.6, 0.6, 0.3])  # shares of the speed's deviation; height is held best
_FACTOR_WALK = 5e-4  # 1/√s
_ACCELERATION = 3.0  # m/s/√s
_DRAG_MEMORY, _DRAG_WALK = 30.0, 0.3  # seconds, and a share of the drag for each √s


class Step(NamedTuple):
    """One frame's motion, in the form that every track takes."""

    F: Array
    Q: Array
    shift: Array  # in ``odom``
    dt: float
    scale_error: float

    @classmethod
    def of(cls, motion: Motion, shift: Array, dt: float) -> "Step":
        """Returns the step for a ``shift`` of the body in ``odom``."""
        x, y, _ = shift.tolist()
        unscaled = max(motion.speed_sigma**2 - (motion.scale_error * math.hypot(x, y) / dt) ** 2, 0)
        keep, F, Q = math.exp(-dt / _SPEED_MEMORY), np.eye(_STATES), np.zeros(_STATES)
        F[:2, FACTOR] = (x, -y), (y, x)
        F[POSITION, _SPEED_ERROR] = np.diag(dt * math.sqrt(unscaled) * _SPEED_AXES)
        F[POSITION, DRAG] = dt * so3.I3
        F[_SPEED_ERROR, _SPEED_ERROR] *= keep
        F[DRAG, DRAG] *= math.exp(-dt / _DRAG_MEMORY)
        Q[FACTOR], Q[_SPEED_ERROR] = _FACTOR_WALK**2 * dt, 1.0 - keep**2
        Q[IMAGERY] = _IMAGERY_WALK**2 * math.hypot(x, y)
        return cls(F, np.diag(Q), shift, dt, motion.scale_error)

    @classmethod
    def unmeasured(cls, dt: float) -> "Step":
        """Returns a step at a steady velocity, for when only the fixes know the motion."""
        F, Q = np.eye(_STATES), np.zeros((_STATES, _STATES))
        F[POSITION, DRAG], Q[DRAG, DRAG] = dt * so3.I3, _ACCELERATION**2 * dt * so3.I3
        return cls(F, Q, np.zeros(3), dt, 0.0)


def _first_state() -> Array:
    return np.eye(_STATES)[FACTOR.start]


def _first_covariance() -> Array:
    P = np.zeros((_STATES, _STATES))
    P[_SPEED_ERROR, _SPEED_ERROR], P[IMAGERY, IMAGERY] = so3.I3, IMAGERY_SIGMA**2 * np.eye(2)
    return P


@dataclass(eq=False)
class Track:
    """Its covariance P is relative to the last fix or ground that placed it."""

    x: Array = field(default_factory=_first_state)
    P: Array = field(default_factory=_first_covariance)
    base: Array = field(default_factory=lambda: np.zeros(3))  # the variance of that fix or ground
    own_error: float = 0.0  # metres since then: the deviation, if our motion has gone wrong
    ceiling: float = 0.0  # the highest log odds that it, and not the receiver, can be right
    misses: int = 0  # times in a row that known ground has placed the aircraft elsewhere
    # The rest is for a track that has stopped following the receiver.
    age: float = 0.0  # seconds since then
    start: Array = field(default_factory=lambda: np.zeros(3))  # its position then
    travel: Array = field(default_factory=lambda: np.zeros(3))  # its step in ``odom`` since
    by_velocity: Array = field(default_factory=lambda: np.zeros(3))  # the gap by GPS's velocity
    odds: float = 0.0  # the log odds that the receiver has lied since, by the present gap
    earned: float = 0.0  # the ceiling that it had then
    offset: Array = field(default_factory=lambda: np.zeros(3))  # from the follower, if GPS stepped
    step_variance: Array = field(default_factory=lambda: np.zeros(3))  # of that offset
    concern: Concern = NO_CONCERN  # how it is reported, if ground and not GPS gave rise to it

    @property
    def is_stepped(self) -> bool:
        """Whether the receiver left it by a step. Its odds are then its ceiling."""
        return any(self.offset.tolist())

    @property
    def position(self) -> Array:
        """The body in the level frame."""
        return self.x[POSITION]

    @property
    def factor(self) -> complex:
        """The heading of ``odom`` as the phase, and the metres in its unit as the modulus."""
        return complex(*self.x[FACTOR].tolist())

    @property
    def imagery_offset(self) -> complex:
        """How far the imagery lies east and north of the Earth, as far as that is known."""
        return complex(*self.x[IMAGERY].tolist())

    @property
    def drift_variance(self) -> Array:
        """The variance of the position since it was last placed, along each axis."""
        return np.abs(self.P.diagonal()[POSITION])

    @property
    def variance(self) -> Array:
        """The variance of the position on the Earth, along each axis."""
        return self.drift_variance + self.base

    @property
    def sigma(self) -> float:
        """The root of the sum of those variances."""
        return math.sqrt(self.variance.sum())

    def factor_variance(self, direction: complex) -> float:
        """Returns the variance of the scale for a ``direction`` of 1, or of the heading for 1j."""
        u, ((aa, ab), (_, bb)) = self._along(direction), self.P[FACTOR, FACTOR].tolist()
        return abs(float(aa * u.real**2 + 2.0 * ab * u.real * u.imag + bb * u.imag**2))

    def _along(self, direction: complex) -> complex:
        factor = self.factor
        return direction * factor / (abs(factor) + 1e-9)

    def _factor_covariance(self, scale: float, heading: float) -> Array:
        """Returns the covariance of the factor that has these two variances."""
        u = self._along(1.0)
        c, s = u.real, u.imag
        mixed = (scale - heading) * c * s
        return np.array(
            [[scale * c * c + heading * s * s, mixed], [mixed, scale * s * s + heading * c * c]]
        )

    def advance(self, step: Step, doubt: float) -> None:
        """Moves on by one frame, in which an error of our own would add ``doubt`` m/s."""
        if (lacking := step.scale_error**2 - self.factor_variance(1.0)) > 0.0:
            self.P[FACTOR, FACTOR] += self._factor_covariance(lacking, 0.0)
        if drag := math.hypot(*self.x[DRAG].tolist()):
            self.P[DRAG, DRAG] += (_DRAG_WALK * drag) ** 2 * step.dt * so3.I3
        self.x, self.P = step.F @ self.x, step.F @ self.P @ step.F.T + step.Q
        self.x[2] += step.shift[2]
        self.travel = self.travel + step.shift
        self.age, self.own_error = self.age + step.dt, self.own_error + doubt * step.dt

    def set(self, which: slice, value: Array, variance: Array | float) -> None:
        """Gives some states a new value, whose error is independent of all the others."""
        self.x[which] = value
        self.P[which] = self.P[:, which] = 0.0
        self.P[which, which] = np.eye(len(value)) * variance

    def set_factor(self, factor: complex, scale_variance: float, heading_variance: float) -> None:
        """Gives the track a new heading and scale."""
        self.x[FACTOR] = factor.real, factor.imag
        self.P[FACTOR] = self.P[:, FACTOR] = 0.0
        self.P[FACTOR, FACTOR] = self._factor_covariance(scale_variance, heading_variance)

    def place(self, position: Array, variance: Array) -> None:
        """Puts the track at a position, and forgets what it has learnt of its own velocity."""
        self.set(POSITION, position, 0.0)
        self.set(_SPEED_ERROR, np.zeros(3), 1.0)
        self.base, self.own_error = variance, 0.0

    def pin_to(self, position: Array) -> None:
        """Notes where the track lies from the receiver's ``position``, as after a step."""
        self.offset, self.step_variance = self.position - position, self.drift_variance

    def deviations(self, H: Array, measured: Array, variance: Array) -> float:
        """Returns the Mahalanobis distance of a measurement of H x."""
        residual = measured - H @ self.x
        S = H @ self.P @ H.T + np.diag(variance)
        return math.sqrt(abs(residual @ np.linalg.solve(S, residual)))

    def update(self, H: Array, measured: Array, variance: Array) -> None:
        """Uses a measurement of H x."""
        HP = H @ self.P
        gain = np.linalg.solve(HP @ H.T + np.diag(variance), HP).T
        self.x, P = self.x + gain @ (measured - H @ self.x), self.P - gain @ HP
        self.P = 0.5 * (P + P.T)

    def update_heading(self, heading: float, variance: float) -> None:
        """Uses a measurement of the heading of ``odom``. One that was unknown is taken whole."""
        measured = abs(self.factor) * complex(math.cos(heading), math.sin(heading))
        if not self.has_heading:
            self.set_factor(measured / abs(measured), 0.0, variance)
            return
        H = np.zeros((1, _STATES))
        H[0, FACTOR] = self._along(1j).real, self._along(1j).imag
        self.update(H, H[:, FACTOR] @ (measured.real, measured.imag), np.array([variance]))

    @property
    def has_heading(self) -> bool:
        """Whether the heading is known to within about half a radian."""
        return self.factor_variance(1j) < 0.25 * abs(self.factor) ** 2


ON_EARTH = np.eye(_STATES)[POSITION]  # H of a fix, or of a place on the map
ON_IMAGERY = ON_EARTH[:2] + np.eye(_STATES)[IMAGERY]
