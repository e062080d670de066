"""Egomotion's inputs: put in order, brought to one convention, and kept for a few seconds."""

from collections import Counter, deque
from dataclasses import replace

import numpy as np

from vslam_observer_ros.egomotion.gps_history import GpsHistory
from vslam_observer_ros.egomotion.inertial import ImuHistory
from vslam_observer_ros.egomotion.kinematic import OdometryHistory
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu, Mount, Odometry
from vslam_observer_ros.parameters.definition import Parameters

_R_ENU_VELOCITY = {"ned": so3.R_ENU_NED, "end": np.diag([1.0, 1.0, -1.0])}
_MAX_IMU = 3000.0  # beyond any sensor's range in any unit; NaN fails this too


class Rig:
    """Where the sensors sit, and their conventions. A parameter overrides TF."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._camera: deque[Mount] = deque(maxlen=400)
        self._frd = parameters.imu.axes == "frd"
        self.T_body_imu = se3.pose(so3.R_FLU_FRD if self._frd else so3.I3)
        self.antenna: Array | None = None
        if parameters.camera.mount:
            self._camera.append(Mount(0, "camera", se3.from_mount(parameters.camera.mount)))

    def set(self, mount: Mount) -> None:
        """Takes a mount from TF."""
        T = mount.T_body_sensor
        if mount.sensor == "imu":
            self.T_body_imu = se3.pose(so3.R_FLU_FRD, T[:3, 3]) if self._frd else T
        elif mount.sensor == "gps":
            self.antenna = T[:3, 3]
        elif not self._parameters.camera.mount:
            if self._camera and not (mount.moving and mount.stamp > self._camera[-1].stamp):
                self._camera.clear()
            self._camera.append(mount)

    def camera_known_at(self, stamp: int) -> bool:
        """Whether the camera's mount is fixed, or has been reported up to ``stamp``."""
        return bool(self._camera) and (not self._camera[-1].moving or self._camera[-1].stamp >= stamp)

    def camera(self, stamp: int) -> Array | None:
        """T_body_camera at an image's stamp."""
        after = None
        for mount in reversed(self._camera):
            if mount.stamp <= stamp:
                if after is None:
                    return mount.T_body_sensor
                share = (stamp - mount.stamp) / (after.stamp - mount.stamp)
                step = se3.log(se3.inverse(mount.T_body_sensor) @ after.T_body_sensor)
                return mount.T_body_sensor @ se3.exp(share * step)
            after = mount
        return after.T_body_sensor if after else None

    def imu(self, sample: Imu) -> Imu:
        """A sample in SI units and body axes, with an attitude in ENU."""
        settings, R = self._parameters.imu, self.T_body_imu[:3, :3]
        attitude = None
        if sample.R_world_imu is not None and settings.world != "none":
            attitude = sample.R_world_imu @ R.T
            if settings.world == "ned":
                attitude = so3.R_ENU_NED @ attitude
        accel = None if sample.accel is None else R @ sample.accel * settings.accel_scale
        return Imu(sample.stamp, R @ sample.gyro * settings.gyro_scale, accel, attitude)

    def velocity(self, sample: GpsVelocity) -> GpsVelocity:
        """A velocity in ENU, unless it is in the body."""
        R = _R_ENU_VELOCITY.get(self._parameters.gps.velocity_frame, so3.I3)
        return replace(sample, velocity=R @ sample.velocity)


class Inputs:
    """The recent past of every sensor but the camera, timed in seconds from ``zero``."""

    def __init__(self, parameters: Parameters, rig: Rig, zero: int, drops: Counter[str]) -> None:
        self.imu = ImuHistory(parameters.imu)
        self.gps = GpsHistory(parameters.gps)
        self.odometry = OdometryHistory()
        self._rig, self._zero, self._drops = rig, zero, drops

    def seconds(self, stamp: int) -> float:
        """A stamp on this clock."""
        return (stamp - self._zero) / SECOND

    def add(self, sample: Imu | Fix | GpsVelocity | Odometry) -> None:
        """Keeps a sample, or counts why not."""
        time = self.seconds(sample.stamp)
        if isinstance(sample, Imu):
            size = sample.gyro @ sample.gyro + (0.0 if sample.accel is None else sample.accel @ sample.accel)
            if size < _MAX_IMU**2:
                sample = self._rig.imu(sample)
                self.imu.add(time, sample.gyro, sample.accel, sample.R_world_imu)
            else:
                self._drops["imu: not a finite, possible value"] += 1
        elif isinstance(sample, Odometry):
            self.odometry.add(time, sample)
        elif isinstance(sample, Fix):
            if self._rig.antenna is not None:
                self.gps.lever = self._rig.antenna - self._rig.T_body_imu[:3, 3]
            self.gps.add_fix(time, sample)
        elif self.gps.settings.velocity_frame != "none":
            self.gps.add_velocity(time, self._rig.velocity(sample))
