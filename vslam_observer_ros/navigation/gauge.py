"""Finds what bearings cannot show while the landmarks carry the pose: the tilt and the scale."""

import math

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.geodesy import GRAVITY

# The states. The gap is the accelerometer's path less the landmarks'. Both it and the velocity are
# in the landmarks' units, so that a steady course says nothing of the scale.
_GAP, _VELOCITY, _BIAS, _TILT, _SCALE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 11), 11
_STATES = 12
_SMOOTHING = 0.1  # seconds, of the force in the Jacobians
_BIAS_SIGMA, _BIAS_WALK = 0.1, 2e-3  # m/s², and m/s²/√s
_FORCE_NOISE, _ANY_ACCELERATION = 0.015, 5.0  # m/s²/√Hz: with an accelerometer, and without
_UNREST = 6.0  # m/s²/√Hz more for each rad/s by which the gyro misses the images
_FIRST_TILT = 0.2  # radians: the first stage takes an acceleration for a tilt
_TILT_WALK = 1e-3  # rad/√s: a slightly wrong lens bends the path
_CORRELATED = 4.0  # times a step's variance: a fit takes the landmarks' errors to be independent
_JITTER = 0.002  # seconds, of an image's stamp
# The scale walks by so many times the error that a step leaves in the landmarks. A share of that
# keeps its sign, as a wrong lens does.
_WALK, _STEADY = 3.0, 0.03
_CAUCHY = 9.0  # the χ² from which a measurement counts less
_SPEED_LAG, _SPEED_MEMORY = 0.6, 2.0  # seconds: of the first stage's speed, and of its error
_MOST_RESCALING = 0.2  # the logarithm of one step's factor
_UP = so3.I3[2]


