"""A simulated IMU, and the airframe's vibration."""

import numpy as np

from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array, apply, transpose
from vslam_observer_ros.simulation.flights import Flight
from vslam_observer_ros.simulation.scenario import Faults

RATE = 200.0  # Hz; a slower IMU picks from these samples, unfiltered
_GYRO = {"density": 3e-4, "bias": 3e-3, "walk": 2e-5}  # rad/s/√Hz, rad/s and rad/s/√s
_ACCEL = {"density": 4e-3, "bias": 0.06, "walk": 5e-4}  # the same in m/s²
_GYRO_WARMING, _ACCEL_WARMING, _WARMING_TIME = 4e-3, 0.12, 150.0
_MOTOR_RATE, _MOTOR_SWING, _THROTTLE_PERIOD = 85.0, 2.0, 7.0  # Hz, Hz, s
_SHAKE_ARM = 0.01  # metres, which makes 0.8 mrad of shake about 2 m/s²


class Shake:
    """A small rotation of the body at the motors' rate, which swings with the throttle."""

    def __init__(self, amplitude: float, rng: np.random.Generator) -> None:
        self._amplitude = amplitude
        self._rates = 2 * np.pi * (_MOTOR_RATE + rng.uniform(-3.0, 3.0, 3))
        self._phases = rng.uniform(0, 2 * np.pi, 3)

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """The rotation vector, the angular rate and the IMU's acceleration, each (n, 3)."""
        throttle = 2 * np.pi * t[:, None] / _THROTTLE_PERIOD
        phase = self._rates * t[:, None] + self._phases
        phase = phase + _MOTOR_SWING * _THROTTLE_PERIOD * np.sin(throttle)
        rate = self._rates + 2 * np.pi * _MOTOR_SWING * np.cos(throttle)
        angle = self._amplitude * np.sin(phase)
        return angle, self._amplitude * rate * np.cos(phase), -_SHAKE_ARM * rate**2 * angle


def samples(
    flight: Flight, shake: Shake, t: Array, faults: Faults, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The gyro, the accelerometer and the reported attitude at times RATE apart."""

    def noise(density: float, bias: float, walk: float) -> Array:
        white, steps = rng.normal(size=(2, len(t), 3))
        drift = np.cumsum(steps, axis=0) * walk / np.sqrt(RATE)
        return white * density * np.sqrt(RATE) + rng.normal(0.0, bias, 3) + drift

    def cheap(true: Array, warming: float) -> Array:
        warmth = faults.warm_up * (1.0 - np.exp(-t / _WARMING_TIME))
        axes = so3.I3 + rng.normal(0.0, faults.imu_scale, (3, 3))
        return true @ axes.T + np.outer(warmth, warming * rng.choice([-1.0, 1.0], 3))

    R, (_, shake_rate, shake_force) = flight.rotation(t), shake.at(t)
    gyro_noise, accel_noise = noise(**_GYRO), noise(**_ACCEL)
    reported = so3.exp(np.radians([*rng.normal(0.0, 1.0, 2), rng.choice([-6.0, 6.0])])) @ R
    force = apply(transpose(R), flight.position(t, 2) + [0.0, 0.0, geodesy.GRAVITY])
    gyro = cheap(flight.angular_rate(t) + shake_rate, _GYRO_WARMING) + gyro_noise
    return gyro, cheap(force + shake_force, _ACCEL_WARMING) + accel_noise, reported
