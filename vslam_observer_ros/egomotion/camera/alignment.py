"""Learns how the gyro's turns differ from the camera's, where no filter does."""

import math

import numpy as np

from vslam_observer_ros.egomotion.camera import priors
from vslam_observer_ros.egomotion.sensors.imu import ImuHistory
from vslam_observer_ros.egomotion.sensors.odometry import OdometryHistory
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array

_BIAS, _MOUNT, _CLOCK, _UNKNOWNS = slice(0, 3), slice(3, 6), 6, 7
_BIAS_SIGMA, _BIAS_WALK = 0.05, 1e-4  # rad/s, and rad/s/√s
_FIRST_NOISE, _LEAST_NOISE = 0.01, 3e-4  # rad/√s
_NOISE_TIME = 1.0  # seconds over which the noise is averaged
_CHANCE = 3.0  # times the density over that time, up to which a squared mean is noise
_RATE_SPAN = 0.08  # seconds over which a rate is averaged


class Alignment:
    """Recursive least squares on the gyro's bias, the camera's mount and the camera's clock."""

    def __init__(self, source: ImuHistory | OdometryHistory) -> None:
        self._source = source
        self._x = np.zeros(_UNKNOWNS)
        self._has_bias = isinstance(source, ImuHistory)  # an attitude has none
        sigmas = np.repeat(
            [_BIAS_SIGMA * self._has_bias, priors.MOUNT_SIGMA, priors.CLOCK_SIGMA], [3, 3, 1]
        )
        self._P = np.diag(sigmas**2)
        self._density = np.full(3, _FIRST_NOISE**2)
        self._unlearnt = np.zeros(3)  # rad/s: the recent mean of the noise

    @property
    def bias(self) -> Array:
        """The gyro's bias in rad/s."""
        return self._x[_BIAS]

    @property
    def delay(self) -> float:
        """Seconds by which an exposure is later than its stamp says."""
        return float(self._x[_CLOCK])

    @property
    def errors(self) -> Array:
        """The bias, the mount's error as a rotation vector in the body, and the delay."""
        return self._x

    def turn(self, start: float, end: float) -> Array:
        """Returns the rotation vector of the camera between two exposures, in the body's axes."""
        measured = so3.log(self._source.rotation(start + self.delay, end + self.delay))
        return (measured - (end - start) * self.bias) @ so3.exp(self._x[_MOUNT])

    def rate(self, time: float) -> Array:
        """Returns the body's angular velocity just before an exposure."""
        return self.turn(time - _RATE_SPAN, time) / _RATE_SPAN

    def sigma(self, dt: float) -> float:
        """Returns the deviation in radians of a turn that lasts ``dt``, about any one axis."""
        return math.sqrt((self._density.sum() * dt + self._P[_BIAS, _BIAS].trace() * dt**2) / 3)

    def learn(self, start: float, end: float, seen: Array, covariance: Array) -> None:
        """Takes the turn that the camera has ``seen``, in the body's axes.

        The samples must reach a little beyond its end. A rate from one side alone would share the
        turn's noise, and so would steadily push the clock one way.
        """
        dt, turn, P = end - start, self.turn(start, end), self._P
        rates = [self.rate(time + 0.5 * _RATE_SPAN) for time in (start, end)]
        H = np.column_stack([-dt * so3.I3, so3.skew(turn), rates[1] - rates[0]])
        noise = self._density * dt
        inverse = np.linalg.inv(H @ P @ H.T + np.diag(noise) + covariance)
        pull, PH = inverse @ (seen - turn), P @ H.T
        self._x, self._P = self._x + PH @ pull, P - PH @ inverse @ PH.T

        # Rigs differ in vibration and jitter, so expectation-maximisation finds the noise.
        share = min(dt / _NOISE_TIME, 1.0)
        self._density += share * noise**2 * (pull**2 - inverse.diagonal()) / dt
        self._density = np.maximum(self._density, _LEAST_NOISE**2)
        # Noise that keeps its sign is a bias that has changed, or that was learnt wrongly.
        self._unlearnt += share * (noise * pull / dt - self._unlearnt)
        excess = np.maximum(self._unlearnt**2 - _CHANCE * self._density / _NOISE_TIME, 0.0)
        self._P[_BIAS, _BIAS] += self._has_bias * np.diag(_BIAS_WALK**2 * dt + share * excess)