class Gauge:
    """A Kalman filter on the tilt, the scale and the accelerometer's bias.

    It compares the landmarks' path with the accelerometer's. A tilt shows as a parabola between the
    two, and a wrong scale shows whenever the velocity changes. It holds no position or heading.
    """

    def __init__(self, velocity: Array, scale_error: float) -> None:
        self._x = np.zeros(_STATES)
        self._x[_VELOCITY] = velocity
        sigmas = 0.0, 1.0 + math.hypot(*velocity), _BIAS_SIGMA, _FIRST_TILT, scale_error
        self._P = np.diag(np.repeat(sigmas, [3, 3, 3, 2, 1]) ** 2)
        self._smooth: Array | None = None  # the specific force, in the body
        self._gained = 0.0  # m/s, by which a speed that lags is behind

    @property
    def scale_error(self) -> float:
        """The deviation of the scale's logarithm."""
        return math.sqrt(abs(self._P[_SCALE, _SCALE]))

    def loosen(self, share: float) -> None:
        """Allows for a drift of the scale that goes on in one direction."""
        self._walk((self.scale_error + share) ** 2 - self.scale_error**2)

    def _walk(self, variance: float) -> None:
        change = np.zeros(_STATES)
        change[_VELOCITY], change[_SCALE] = -self._x[_VELOCITY], 1.0
        self._P += variance * np.outer(change, change)

    def advance(
        self,
        R: Array,
        force: Array,
        unrest: float,
        shift: Array,
        covariance: Array,
        kept: float,
        dt: float,
    ) -> None:
        """Takes a step's ``shift`` with the ``covariance`` of its turn and shift, all in ``odom``.

        R is the body's attitude half way, and ``force`` its specific force, or zero if unknown.
        An IMU whose gyro misses the images by ``unrest`` rad/s is trusted less.
        The share ``kept`` of the step's error stays in the landmarks; the next steps undo the rest.
        """
        x, F, noise = self._x, np.eye(_STATES), _ANY_ACCELERATION
        velocity, acceleration = x[_VELOCITY], np.zeros(3)
        if force.any():
            acceleration, noise = (
                R @ (force - x[_BIAS]) - GRAVITY * _UP,
                math.hypot(_FORCE_NOISE, _UNREST * unrest),
            )
            # Vibration in the Jacobians would seem to reveal the scale and the bias.
            smooth = force if self._smooth is None else self._smooth
            self._smooth = smooth + min(dt / _SMOOTHING, 1.0) * (force - smooth)
            lift = R @ (smooth - x[_BIAS])
            to_velocity = np.column_stack([R, so3.skew(lift)[:, :2], lift - GRAVITY * _UP])
            F[_VELOCITY, _BIAS.start :] = -dt * to_velocity
            F[_GAP, _BIAS.start :] = 0.5 * dt * F[_VELOCITY, _BIAS.start :]
        F[_GAP, _VELOCITY] = dt * so3.I3
        speed = math.hypot(*velocity) + 1e-9
        self._gained += dt * (float(velocity @ acceleration) / speed - self._gained / _SPEED_LAG)
        x[_GAP] += dt * (velocity + 0.5 * dt * acceleration) - shift
        x[_VELOCITY] += dt * acceleration
        P = self._P = F @ self._P @ F.T
        P[_GAP, _GAP] += _CORRELATED * covariance[3:, 3:]
        P[_VELOCITY, _VELOCITY] += noise**2 * dt * so3.I3
        P[_BIAS, _BIAS] += _BIAS_WALK**2 * dt * so3.I3
        P[_TILT, _TILT] += kept**2 * covariance[:2, :2] + _TILT_WALK**2 * dt * np.eye(2)
        # The share by which the step's length may be off, given its turn and its direction.
        information = shift @ np.linalg.inv(covariance + 1e-18 * np.eye(6))[3:, 3:] @ shift
        walk = _WALK * kept * math.sqrt(abs(information)) / (abs(information) + _CAUCHY)
        self._walk(walk**2)
        self.loosen(_STEADY * walk)
        jitter = _JITTER**2 * np.outer(velocity, velocity) + covariance[3:, 3:]
        self._update(np.eye(3, _STATES), -x[_GAP], jitter)

    def measure_speed(self, measured: float, sigma: float, dt: float) -> None:
        """Takes the first stage's speed, which is GPS's mean over the last second."""
        velocity, H = self._x[_VELOCITY], np.zeros((1, _STATES))
        speed = math.hypot(*velocity) + 1e-9
        H[0, _VELOCITY], H[0, _SCALE] = velocity / speed, speed
        residual = measured + self._gained - speed - speed * self._x[_SCALE]
        variance = sigma**2 * max(_SPEED_MEMORY / dt, 1.0)
        self._update(H, np.array([residual]), np.array([[variance]]))

    def take_scale(self, factor: float, sigma: float) -> None:
        """Takes another estimate of the ``factor`` that the scale lacks, in place of its own."""
        follows = self._P[_SCALE] / (self._P[_SCALE, _SCALE] + 1e-18)
        self._x += follows * (math.log(factor) - self._x[_SCALE])
        self._P -= max(self.scale_error**2 - sigma**2, 0.0) * np.outer(follows, follows)

    def _update(self, H: Array, residual: Array, noise: Array) -> None:
        PH = self._P @ H.T
        inverse = np.linalg.inv(H @ PH + noise + 1e-12 * np.eye(len(H)))
        gain = PH @ inverse / math.sqrt(1.0 + abs(residual @ inverse @ residual) / _CAUCHY)
        self._x += gain @ residual
        self._P -= gain @ PH.T
        self._P = 0.5 * (self._P + self._P.T)

    def corrections(self) -> tuple[Array, float]:
        """Returns the turn in ``odom`` and the factor of scale, which the caller must now apply."""
        x = self._x
        turn, growth = (
            np.append(x[_TILT], 0.0),
            min(max(x[_SCALE], -_MOST_RESCALING), _MOST_RESCALING),
        )
        factor = math.exp(growth)
        F = np.eye(_STATES)
        F[_GAP, _GAP] = F[_VELOCITY, _VELOCITY] = factor * so3.exp(turn)
        x[_TILT], x[_SCALE] = 0.0, x[_SCALE] - growth
        self._x, self._P = F @ x, F @ self._P @ F.T
        return turn, factor
