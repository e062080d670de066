"""The paper's first stage: rotation from the gyro, direction from flow, speed from GPS."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.self_calibration import SelfCalibration
from vslam_observer_ros.egomotion.sensors.gps_history import GpsHistory, newest
from vslam_observer_ros.egomotion.sensors.imu import ImuHistory
from vslam_observer_ros.egomotion.sensors.odometry import OdometryHistory
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, unit
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.parameters.definition import CameraParameters

_PERIOD = 0.09  # seconds between the frames whose flow is looked at; the rest show nothing new
_BASELINE = 0.18  # seconds between the two of them that give the direction
_ATTITUDE_TIME = 2.0  # seconds in which the gyro's drift is taken out
_ACCELERATION = 1.0  # m/s², that goes unseen while the last speed is kept
_HEADING_GAIN = 0.3  # share of each course that is taken, once there is a heading
_SPEED_SPAN = 0.7  # seconds over which GPS's speed is averaged
_LEAST_LEVEL = 0.5  # cosine of the climb, beyond which ground speed says little of the speed
_UNREPORTED_PULL = 0.05  # of the usual, toward level: a bank must outlast it
_RATE_SIGMA, _LEAST_SPEED_SIGMA, _ATTITUDE_SIGMA = 0.01, 0.1, 0.1  # rad/s, m/s and rad
_RANGE_ERROR = 0.2  # share of a speed that is taken from the flow: the ground has hills
_RANGE_TIME, _RELEARNING_TIME = 8.0, 30.0  # seconds: while GPS and the flow agree, and not
_MISS_TIME, _MOST_MISS = 2.0, 1.5  # seconds and a share, of that speed's miss of GPS's
_CLEAR_FLOW = 0.03  # rad/s, well above a gyro's bias
_LEAST_GAP, _GAP_SHARE = 1.5, 0.7  # m/s and a share, by which the two speeds may differ
_STALLED = 0.5  # seconds by which the samples trail a frame
_LEAST_CHORD = 4.0  # deviations of GPS that must be travelled for a course
_MOST_LEAD = 2.0  # times our own chord; GPS's is longer if the flow shows no one direction
_SPEED_ERROR = 0.1  # share of the speed


class FlowEstimator:
    """Needs no accelerometer. Without GPS, the flow gives the speed at the last range."""

    diverged = False

    def __init__(
        self, camera: CameraParameters, gps: GpsHistory, imu: ImuHistory | OdometryHistory
    ) -> None:
        self._calibration, self._T_start_camera = SelfCalibration(camera), np.eye(4)
        self.reference = Reference.NONE
        self.fixes = 0
        self._gps, self._imu = gps, imu
        self._previous: View | None = None
        self._views: deque[View] = deque()  # those that were looked at, over the baseline
        self._flow_rate: float | None = None  # at the last of those
        self._measured: float | None = None  # GPS's speed, likewise
        self._T_world_body: Array | None = None
        self._direction = so3.I3[0]  # of travel, in the body
        self._speed = self._sigma = self._kept_for = 0.0
        self._range = 0.0  # the speed over the flow
        self._error, self._miss = _SPEED_ERROR, 0.0  # shares of the speed
        self._fix_time = -math.inf
        self._course_from: tuple[Array, Array] | None = None  # by GPS, and by our own count
        self._travelled = np.zeros(3)
        self._is_outrun = False  # whether GPS makes a way that the camera does not see

    def step(self, view: View) -> Step | None:
        """Advances to a view. None until GPS has given a speed."""
        previous, self._previous, T = self._previous, view, self._T_world_body
        unseen = self._look_at(view, at_once=T is None)
        if unseen:
            self._measured = self._measured_speed(view.time)
        speed = self._measured
        if previous is None or (T is None and speed is None):
            return None
        dt = view.time - previous.time
        if T is None:
            self._speed = speed or 0.0
            T = se3.pose(self._tilt(view.time, so3.I3, 1.0))
        speed_sigma = self._find_speed(speed, dt)

        turn = self._imu.rotation(previous.time, view.time)
        twist = np.concatenate([so3.log(turn) / dt, self._speed * self._direction])
        increment = se3.exp(twist * dt)
        self._travelled = self._travelled + T[:3, :3] @ increment[:3, 3]
        T = T @ increment
        if unseen:
            T[:3, :3] = self._tilt(view.time, T[:3, :3], min(unseen / _ATTITUDE_TIME, 1.0))
        self._sigma += speed_sigma * dt
        self._T_world_body = self._use_fix(view.time, T)

        motion = se3.inverse(previous.T_body_camera) @ increment @ view.T_body_camera
        self._T_start_camera = self._T_start_camera @ motion
        inverse_range = 1.0 / self._range if self._range else 0.0
        if unseen:
            self._calibration.add(view, self._T_start_camera, inverse_range)
        sigma = dt * np.repeat([_RATE_SIGMA, _SPEED_ERROR * self._speed + _LEAST_SPEED_SIGMA], 3)
        covariance = np.diag(np.repeat([_ATTITUDE_SIGMA, self._sigma], 3) ** 2)
        gps = Gps.REFUSED if self._gps.left_out else Gps.USED
        gps = gps if self._gps.is_current(self._fix_time, view.time) else Gps.ABSENT
        concerns = Concern.NO_ACCELEROMETER
        if self.reference is Reference.GPS_POSITION:
            concerns |= Concern.NO_HEADING
        if self._is_outrun and gps is Gps.USED:
            concerns |= Concern.GPS_DISAGREES
        if view.time - self._imu.newest > _STALLED:
            concerns |= Concern.NO_IMU
        return Step(
            motion, sigma, view.T_body_camera, self._T_world_body, covariance, twist,
            speed_sigma=speed_sigma, doubt=_LEAST_GAP + speed_sigma, gps=gps, concerns=concerns,
            inverse_range=inverse_range,
            force=self._force(previous.time, view.time, T), lens_error=self._calibration.lens_error,
            readout=self._calibration.readout,
        )  # fmt: skip

    def _look_at(self, view: View, at_once: bool) -> float:
        """Takes the flow up to a view, if one is due. Returns the seconds since the last, or 0."""
        views = self._views
        unseen = view.time - views[-1].time if views else 0.0
        if views and unseen < _PERIOD and not at_once:
            return 0.0
        if views and isinstance(self._imu, ImuHistory) and self._imu.resumed > views[-1].time:
            views.clear()  # the turn across a break in the samples is not known
        views.append(view)
        while len(views) > 2 and views[1].time <= view.time - _BASELINE:
            views.popleft()
        self._flow_rate = self._find_direction(views[0], view) if len(views) > 1 else None
        return unseen

    def _force(self, start: float, end: float, T: Array) -> Array:
        """The specific force, for the second stage to level itself by; zero if the attitude serves.

        With neither, wings and rotors are taken to lift along the body's z.
        """
        if (sample := self._sample(start, end)) is not None:
            return sample[3:]
        lift = GRAVITY / max(T[2, 2], _LEAST_LEVEL)
        return np.zeros(3) if self._imu.attitude else lift * so3.I3[2]

    def _sample(self, start: float, end: float) -> Array | None:
        """The mean of gyro and accelerometer, if the rig has both."""
        imu = self._imu
        if isinstance(imu, ImuHistory) and imu.newest_accel > start - _STALLED:
            return imu.mean(start, end)
        return None

    def _measured_speed(self, time: float) -> float | None:
        """GPS's, along the way. The flow tells how steep that is; if very, the climb counts."""
        gps, T = self._gps, self._T_world_body
        if (speed := gps.speed(time - _SPEED_SPAN, time)) is None or (self._range and gps.repeats):
            return None
        level = 1.0 if T is None else math.hypot(*(T[:2, :3] @ self._direction))
        climb = gps.climb(time - _SPEED_SPAN, time) if level < _LEAST_LEVEL else None
        if climb and abs(climb.value) > climb.sigma:
            return math.hypot(speed.value, climb.value)
        return speed.value / max(level, _LEAST_LEVEL)

    def _find_speed(self, measured: float | None, dt: float) -> float:
        """GPS's; or if there is none or it is far from the flow's, that. Returns the deviation."""
        flow_rate = self._flow_rate
        seen = flow_rate * self._range if flow_rate is not None and self._range else None
        agrees = measured is not None and (
            seen is None
            or self._miss > _RANGE_ERROR  # the flow has not earned the right to overrule GPS
            or abs(measured - seen) < _LEAST_GAP + _GAP_SHARE * min(measured, seen)
        )
        if measured and flow_rate and measured > _LEAST_GAP and flow_rate > _CLEAR_FLOW:
            share = dt / (_RANGE_TIME if agrees else _RELEARNING_TIME) if self._range else 1.0
            self._range += min(share, 1.0) * (measured / flow_rate - self._range)
        if measured and seen:
            miss = min(abs(measured - seen) / max(seen, _LEAST_GAP), _MOST_MISS)
            self._miss += min(dt / _MISS_TIME, 1.0) * (miss - self._miss)
        self._kept_for = 0.0 if agrees or seen is not None else self._kept_for + dt
        if measured is not None and agrees:
            self._speed, self._error = measured, _SPEED_ERROR
        elif seen is not None:
            self._speed, self._error = seen, max(_RANGE_ERROR, self._miss)
        return self._error * self._speed + _LEAST_SPEED_SIGMA + _ACCELERATION * self._kept_for

    def _find_direction(self, first: View, last: View) -> float | None:
        """Returns the flow, less the turn, in rad/s."""
        before, after = flow.pairs(first.bearings, last.bearings)
        if len(before) >= flow.MIN_PAIRS:
            turn = self._imu.rotation(first.time, last.time)
            R_body_camera = first.T_body_camera[:3, :3]
            direction, parallax = flow.travel_direction(
                before, after, R_body_camera.T @ turn @ last.T_body_camera[:3, :3]
            )
            self._direction = so3.interpolate(so3.I3, turn, 0.5).T @ R_body_camera @ direction
            return parallax / (last.time - first.time)
        return None

    def _tilt(self, time: float, R: Array, share: float) -> Array:
        """R, moved toward the reported up; or else the measured one; or a level mean attitude."""
        up = so3.I3[2]
        if self._imu.attitude is not None:
            then, reported = self._imu.attitude
            if share == 1.0:
                return reported
            up = reported[2] @ self._imu.rotation(then, time)
        elif (sample := self._sample(time - _BASELINE, time)) is not None:
            up = sample[3:] - cross(sample[:3], self._speed * self._direction)
            if share == 1.0:
                return so3.level(up)
        else:
            share *= _UNREPORTED_PULL
        return so3.exp(share * cross(unit(R @ up), so3.I3[2])) @ R

    def _use_fix(self, time: float, T: Array) -> Array:
        """Takes the position from a new fix, and the heading from the course between fixes."""
        item = newest(self._gps.fixes, self._fix_time, time)
        if item is None:
            return T
        then, fix = item
        if self._gps.left_out:
            self._fix_time, self._course_from = then, None
            return T
        late = (time - then) * self._speed * (T[:3, :3] @ self._direction)
        position = self._gps.position(fix, T[:3, 3] - late) + late
        self._fix_time, self._sigma = then, float(self._gps.sigma(fix).max())
        self.fixes += 1
        self.reference = max(self.reference, Reference.GPS_POSITION)
        R = T[:3, :3]
        if self._course_from is not None:
            gps_start, own_start = self._course_from
            gps = complex(*(position - gps_start)[:2])
            own = complex(*(self._travelled - own_start)[:2])
            self._is_outrun = abs(gps) > _MOST_LEAD * abs(own) + _LEAST_CHORD * self._sigma
            if min(abs(gps), abs(own)) < _LEAST_CHORD * self._sigma:
                return se3.pose(R, position)
            share = _HEADING_GAIN if self.reference is Reference.GPS else 1.0
            turn = so3.about_z(float(np.angle(gps / own)) * share)
            R, position = turn @ R, position + turn @ late - late
            self.reference = Reference.GPS
        self._course_from = position, self._travelled
        return se3.pose(R, position)
