"""Where the sensors sit, and the conventions that they report in."""

from collections import deque
from dataclasses import replace

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import GpsVelocity, Imu, Mount
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.timing.clocks import Clocks

_R_ENU_VELOCITY = {"ned": so3.R_ENU_NED, "end": np.diag([1.0, 1.0, -1.0])}


class Rig:
    """The camera's mount comes from ``camera.mount``, or else the calibration file, or else TF."""

    def __init__(self, parameters: Parameters, history: int | None = 400) -> None:
        self._parameters, self.clocks = parameters, Clocks(parameters)
        self._camera: deque[Mount] = deque(maxlen=history)
        self._frd = parameters.imu.axes == "frd"
        self._mount_imu(se3.pose(so3.R_FLU_FRD if self._frd else so3.I3))
        self.antenna: Array = np.zeros(3)
        camera, file = parameters.camera, declared_calibration(parameters)
        self._T_body_camera = se3.from_mount(camera.mount) if camera.mount else None
        self._T_imu_camera = file.T_imu_camera if file else None

    @property
    def needs_tf(self) -> bool:
        """Whether the camera's mount has to come from TF."""
        return self._T_body_camera is None and self._T_imu_camera is None

    @property
    def gimbal(self) -> bool:
        """Whether the camera's mount moves."""
        return bool(self._camera) and self._camera[-1].moving

    def set(self, mount: Mount) -> None:
        """Takes a mount from TF."""
        T = mount.T_body_sensor
        if mount.sensor == "imu":
            self._mount_imu(se3.pose(so3.R_FLU_FRD, T[:3, 3]) if self._frd else T)
        elif mount.sensor == "gps":
            self.antenna = T[:3, 3]
        elif self.needs_tf:
            if self._camera and not (mount.moving and mount.stamp > self._camera[-1].stamp):
                self._camera.clear()
            self._camera.append(mount)

    def _mount_imu(self, T_body_imu: Array) -> None:
        settings, self.T_body_imu = self._parameters.imu, T_body_imu
        self._to_rates = T_body_imu[:3, :3].T * settings.gyro_scale
        self._to_forces = T_body_imu[:3, :3].T * settings.accel_scale

    def camera_known_at(self, stamp: int) -> bool:
        """Whether the camera's mount is fixed, or has been reported up to ``stamp``."""
        if not self.needs_tf:
            return True
        return self._camera[-1].stamp >= stamp if self.gimbal else bool(self._camera)

    def camera(self, stamp: int) -> Array | None:
        """T_body_camera at an image's stamp."""
        if self._T_body_camera is not None:
            return self._T_body_camera
        if self._T_imu_camera is not None:
            return self.T_body_imu @ self._T_imu_camera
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

    def rates(self, gyro: Array) -> Array:
        """(..., 3) gyro samples in rad/s and body axes."""
        return gyro.dot(self._to_rates)

    def forces(self, accel: Array) -> Array:
        """(..., 3) accelerometer samples in m/s² and body axes."""
        return accel.dot(self._to_forces)

    def imu(self, sample: Imu) -> Imu:
        """A sample in SI units and body axes, with an attitude in ENU."""
        settings, R = self._parameters.imu, self.T_body_imu[:3, :3]
        attitude = None
        if sample.R_world_imu is not None and settings.world != "none":
            attitude = sample.R_world_imu.dot(R.T)
            if settings.world == "ned":
                attitude = so3.R_ENU_NED @ attitude
        accel = None if sample.accel is None else self.forces(sample.accel)
        return Imu(sample.stamp, self.rates(sample.gyro), accel, attitude)

    def velocity(self, sample: GpsVelocity) -> GpsVelocity:
        """A velocity in ENU, unless it is in the body."""
        R = _R_ENU_VELOCITY.get(self._parameters.gps.velocity_frame, so3.I3)
        return replace(sample, velocity=R @ sample.velocity)
