"""One estimator from its start on, with its steps turned into motions."""

import math
from dataclasses import replace

import numpy as np

from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.estimators.flow import FlowEstimator
from vslam_observer_ros.egomotion.estimators.inertial import InertialEstimator
from vslam_observer_ros.egomotion.estimators.visual import VisualEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import GPS_DELAY, VELOCITY
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.egomotion.sensors.gps_history import newest
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Motion, Reference
from vslam_observer_ros.parameters.definition import Parameters

_FIRST_SIGMA = np.repeat([0.05, 1.0], 3)  # rad/s and m/s, of the U that no earlier frame gives


class Epoch:
    """An estimator's body sits at the IMU and is timed by the exposure; a motion's does not."""

    def __init__(self, mode: str, parameters: Parameters, rig: Rig, inputs: Inputs) -> None:
        self.estimator: FilterEstimator | FlowEstimator
        if mode == "inertial":
            self.estimator = InertialEstimator(parameters, inputs)
        elif mode == "flow":
            self.estimator = FlowEstimator(parameters.camera, inputs.gps, inputs.source(mode))
        else:
            self.estimator = VisualEstimator(parameters, inputs, odometry=mode == "odometry")
        self.view: View | None = None  # the newest: of a frame, or of coasting without one
        self.last: Motion | None = None
        self._step: Step | None = None
        self._mode, self._rig, self._inputs = mode, rig, inputs
        self._T_start_camera = np.eye(4)

    @property
    def filter(self) -> Filter | None:
        """The filter, in a mode that has one and once it has started."""
        return self.estimator.filter if isinstance(self.estimator, FilterEstimator) else None

    @property
    def lever(self) -> Array:
        """Where the estimator's body is in ``base_link``."""
        return self._rig.T_body_imu[:3, 3] if self._mode in ("inertial", "flow") else np.zeros(3)

    def advance(self, view: View) -> Step | None:
        """Steps the estimator. Raises FloatingPointError if what it gives is not finite."""
        self.view = view
        self._step = step = self.estimator.step(view)
        if step:
            poses = step.T_previous_camera + step.T_world_body
            if not np.isfinite(poses.sum() + step.covariance.sum()):
                raise FloatingPointError
            self._T_start_camera = self._T_start_camera @ step.T_previous_camera
        return step

    def motion(self, stamp: int, step: Step) -> Motion:
        """The motion of the frame that has just made a step."""
        T_body_imu = se3.pose(so3.I3, self.lever)
        body_twist = se3.adjoint(T_body_imu) @ step.body_twist
        T_body_imu = se3.exp(step.exposure_delay * body_twist) @ T_body_imu
        T_body_camera = T_body_imu @ step.T_body_camera
        if last := self.last:
            dt = (stamp - last.stamp) / SECOND
            U = se3.log(se3.inverse(last.T_start_camera) @ self._T_start_camera) / dt
            sigma = step.sigma / dt
        else:
            U, sigma = se3.adjoint(se3.inverse(T_body_camera)) @ body_twist, _FIRST_SIGMA
        reference = self.estimator.reference
        self.last = Motion(
            stamp=stamp,
            epoch=last.epoch if last else stamp,
            U=U,
            U_covariance=np.diag(sigma**2),
            T_start_camera=self._T_start_camera,
            T_body_camera=T_body_camera,
            T_world_body=step.T_world_body @ se3.inverse(T_body_imu),
            covariance=step.covariance,
            body_twist=body_twist,
            lens_error=step.lens_error,
            reference=reference,
            fixes=self.estimator.fixes,
            origin=self._inputs.gps.origin if reference >= Reference.GPS_POSITION else None,
            gimbal=self._rig.gimbal,
            readout=step.readout,
            speed_sigma=step.speed_sigma,
            gps=step.gps,
            concerns=step.concerns,
            inverse_range=step.inverse_range,
            height=step.height,
            confirmed=step.confirmed,
            proven=step.proven,
            sound=step.sound,
            scale_error=step.scale_error,
            scene_speed=step.scene_speed,
            depth_error=step.depth_error,
            dragged=step.dragged,
            force=step.force,
        )
        gps, f = self._inputs.gps, self.filter
        if self.view and (item := newest(gps.fixes, -math.inf, self.view.time)):
            self.last.fix = replace(item[1], sigma=gps.sigma(item[1]))
            self.last.fix_age = self.view.time - item[0] + (f.x[GPS_DELAY] if f else 0.0)
        return self.last

    def forecast(self, ahead: float) -> Motion | None:
        """The last motion, carried by the IMU so many seconds beyond the newest view."""
        last, step, f = self.last, self._step, self.filter
        if not (last and step and f and self.view and self._mode == "inertial"):
            return None
        future, T_body_imu = f.core_copy(), se3.pose(so3.I3, self.lever)
        self._inputs.imu.predict(future, f.time + ahead)
        twist = np.concatenate([future.rate, future.x[VELOCITY] @ future.R])
        return replace(
            last,
            stamp=self._inputs.stamp(self.view.time + ahead) - self._rig.clocks.camera,
            T_world_body=future.T_world_body @ se3.inverse(T_body_imu),
            covariance=step.covariance + future.P[:6, :6] - f.P[:6, :6],
            body_twist=se3.adjoint(T_body_imu) @ twist,
            speed_sigma=max(future.sigma(VELOCITY), step.speed_sigma),
            gps=step.gps,
            concerns=step.concerns,
        )
