"""The IMU's factors, and those that join it to the camera."""

import math

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from vslam_observer_ros.egomotion.sensors.imu_noise import measure_noise, saturated
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, transpose
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.measurements import Imu
from vslam_observer_ros.offline.solve.aiding import covered, integral
from vslam_observer_ros.offline.solve.graph import (
    BODY,
    CAMERA,
    CLOCK,
    IMU_AXES,
    IMU_BIAS,
    MOUNT,
    VELOCITY,
    Flight,
    Graph,
    State,
)
from vslam_observer_ros.offline.solve.log import FlightLog

_STEP = 0.02  # seconds of samples that are integrated as one
_SILENT = 5.5  # periods between samples that count as a gap
_LARGEST = 3000.0  # no sensor gives more
_NOISE_SAMPLES = 100  # at least, over which the noise is measured
_RATE_SPAN = 0.14  # seconds over which the gyro is averaged, so that vibration leaves its rate
# Each of these has the accelerometer first, as GTSAM does.
_BIAS_SIGMAS = np.repeat([0.3, 0.1], 3)  # m/s² and rad/s
_WARM_UP_SIGMAS, _WARM_UP_TIME = np.repeat([0.12, 0.004], 3), 200.0  # the change of those; seconds
_AXES_SIGMA = 0.007  # of the scale and the alignment of an IMU that nobody has calibrated
_AT_REST = np.array([0.0, 0.0, GRAVITY, 0.0, 0.0, 0.0])
AXES_SIGMAS = np.concatenate([np.full(18, _AXES_SIGMA), _WARM_UP_SIGMAS])
_STAMP_SIGMA = 0.001  # seconds by which a frame's time may be off, beyond the clock's offset
_FIXED_SIGMA, _GIMBAL_SIGMA = 2e-4, 0.02  # radians by which the camera turns in its mount
_JOLT_MARGIN = 0.05  # seconds by which the live filter may have a jolt's time wrong
_PLAY = 0.005  # metres by which it shifts


