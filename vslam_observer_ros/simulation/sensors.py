"""A simulated flight as its sensors report it."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array, apply, norm
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import (
    SECOND,
    Calibration,
    Estimate,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Measurement,
    Mount,
    Pressure,
)
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.simulation import imu, movers
from vslam_observer_ros.simulation.features import Features
from vslam_observer_ros.simulation.flights import Flight
from vslam_observer_ros.simulation.ground import Ground
from vslam_observer_ros.simulation.renderer import Poses, Renderer
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.trajectories.trajectory import Trajectory

START = 1_700_000_000 * SECOND
ORIGIN = np.array(Scenario.origin)
_MOUNT_PLACE = (0.15, 0.0, -0.05)
_GPS_RATE, _BARO_RATE = 5.0, 10.0
_GPS_SIGMA = np.array([1.0, 1.0, 2.0])
_GPS_MEMORY = 60.0
_GPS_LATE = SECOND // 10
_BARO_NOISE, _BARO_WANDER, _BARO_MEMORY = 0.25, 0.5, 100.0  # m, m, s
_BARO_SUCTION = 0.005  # metres of error for each (m/s)²: a tenth of the dynamic pressure
_TAIL = 0.8  # the deviation of the logarithm of a stamp's delay
_NEAR_SHORE, _FAR_SHORE = 45.0, 75.0  # seconds between which the aircraft is over water
_STEADIED = np.linspace(-0.5, 0.5, 11)  # seconds about a frame, whose attitudes are averaged
_FULL_VIDEO = 640 * 480 * 30  # pixels a second that a stated bit rate is for


def seconds(item: Measurement | Estimate) -> float:
    """The time of a simulated flight at which something is stamped."""
    return (item.stamp - START) / SECOND


class Simulation:
    """One flight: its truth, and its measurements in order of arrival.

    It is flown in the level frame at its origin, so its Earth is round.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = s = scenario
        self.origin, self._has_imu = np.array(s.origin), s.imu and not s.gimbal
        seed, level = s.ground or (s.seed, s.height)
        self.ground = Ground(level, np.random.default_rng([seed, 1]), s.photo, s.texels)
        self.flight = Flight(
            s.kind,
            s.duration,
            s.height,
            self.rng(0),
            s.bank,
            0.0 if s.calm or s.kind == "rest" else 1.0,
            float(self.ground.height(np.zeros(2))),
        )
        if s.jolt is not None:
            self.flight.jolt(s.jolt, self.rng(13))
        width, height = s.size
        focal = width * (0.47 if s.fisheye else 0.625)
        if half := np.radians(s.view) / 2:
            focal = float(width / 2 / (half if s.fisheye else np.tan(half)))
        model = "equidistant" if s.fisheye else "plumb_bob"
        distortion = (-0.01, 0.004) if s.fisheye else (-0.08, 0.02, 0.0004, -0.0003)
        centre = (width / 2 + 1.5, height / 2 - 2.5)
        self.camera = Camera(width, height, focal, focal, *centre, model, distortion)
        self.T_body_camera = se3.from_mount((*_MOUNT_PLACE, 0.0, s.tilt, 0.0))
        self._shake = imu.Shake(
            s.faults.shake * (1 if s.kind in ("fixed-wing", "laps") else 2), self.rng(7)
        )

    def rng(self, stream: int) -> np.random.Generator:
        """A generator of its own for each source of chance, so that none disturbs another."""
        return np.random.default_rng([self.scenario.seed, stream])

    def times(self, rate: float) -> tuple[Array, list[int]]:
        """Seconds and stamps of a sensor that samples at ``rate``."""
        t = np.arange(round(self.scenario.duration * rate)) / rate
        return t, (START + np.round(t * SECOND).astype(np.int64)).tolist()

    def truth(self) -> Trajectory:
        """The body's true pose in the ENU frame at its origin."""
        t, stamps = self.times(100.0)
        places = geodesy.from_level(self.flight.position(t), self.origin)
        positions = geodesy.to_enu(places, self.origin)
        return Trajectory(np.array(stamps), positions, self._attitude(t), self.origin)

    def arrivals(self, images: bool = True) -> Iterator[Arrival]:
        """Every measurement with the time at which it arrives. Bearings may stand for images."""
        yield START, Mount(START, "camera", self.T_body_camera)
        yield START, Calibration(START, self.stated_camera())
        camera = self._frames() if images else self._bearings()
        streams = self._imu(), self._gps(), self._barometer(), camera
        yield from heapq.merge(*streams, key=lambda item: item[0])

    def measurements(self, images: bool = True) -> Iterator[Measurement]:
        """Every measurement in order of arrival."""
        return (measurement for _, measurement in self.arrivals(images))

    def _attitude(self, t: Array) -> Array:
        """R_world_body. Behind a gimbal the body is the level frame that keeps the heading."""
        R = self.flight.rotation(t)
        if self.scenario.gimbal:
            return so3.exp(np.outer(np.arctan2(R[:, 1, 0], R[:, 0, 0]), so3.I3[2]))
        return R

    def stated_camera(self) -> Camera:
        """The calibration that the system is given."""
        faults, true = self.scenario.faults, self.camera
        focal, x, y = self.rng(8).choice([-1.0, 1.0], 3).tolist()
        scale, shift = 1.0 + focal * faults.focal_error, faults.centre_error * true.width / 640
        fx, fy, cx, cy = true.fx * scale, true.fy * scale, true.cx + x * shift, true.cy + y * shift
        return replace(true, fx=fx, fy=fy, cx=cx, cy=cy)

    def _late(self, stamps: list[int], mean: float, stream: int) -> list[int]:
        """Stamps as they are when taken on arrival: late, with a long tail, but in order."""
        shares = self.rng(stream).lognormal(-(_TAIL**2) / 2, _TAIL, len(stamps))  # a mean of one
        delays = mean * SECOND * shares
        order = np.arange(len(stamps))
        return (np.maximum.accumulate(stamps + delays.astype(np.int64) - order) + order).tolist()

    def _imu(self) -> Iterator[Arrival]:
        if not self._has_imu:
            return
        faults, (t, stamps) = self.scenario.faults, self.times(imu.RATE)
        picked = slice(None, None, round(imu.RATE / faults.imu_rate))
        columns = (c[picked] for c in imu.samples(self.flight, self._shake, t, faults, self.rng(2)))
        stamps = self._late(stamps[picked], faults.imu_lateness, 9)
        for stamp, gyro, accel, attitude in zip(stamps, *columns, strict=True):
            yield stamp, Imu(stamp, gyro, accel, attitude if faults.attitude else None)

    def gps_errors(self, count: int, rate: float) -> Array:
        """Position errors that wander, with a little white noise on top."""
        rng = self.rng(3)
        errors = _gauss_markov(rng.normal(size=(count, 3)), rate * _GPS_MEMORY)
        return (errors + rng.normal(0.0, 0.1, errors.shape)) * _GPS_SIGMA

    def _gps(self) -> Iterator[Arrival]:
        t, stamps = self.times(_GPS_RATE)
        fixes = geodesy.from_level(
            self.flight.position(t) + self.gps_errors(len(t), _GPS_RATE), self.origin
        )
        velocities = self.flight.position(t, 1) + self.rng(4).normal(0.0, 0.1, (len(t), 3))
        turns = np.outer(geodesy.convergence(fixes, self.origin), so3.I3[2])
        velocities = apply(so3.exp(-turns), velocities)
        velocities[:, 2] = 0.0
        for stamp, fix, velocity in zip(stamps, fixes, velocities, strict=True):
            yield stamp + _GPS_LATE, Fix(stamp, fix, _GPS_SIGMA)
            if self._has_imu:
                yield stamp + _GPS_LATE, GpsVelocity(stamp, velocity)

    def _barometer(self) -> Iterator[Arrival]:
        """The day's pressure and temperature are not the standard ones."""
        if not self.scenario.faults.barometer:
            return
        rng, (t, stamps) = self.rng(10), self.times(_BARO_RATE)
        offset, scale = rng.uniform(-150.0, 150.0), rng.uniform(0.95, 1.05)
        heights = (
            self.origin[2]
            + offset
            + scale * self.flight.position(t)[:, 2]
            + rng.uniform(-1.0, 1.0) * _BARO_SUCTION * norm(self.flight.position(t, 1)) ** 2
            + _BARO_WANDER * _gauss_markov(rng.normal(size=len(t)), _BARO_RATE * _BARO_MEMORY)
            + rng.normal(0.0, _BARO_NOISE, len(t))
        )
        for stamp, height in zip(stamps, heights.tolist(), strict=True):
            yield stamp, Pressure(stamp, geodesy.standard_pressure(height))

    def _layers(self) -> list[movers.Layer]:
        s, texel, rng, layers = self.scenario, self.ground.texel, self.rng(11), []
        if s.faults.water:
            # The shore is about a height from the course, and a height is 4 s of flight.
            times = np.linspace(_NEAR_SHORE + 4.0, _FAR_SHORE - 4.0, 12)
            course = self.flight.position(times)[:, :2]
            layers.append(movers.water(texel, times, course, 1.1 * s.height, rng))
        if s.faults.traffic:
            layers += movers.traffic(texel, rng)
        if s.faults.shadows:
            layers.append(movers.shadows(texel, rng))
        return layers

    def _camera_poses(self, rng: np.random.Generator) -> Poses:
        s = self.scenario
        axis = rng.normal(size=3)
        twist = so3.exp(axis / np.linalg.norm(axis) * np.radians(s.mount_error))
        T_body_camera = self.T_body_camera @ se3.pose(twist)

        def poses(t: Array) -> tuple[Array, Array]:
            R = self._attitude(t) @ so3.exp(self._shake.at(t)[0])
            if s.stabilised:
                R = np.array([so3.nearest(self._attitude(now + _STEADIED).sum(0)) for now in t])
            return R @ T_body_camera[:3, :3], self.flight.position(t) + R @ T_body_camera[:3, 3]

        return poses

    def _exposures(self) -> Iterator[tuple[float, int, int]]:
        """Each frame's true time, its arrival and its stamp."""
        s = self.scenario
        times, stamps = self.times(s.rate)
        for t, stamp in zip(times, self._late(stamps, s.faults.camera_lateness, 12), strict=True):
            yield t, stamp + SECOND // 100, stamp + round(s.clock_error * SECOND)

    def _bearings(self) -> Iterator[Arrival]:
        rng = self.rng(5)
        true, stated = self.camera, self.stated_camera()
        if not self.scenario.view:  # distortion that is stated rightly would only cost time
            true, stated = (Camera.from_matrix(self.scenario.size, c.K) for c in (true, stated))
        features = Features(self.ground, true, stated, rng, self.scenario.faults.lens_warp)
        poses = self._camera_poses(rng)
        for t, arrival, stamp in self._exposures():
            yield arrival, features.see(poses, t, self.scenario.faults.readout, stamp)

    def frame_stamps(self) -> list[int]:
        """In order, with any error of the camera's clock."""
        return [stamp for _, _, stamp in self._exposures()]

    def photographer(self) -> Callable[[int], Array]:
        """A function that renders the frame of any stamp, to go with simulated bearings."""
        s, rng = self.scenario, self.rng(5)
        renderer = Renderer(self.ground, self.camera, False, rng, self._layers())
        poses, times = self._camera_poses(self.rng(5)), {e[2]: e[0] for e in self._exposures()}
        return lambda stamp: renderer.render(poses, times[stamp], s.faults.readout)

    def _frames(self) -> Iterator[Arrival]:
        s, faults, rng = self.scenario, self.scenario.faults, self.rng(5)
        renderer = Renderer(self.ground, self.camera, s.colour, rng, self._layers())
        poses, link = self._camera_poses(rng), None
        if faults.bitrate:
            from vslam_observer_ros.simulation.h264 import Encoder  # PyAV is slow to import

            bitrate = faults.bitrate * s.size[0] * s.size[1] * s.rate / _FULL_VIDEO
            link = Encoder(
                s.size, s.rate, b=str(round(bitrate)), g="30", preset="ultrafast", deblock="0:0"
            )
        for t, arrival, stamp in self._exposures():
            image = renderer.render(poses, t, faults.readout, faults.blur)
            image = link.degrade(image) if link else image
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].ravel()
            yield arrival, Frame(stamp, jpeg)


def _gauss_markov(white: Array, memory: float) -> Array:
    """Unit white noise made to wander, in place, with a ``memory`` in samples."""
    keep = np.exp(-1.0 / memory)
    for k in range(1, len(white)):
        white[k] = keep * white[k - 1] + np.sqrt(1 - keep**2) * white[k]
    return white
