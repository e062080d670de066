"""A flight with a real IMU and a real receiver, and a simulated camera.

The path is the one that best fits the whole log. It stands in for the truth, so such a flight tests
the estimator against real noise, vibration and timing, and not against the receiver's slow error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X
from scipy.interpolate import CubicSpline

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Bearings, Fix, GpsVelocity, Imu, Mount
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import START, Simulation, seconds

Sample = Imu | Fix | GpsVelocity
_KNOT = 0.5  # seconds between the states that are fitted
_MARGIN = 5 * 10**9  # nanoseconds at each end of the log, where the fit is poor
_GYRO_NOISE = 5e-4  # rad/s/√Hz; the accelerometer's is measured
_BIAS_SIGMAS, _BIAS_WALKS = np.repeat([0.3, 0.02], 3), np.repeat([2e-3, 5e-5], 3)
_LEAP = 0.05  # radians
_FIX_SIGMA = 1.0  # metres, as if each fix erred by itself


class LoggedFlight(Simulation):
    """The ``samples`` are in order and in the body's axes. The ground is put below them all."""

    def __init__(self, samples: Sequence[Sample], scenario: Scenario) -> None:
        shift = START - samples[0].stamp - _MARGIN
        samples = [replace(sample, stamp=sample.stamp + shift) for sample in samples]
        fixes = np.array([m.geodetic for m in samples if isinstance(m, Fix)])
        origin = fixes[0, 0], fixes[0, 1], fixes[:, 2].min() - scenario.height
        duration = (samples[-1].stamp - _MARGIN - START) / 1e9
        super().__init__(replace(scenario, kind="rest", duration=duration, origin=origin))
        self._samples = [m for m in samples if 0.0 <= seconds(m) < duration]
        times, R, positions = _fitted_path(samples, self.origin)
        self.flight.follow(CubicSpline(times, positions), CubicSpline(times, R))

    def _imu(self) -> Iterator[Arrival]:
        return ((sample.stamp, sample) for sample in self._samples)

    def _gps(self) -> Iterator[Arrival]:
        return iter(())  # the fixes come with the IMU's samples


def without_camera(samples: Sequence[Sample], period: float) -> Iterator[tuple[int, Array, Array]]:
    """Yields the filter's stamp, attitude and body velocity once a period, from IMU and GPS."""
    egomotion, due = Egomotion(Parameters()), -np.inf
    egomotion.add(Mount(0, "camera", se3.pose(so3.R_FLU_OPTICAL)))
    blank = Bearings(0, np.zeros(0, np.uint32), np.zeros((0, 3)), np.zeros(0, np.uint32), 1.0)
    for sample in samples:
        motions = egomotion.add(sample)
        if isinstance(sample, Imu) and sample.stamp >= due:
            due = sample.stamp + 0.95e9 * period
            motions += egomotion.add(replace(blank, stamp=sample.stamp))
        yield from ((m.stamp, m.T_world_body[:3, :3], m.body_twist[3:]) for m in motions)


class _Steps:
    """The IMU's samples between each two of some stamps."""

    def __init__(self, samples: Sequence[Sample], stamps: Sequence[int]) -> None:
        imu = [m for m in samples if isinstance(m, Imu) and m.accel is not None]
        self.times = np.array([seconds(m) for m in imu])
        self.knots = np.searchsorted([m.stamp for m in imu], stamps)
        values = np.array([(m.accel, m.gyro) for m in imu])
        self._means = 0.5 * (values[1:] + values[:-1])
        vibration = 0.5 * np.diff(values[:, 0], axis=0).var(axis=0) * np.diff(self.times).mean()
        self._settings = gtsam.PreintegrationParams.MakeSharedU(geodesy.GRAVITY)
        self._settings.setGyroscopeCovariance(_GYRO_NOISE**2 * so3.I3)
        self._settings.setAccelerometerCovariance(np.diag(vibration))
        self._settings.setIntegrationCovariance(1e-8 * so3.I3)

    def integrated(self, k: int, bias: Any) -> Iterator[Any]:
        """Yields the preintegration from knot k up to each of the samples of its step."""
        total = gtsam.PreintegratedImuMeasurements(self._settings, bias)
        for row in range(self.knots[k], self.knots[k + 1]):
            total.integrateMeasurement(*self._means[row], self.times[row + 1] - self.times[row])
            yield total


def _fitted_path(samples: Sequence[Sample], origin: Array) -> tuple[Array, Array, Array]:
    """Returns the time, the attitude and the position at each of the IMU's samples."""
    stamps, attitudes, velocities = zip(*without_camera(samples, _KNOT), strict=True)
    steps, fixes = _Steps(samples, stamps), [m for m in samples if isinstance(m, Fix)]
    level = geodesy.to_level(np.array([fix.geodetic for fix in fixes]), origin)
    places = CubicSpline([seconds(fix) for fix in fixes], level)(steps.times[steps.knots])
    graph, guess, none = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.imuBias.ConstantBias()
    noise, walk = gtsam.noiseModel.Diagonal.Sigmas, _BIAS_WALKS * np.sqrt(_KNOT)
    graph.add(gtsam.PriorFactorConstantBias(B(0), none, noise(_BIAS_SIGMAS)))
    R = attitudes[-1]
    for k in reversed(range(len(stamps))):
        guess.insert(X(k), gtsam.Pose3(gtsam.Rot3(R), places[k]))
        guess.insert(V(k), R @ velocities[k])
        guess.insert(B(k), none)
        graph.add(gtsam.GPSFactor(X(k), places[k], noise(np.full(3, _FIX_SIGMA))))
        if k:
            *_, total = steps.integrated(k - 1, none)
            graph.add(gtsam.ImuFactor(X(k - 1), V(k - 1), X(k), V(k), B(k - 1), total))
            graph.add(gtsam.BetweenFactorConstantBias(B(k - 1), B(k), none, noise(walk)))
            # The filter's heading leaps when it first finds north, so the gyro carries it back.
            turn = so3.twist_about_z(R @ (attitudes[k - 1] @ total.deltaRij().matrix()).T)
            R = so3.about_z(turn if abs(turn) > _LEAP else 0.0) @ attitudes[k - 1]
    found, poses = gtsam.LevenbergMarquardtOptimizer(graph, guess).optimize(), []
    for k in range(len(stamps) - 1):
        start = gtsam.NavState(found.atPose3(X(k)), found.atVector(V(k)))
        bias = found.atConstantBias(B(k))
        between = [each.predict(start, bias).pose().matrix() for each in steps.integrated(k, bias)]
        miss = found.atPose3(X(k + 1)).matrix() - between[-1]
        poses += [T + miss * (n + 1) / len(between) for n, T in enumerate(between)]
    path = np.array(poses)
    return steps.times[steps.knots[0] + 1 : steps.knots[-1] + 1], path[:, :3, :3], path[:, :3, 3]
