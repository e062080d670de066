"""One estimator from its start on, with its steps turned into motions."""

import math
from dataclasses import fields, replace

import numpy as np

from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.estimators.flow import FlowEstimator
from vslam_observer_ros.egomotion.estimators.inertial import InertialEstimator
from vslam_observer_ros.egomotion.estimators.visual import VisualEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import GPS_DELAY, TIME_OFFSET, VELOCITY
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.egomotion.sensors.gps_history import newest
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern
from vslam_observer_ros.measurements import SECOND, Motion, Reference, Status
from vslam_observer_ros.parameters.definition import Parameters

_STATUS = [field.name for field in fields(Status)]
_LONGEST_CARRY = 0.2  # seconds
_GPS_DELAYS = -0.2, 0.6  # seconds; a filter that finds another has gone wrong
_STILL_SCENE = 0.05  # m/s by which the scene may mislead
_TROUBLE = Concern.NO_IMU | Concern.NO_VISION | Concern.MISFIT | Concern.PICTURE_FROZEN
_FIRST_SIGMA = np.repeat([0.05, 1.0], 3)  # rad/s and m/s, of the U that no earlier frame gives


class Epoch:
    """An estimator's body sits at the IMU and is timed by the exposure; a motion's does not."""

    def __init__(self, mode: str, parameters: Parameters, rig: Rig, inputs: Inputs) -> None:
        self.estimator: FilterEstimator | FlowEstimator
        if mode == "inertial":
            self.estimator = InertialEstimator(parameters, inputs)
        elif mode == "flow":
            self.estimator = FlowEstimator(parameters.camera, inputs)
        else:
            self.estimator = VisualEstimator(parameters, inputs, odometry=mode == "odometry")
        self.view: View | None = None  # the newest: of a frame, or of coasting without one
        self.last: Motion | None = None
        self._step: Step | None = None
        self._mode, self._rig, self._inputs = mode, rig, inputs
        self._T_start_camera = np.eye(4)
        self._previous = 0, self._T_start_camera  # the stamp and the camera of the last motion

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
        T_body_imu, body_twist = self._body(step, step.body_twist)
        T_body_camera = T_body_imu @ step.T_body_camera
        if last := self.last:
            U = self._twist_to(stamp, self._T_start_camera)
            sigma = step.sigma / ((stamp - last.stamp) / SECOND)
        else:
            U, sigma = se3.adjoint(se3.inverse(T_body_camera)) @ body_twist, _FIRST_SIGMA
        self._previous = stamp, self._T_start_camera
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
            reference=reference,
            fixes=self.estimator.fixes,
            origin=self._inputs.gps.origin if reference >= Reference.GPS_POSITION else None,
            gimbal=self._rig.gimbal,
            can_carry=self._can_carry(step) and not self._rig.gimbal,
            **{name: getattr(step, name) for name in _STATUS},
        )
        gps, f = self._inputs.gps, self.filter
        if self.view and (item := newest(gps.fixes, -math.inf, self.view.time)):
            self.last.fix = replace(item[1], sigma=gps.sigma(item[1]))
            delay = np.clip(f.x[GPS_DELAY], *_GPS_DELAYS) if f else 0.0
            self.last.fix_age = self.view.time - item[0] + delay
            velocity = newest(gps.velocities, -math.inf, self.view.time)
            if velocity and gps.settings.velocity_frame != "body":
                self.last.fix_velocity = velocity[1].velocity
        return self.last

    def _can_carry(self, step: Step) -> bool:
        if isinstance(self.estimator, FlowEstimator):
            return self.estimator.is_sighted and not step.concerns & _TROUBLE
        return self._mode == "inertial" and _is_untroubled(step)

    def _extrapolate(self, time: float) -> tuple[Array, Array] | None:
        """The body's motion from the newest view to a skipped frame, and its twist there."""
        if not (self.view and 0.0 < time - self.view.time < _LONGEST_CARRY):
            return None
        if isinstance(self.estimator, FlowEstimator):
            return self.estimator.extrapolate(time)
        if not ((f := self.filter) and self._mode == "inertial"):
            return None
        ahead = time + f.x[TIME_OFFSET] - f.time
        return self._inputs.imu.extrapolate(f, f.time + ahead) if ahead > 0.0 else None

    def carry(self, stamp: int, time: float) -> Motion | None:
        """The last motion, carried by the IMU to a frame that was skipped. The estimator stays."""
        last, step = self.last, self._step
        if not (last and step and (extrapolated := self._extrapolate(time))):
            return None
        T, twist = extrapolated
        T_body_imu, body_twist = self._body(step, twist)
        mount = step.T_body_camera
        T_start_camera = self._T_start_camera @ se3.inverse(mount) @ T @ mount
        U, self._previous = self._twist_to(stamp, T_start_camera), (stamp, T_start_camera)
        return replace(
            last,
            stamp=stamp,
            U=U,
            T_start_camera=T_start_camera,
            T_body_camera=T_body_imu @ mount,
            T_world_body=step.T_world_body @ T @ se3.inverse(T_body_imu),
            body_twist=body_twist,
            carried=True,
        )

    def _body(self, step: Step, twist: Array) -> tuple[Array, Array]:
        """The IMU at the exposure in the body at the stamp; and the IMU's twist as the body's."""
        T_body_imu = se3.pose(so3.I3, self.lever)
        body_twist = se3.adjoint(T_body_imu) @ twist
        return se3.exp(step.exposure_delay * body_twist) @ T_body_imu, body_twist

    def _twist_to(self, stamp: int, T_start_camera: Array) -> Array:
        """U, from the frame before."""
        then, T = self._previous
        return se3.log(se3.inverse(T) @ T_start_camera) / ((stamp - then) / SECOND)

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


def _is_untroubled(step: Step) -> bool:
    """Whether IMU and camera agree on a still scene. Otherwise every frame counts."""
    return step.sound and step.scene_speed < _STILL_SCENE and not step.concerns & _TROUBLE
