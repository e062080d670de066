"""The recent past of every sensor but the camera."""

import math
from collections import Counter, deque

from vslam_observer_ros.egomotion.camera.freeze import Freeze
from vslam_observer_ros.egomotion.filter.learnt import Learnt
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.egomotion.sensors.barometer import Heights
from vslam_observer_ros.egomotion.sensors.cadence import Cadence
from vslam_observer_ros.egomotion.sensors.gps_history import GpsHistory
from vslam_observer_ros.egomotion.sensors.imu import ImuHistory
from vslam_observer_ros.egomotion.sensors.odometry import OdometryHistory
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu, Odometry, Pressure
from vslam_observer_ros.parameters.definition import Parameters

_STUCK = 0.12  # seconds of one sample; a driver may repeat each of ten a second
_NOISY = 20  # samples that must have differed before
_PARKED = 0.005  # rad/s
_MAX_IMU = 3000.0  # beyond any sensor's range in any unit; NaN fails this too


class Inputs:
    """Samples in one convention, timed in seconds from ``zero``."""

    def __init__(self, parameters: Parameters, rig: Rig, zero: int, drops: Counter[str]) -> None:
        self.imu = ImuHistory(parameters.imu)
        self.gps = GpsHistory(parameters.gps)
        self.odometry = OdometryHistory()
        self.heights: Heights = deque(maxlen=400)
        self.drops = drops
        self.picture = Freeze()
        self.learnt: Learnt | None = None  # by the estimator, when the images last agreed with it
        locks = parameters.egomotion.ablation != "regular_stamps"
        self.frame_cadence, self._imu_cadence = Cadence(locks), Cadence(locks)
        self._imu_size, self._imu_changed, self._imu_changes = 0.0, 0.0, 0
        self._rig, self._zero = rig, zero

    def _is_stuck(self, time: float, size: float) -> bool:
        """Whether an IMU that had noise has sent the same sample for a while."""
        if size != self._imu_size:
            self._imu_size, self._imu_changed, self._imu_changes = size, time, self._imu_changes + 1
        return self._imu_changes > _NOISY and time - self._imu_changed > _STUCK

    def _moves(self, sample: Imu) -> bool:
        """A parked IMU may well repeat itself, if it is filtered and rounded as MAVLink's is."""
        return math.hypot(*self._rig.rates(sample.gyro)) > _PARKED or self.picture.moves

    @property
    def height(self) -> float:
        """Above the ground, as an earlier estimator measured it; or zero."""
        return self.gps.guidance.height if self.gps.guidance else 0.0

    def source(self, mode: str) -> ImuHistory | OdometryHistory:
        """What gives the turn in a mode. For `flow`, an attitude will do where there is no gyro."""
        no_gyro = mode == "flow" and self.imu.newest == -math.inf
        return self.odometry if mode == "odometry" or no_gyro else self.imu

    def seconds(self, stamp: int) -> float:
        """A stamp on this clock."""
        return (stamp - self._zero) / SECOND

    def exposure(self, stamp: int) -> float:
        """An image's stamp on this clock."""
        return self.seconds(stamp + self._rig.clocks.camera)

    def stamp(self, seconds: float) -> int:
        """The inverse of :meth:`seconds`."""
        return self._zero + round(seconds * SECOND)

    def add(self, sample: Imu | Fix | GpsVelocity | Pressure | Odometry) -> None:
        """Keeps a sample that is on the common clock, or counts why not."""
        time = self.seconds(sample.stamp)
        if isinstance(sample, Imu):
            gyro, accel = sample.gyro, sample.accel
            size = float(gyro.dot(gyro)) + (0.0 if accel is None else float(accel.dot(accel)))
            if self._is_stuck(time, size) and self._moves(sample):
                self.drops["imu: it repeats one sample"] += 1
            elif size < _MAX_IMU**2:
                time = self._imu_cadence.regular(time)
                if self.imu.is_gap(time - self.imu.newest):
                    self.drops["imu: samples missing for over five periods"] += 1
                sample = self._rig.imu(sample)
                self.imu.add(time, sample.gyro, sample.accel, sample.R_world_imu)
            else:
                self.drops["imu: not a finite, possible value"] += 1
        elif isinstance(sample, Odometry):
            self.odometry.add(time, sample)
        elif isinstance(sample, Pressure):
            self.heights.append((time, geodesy.pressure_height(sample.pascals)))
        elif isinstance(sample, Fix):
            self.gps.lever = self._rig.antenna - self._rig.T_body_imu[:3, 3]
            self.gps.add_fix(time, sample)
        elif self.gps.settings.velocity_frame != "none":
            self.gps.add_velocity(time, self._rig.velocity(sample))
