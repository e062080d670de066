"""A simulated flight as its sensors report it."""

import heapq
from collections.abc import Iterator

import cv2
import numpy as np

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array, apply, transpose
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import (
    SECOND,
    Calibration,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Measurement,
    Mount,
)
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.simulation.flights import Flight
from vslam_observer_ros.simulation.ground import Ground, Renderer
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.trajectory import Trajectory

START = 1_700_000_000 * SECOND
ORIGIN = np.array([-35.3, 149.0, 600.0])
_MOUNT_PLACE = (0.15, 0.0, -0.05)
_IMU_RATE, _GPS_RATE = 200.0, 5.0
_GPS_SIGMA = np.array([1.0, 1.0, 2.0])
_GPS_MEMORY = 60.0
_GPS_LATE = SECOND // 10


class Simulation:
    """One flight: its truth, and its measurements in order of arrival."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = s = scenario
        self.flight = Flight(
            s.kind,
            s.duration,
            s.height,
            self.rng(0),
            s.bank,
            0.0 if s.calm or s.kind == "rest" else 1.0,
        )
        self.ground = Ground(s.height, self.rng(1), s.photo)
        width, height = s.size
        focal = width * (0.47 if s.fisheye else 0.625)
        model = "equidistant" if s.fisheye else "plumb_bob"
        distortion = (-0.01, 0.004) if s.fisheye else (-0.08, 0.02, 0.0004, -0.0003)
        centre = (width / 2 + 1.5, height / 2 - 2.5)
        self.camera = Camera(width, height, focal, focal, *centre, model, distortion)
        self.T_body_camera = se3.from_mount((*_MOUNT_PLACE, 0.0, s.tilt, 0.0))

    def rng(self, stream: int) -> np.random.Generator:
        """A generator of its own for each source of chance, so that none disturbs another."""
        return np.random.default_rng([self.scenario.seed, stream])

    def times(self, rate: float) -> tuple[Array, list[int]]:
        """Seconds and stamps of a sensor that samples at ``rate``."""
        t = np.arange(round(self.scenario.duration * rate)) / rate
        return t, (START + np.round(t * SECOND).astype(np.int64)).tolist()

    def truth(self) -> Trajectory:
        """The body's true pose in the ENU frame at ``ORIGIN``."""
        t, stamps = self.times(100.0)
        return Trajectory(np.array(stamps), self.flight.position(t), self.flight.rotation(t))

    def arrivals(self) -> Iterator[Arrival]:
        """Every measurement with the time at which it arrives."""
        yield START, Mount(START, "camera", self.T_body_camera)
        yield START, Calibration(START, self.camera)
        yield from heapq.merge(self._imu(), self._gps(), self._frames(), key=lambda item: item[0])

    def measurements(self) -> Iterator[Measurement]:
        """Every measurement in order of arrival."""
        return (measurement for _, measurement in self.arrivals())

    def _imu(self) -> Iterator[Arrival]:
        rng, (t, stamps) = self.rng(2), self.times(_IMU_RATE)

        def errors(density: float, bias: float, walk: float) -> Array:
            white, steps = rng.normal(size=(2, len(t), 3))
            drift = np.cumsum(steps, axis=0) * walk / np.sqrt(_IMU_RATE)
            return white * density * np.sqrt(_IMU_RATE) + rng.normal(0.0, bias, 3) + drift

        R = self.flight.rotation(t)
        gyro = self.flight.angular_rate(t) + errors(3e-4, 3e-3, 2e-5)
        force = self.flight.position(t, 2) + [0.0, 0.0, geodesy.GRAVITY]
        accel = apply(transpose(R), force) + errors(4e-3, 0.06, 5e-4)
        reported = so3.exp(np.radians([*rng.normal(0.0, 1.0, 2), rng.choice([-6.0, 6.0])])) @ R
        for stamp, *sample in zip(stamps, gyro, accel, reported, strict=True):
            yield stamp, Imu(stamp, *sample)

    def gps_errors(self, count: int, rate: float) -> Array:
        """Position errors that wander, with a little white noise on top."""
        rng, keep = self.rng(3), np.exp(-1.0 / (rate * _GPS_MEMORY))
        errors = rng.normal(size=(count, 3))
        for k in range(1, count):
            errors[k] = keep * errors[k - 1] + np.sqrt(1 - keep**2) * errors[k]
        return (errors + rng.normal(0.0, 0.1, errors.shape)) * _GPS_SIGMA

    def _gps(self) -> Iterator[Arrival]:
        t, stamps = self.times(_GPS_RATE)
        fixes = geodesy.to_geodetic(
            self.flight.position(t) + self.gps_errors(len(t), _GPS_RATE), ORIGIN
        )
        velocities = self.flight.position(t, 1) + self.rng(4).normal(0.0, 0.1, (len(t), 3))
        velocities[:, 2] = 0.0
        for stamp, fix, velocity in zip(stamps, fixes, velocities, strict=True):
            yield stamp + _GPS_LATE, Fix(stamp, fix, _GPS_SIGMA)
            yield stamp + _GPS_LATE, GpsVelocity(stamp, velocity)

    def _frames(self) -> Iterator[Arrival]:
        s, rng = self.scenario, self.rng(5)
        renderer = Renderer(self.ground, self.camera, s.colour, rng)
        axis = rng.normal(size=3)
        twist = so3.exp(axis / np.linalg.norm(axis) * np.radians(s.mount_error))
        T_body_camera = self.T_body_camera @ se3.pose(twist)
        for t, stamp in zip(*self.times(s.rate), strict=True):
            T_world_body = se3.pose(self.flight.rotation(t), self.flight.position(t))
            image = renderer.render(T_world_body @ T_body_camera)
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].ravel()
            yield stamp + SECOND // 100, Frame(stamp + round(s.clock_error * SECOND), jpeg)