class Inertial:
    """The samples of an IMU, and the steps between keyframes that they cover."""

    def __init__(self, log: FlightLog, flight: Flight) -> None:
        samples, settings, times = log.samples(Imu), log.parameters.imu, flight.times
        samples = samples[(np.abs(samples[:, 1:]) < _LARGEST).all(axis=1)]
        samples = samples[np.diff(samples[:, 1:], axis=0, prepend=np.inf).any(axis=1)]  # or stuck
        self._log, self._flight = log, flight
        self._clock = 0.0  # the offset at which the poses of the IMU were last timed
        self._times, self._values = samples[:, 0], samples[:, [4, 5, 6, 1, 2, 3]]
        self._walks = np.repeat([settings.accel_walk, settings.gyro_walk], 3)
        self._settings, self._wobble = {}, np.zeros((len(flight), 3))
        usable = len(samples) > _NOISE_SAMPLES and log.mode != "visual"
        period = float(np.median(np.diff(self._times))) if usable else 0.0
        least = np.repeat([settings.gyro_noise, settings.accel_noise], 3) ** 2
        steps = np.flatnonzero(covered(self._times, times[:-1], times[1:], _SILENT * period))
        for k, missed in zip(steps, self._missed_turns(steps), strict=True):
            first, last = self._times.searchsorted(times[k : k + 2])
            if any(saturated(samples[first:last, 1:])):
                continue
            first = max(min(first, last - _NOISE_SAMPLES), 0)
            noise = measure_noise(samples[first : max(last, first + _NOISE_SAMPLES), 1:], period)
            self._settings[k] = _settings(np.maximum(noise.density, least) + missed)
            self._wobble[k : k + 2] = noise.wobble
        self.steps = np.array([*self._settings], int)  # the keyframe at which each begins
        self.keyframes = np.union1d(self.steps, self.steps + 1)

    def _missed_turns(self, steps: Array) -> Array:
        """Returns the noise density to add to each step, for a jolt that the gyro missed."""
        starts, ends = self._flight.times[steps], self._flight.times[steps + 1]
        variances = np.zeros(len(steps))
        for before, after, angle in self._log.jolts:
            variances += angle**2 * (
                (ends > before - _JOLT_MARGIN) & (starts < after + _JOLT_MARGIN)
            )
        return np.outer(variances / (ends - starts), np.repeat([1.0, GRAVITY**2], 3))

    def rates(self, state: State) -> Array:
        """Returns the body's angular rate at each of ``keyframes``."""
        times = self._flight.times[self.keyframes] + state[MOUNT][0, CLOCK]
        reaches = np.linspace(-0.5, 0.5, 12) * _RATE_SPAN
        angles = integral(self._times, self._values[:, 3:], (times + reaches[:, None]).ravel())
        slopes = reaches @ angles.reshape(len(reaches), -1) / (reaches @ reaches)
        return slopes.reshape(-1, 3) - state[IMU_BIAS][self.keyframes, 3:]

    def add(self, graph: Graph) -> None:
        """Adds all of its factors."""
        if len(self.steps):
            self._add_mounts(graph)
            self._add_biases(graph, self._add_steps(graph))

    def place(self, state: State) -> None:
        """Puts the IMU where each keyframe's camera has it."""
        R = state[CAMERA][:, :3, :3] @ transpose(self._flight.mounted(state)[0])
        state[BODY] = state[CAMERA].copy()
        state[BODY][:, :3, :3] = R
        state[BODY][:, :3, 3] -= apply(R, self._flight.mounts[:, :3, 3] - self._log.imu_lever)
        self._clock = state[MOUNT][0, CLOCK]

    def _add_mounts(self, graph: Graph) -> None:
        """Joins each camera to the IMU, through the mount and the clock."""
        state, rows, bodies = graph.state, self.keyframes, graph.state[BODY]
        rates, clock = self.rates(state), state[MOUNT][0, CLOCK]
        bodies[rows, :3, :3] = bodies[rows, :3, :3] @ so3.exp((clock - self._clock) * rates)
        bodies[rows, :3, 3] += (clock - self._clock) * state[VELOCITY][rows]
        self._clock = clock
        R_body_camera, turning = self._flight.mounted(state)
        R_body_camera, R_body_world = R_body_camera[rows], transpose(bodies[rows, :3, :3])
        cameras, arm = state[CAMERA][rows], self._flight.mounts[rows, :3, 3] - self._log.imu_lever
        turns = Rotation.from_matrix(R_body_world @ cameras[:, :3, :3] @ transpose(R_body_camera))
        shifts = apply(R_body_world, cameras[:, :3, 3] - bodies[rows, :3, 3]) - arm
        twists = np.hstack([rates, apply(R_body_world, state[VELOCITY][rows])])
        by_camera, by_body, by_mount = (np.zeros((len(rows), 6, size)) for size in (6, 6, 4))
        by_camera[:, :3, :3] = by_camera[:, 3:, 3:] = R_body_world @ cameras[:, :3, :3]
        by_body[:], by_body[:, 3:, :3] = -np.eye(6), so3.skew(arm + shifts)
        by_mount[:, :3], by_mount[..., CLOCK] = -turning, -twists
        play = np.repeat([_GIMBAL_SIGMA if self._log.gimbal else _FIXED_SIGMA, _PLAY], 3)
        variances = play**2 + (_STAMP_SIGMA * twists) ** 2
        variances[:, :3] += self._wobble[rows]
        blocks = [(CAMERA, rows, by_camera), (BODY, rows, by_body), (MOUNT, 0, by_mount)]
        graph.add(blocks, np.hstack([turns.as_rotvec(), shifts]), np.sqrt(variances), outliers=True)

    def _add_steps(self, graph: Graph) -> Array:
        """Adds GTSAM's preintegrated factors, and returns the mean sample of each step."""
        state, steps = graph.state, self.steps
        times = self._flight.times + state[MOUNT][0, CLOCK]
        knots = [
            np.linspace(a, b, math.ceil((b - a) / _STEP) + 1)
            for a, b in zip(times[steps], times[steps + 1], strict=True)
        ]
        sums = integral(self._times, self._values, np.concatenate(knots))
        parts, means = np.split(sums, np.cumsum([len(each) for each in knots])), []
        for k, at, part in zip(steps, knots, parts, strict=False):
            dt, bias = at[1] - at[0], state[IMU_BIAS][k]
            forces, rates = np.hsplit(np.diff(part, axis=0) / dt, 2)
            means.append((part[-1] - part[0]) / (at[-1] - at[0]))
            # GTSAM takes a force at the attitude with which its step begins, not at the middle one.
            forces = forces + 0.5 * dt * cross(rates - bias[3:], forces)
            summed = gtsam.PreintegratedImuMeasurements(
                self._settings[k], gtsam.imuBias.ConstantBias(bias[:3], bias[3:])
            )
            for force, rate in zip(forces, rates, strict=True):
                summed.integrateMeasurement(force, rate, dt)
            (a, b), (u, v) = (graph.keys(letter, k + np.arange(2)) for letter in (BODY, VELOCITY))
            graph.factors.add(gtsam.ImuFactor(a, u, b, v, *graph.keys(IMU_BIAS, k), summed))
        return np.array(means)

    def _add_biases(self, graph: Graph, means: Array) -> None:
        """Adds the model of the IMU's errors.

        GTSAM knows only a bias. Over one short step, an error of the axes acts as a bias in
        proportion to the mean sample. Without that part and the warm-up, the bias is a random walk.
        """
        state, steps, times = graph.state, self.steps, self._flight.times[self.steps]
        causes, moved = np.zeros((len(steps), 6, len(AXES_SIGMAS))), means - _AT_REST
        for axis in range(6):
            causes[:, axis, 3 * axis : 3 * axis + 3] = moved[:, :3] if axis < 3 else moved[:, 3:]
            causes[:, axis, 18 + axis] = 1.0 - np.exp((times[0] - times) / _WARM_UP_TIME)
        walking, one = state[IMU_BIAS][steps] - causes @ state[IMU_AXES][0], np.eye(6)
        blocks = [
            (IMU_BIAS, steps[1:], one),
            (IMU_BIAS, steps[:-1], -one),
            (IMU_AXES, 0, -np.diff(causes, axis=0)),
        ]
        sigmas = np.outer(np.sqrt(np.diff(times)), self._walks) + 1e-7
        graph.add(blocks, np.diff(walking, axis=0), sigmas)
        graph.add_prior(IMU_BIAS, steps[0], 0.0, _BIAS_SIGMAS)
        graph.add_prior(IMU_AXES, 0, 0.0, AXES_SIGMAS)


def _settings(density: Array) -> gtsam.PreintegrationParams:
    settings = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
    settings.setGyroscopeCovariance(np.diag(density[:3]))
    settings.setAccelerometerCovariance(np.diag(density[3:]))
    settings.setIntegrationCovariance(1e-6 * so3.I3)
    return settings
