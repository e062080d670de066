"""The paper's first stage: rotation from the gyro, direction from flow, speed from GPS."""

import math
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.alignment import Alignment
from vslam_observer_ros.egomotion.camera.self_calibration import SelfCalibration
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.sensors.gps_history import Rate, newest
from vslam_observer_ros.egomotion.sensors.imu import ImuHistory
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, median, unit
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.geometry.two_views import Scene, fit_motion
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import Bearings, Reference
from vslam_observer_ros.parameters.definition import CameraParameters

_PERIOD = 0.09  # seconds between the frames whose flow is looked at; the rest show nothing new
_ANY_RANGE = 10.0  # the deviation of a feature's inverse range, in units of the median one
_MOST_NOISE = 1.0  # pixels off the epipolar lines, beyond which the flow teaches the gyro nothing
_GPS_WAIT = 1.5  # seconds for which the start waits for a first fix
_GUESSED_RANGE = 40.0  # metres to the scene, where nothing gives a speed
_FORCE_SPAN = 0.18  # seconds over which the accelerometer is averaged
_ATTITUDE_TIME = 2.0  # seconds in which the gyro's drift is taken out
_ACCELERATION = 1.0  # m/s², that goes unseen while the last speed is kept
_HEADING_GAIN = 0.3  # share of each course that is taken, once there is a heading
_SPEED_SPAN = 0.7  # seconds over which GPS's speed is averaged
_LEAST_LEVEL = 0.5  # cosine of the climb, beyond which ground speed says little of the speed
_UNREPORTED_PULL = 0.2  # of the usual, where the tilt is only assumed
_LEAST_SPEED_SIGMA, _ATTITUDE_SIGMA = 0.1, 0.1  # m/s and rad
_RANGE_ERROR = 0.2  # share of a speed that is taken from the flow: the ground has hills
_RANGE_TIME, _RELEARNING_TIME = 8.0, 30.0  # seconds: while GPS and the flow agree, and not
_MISS_TIME, _MOST_MISS = 2.0, 1.5  # seconds and a share, of that speed's miss of GPS's
_CLEAR_FLOW = 0.03  # rad/s, well above a gyro's bias
_LEAST_GAP, _GAP_SHARE = 1.5, 0.7  # m/s and a share, by which the two speeds may differ
_STALLED = 0.5  # seconds by which the samples trail a frame
_LEAST_CHORD = 4.0  # deviations of GPS that must be travelled for a course
_MOST_LEAD = 2.0  # times our own chord; GPS's is longer if the flow shows no one direction
_SPEED_ERROR, _BLIND_ERROR = 0.01, 0.1  # shares of the speed: always, and with no direction


class _Look(NamedTuple):
    """A frame whose flow is looked at."""

    time: float
    bearings: Bearings  # undistorted
    T_body_camera: Array  # as stated


class FlowEstimator:
    """Finds U with no accelerometer. Without GPS, the flow gives the speed at the last range.

    Until GPS has given a speed, odometry with a velocity gives all of U. With neither, the range is
    a guess.
    """

    diverged = False

    def __init__(self, camera: CameraParameters, inputs: Inputs) -> None:
        self._calibration, self._T_start_camera = SelfCalibration(camera), np.eye(4)
        self.reference = Reference.NONE
        self.fixes = 0
        self._gps, self._imu, self._odometry = inputs.gps, inputs.source("flow"), inputs.odometry
        self.alignment = Alignment(self._imu)
        self._began = math.inf
        self._previous: View | None = None
        self._looked: _Look | None = None
        self._lesson: tuple[float, float, Array, Array] | None = None  # awaits later samples
        self._is_scaled = False  # whether anything has given a speed
        self._flow_rate: float | None = None  # at the last frame that was looked at
        self._measured: Rate | None = None  # GPS's speed, likewise
        self._T_world_body: Array | None = None
        self._direction = so3.I3[0]  # of travel, in the body
        self._speed = self._sigma = self._kept_for = 0.0
        self._range = 0.0  # the speed over the flow
        self._speed_sigma, self._miss = _LEAST_SPEED_SIGMA, 0.0  # m/s, and a share of the speed
        self._fix_time = -math.inf
        self._course_from: tuple[Array, Array] | None = None  # by GPS, and by our own count
        self._travelled = np.zeros(3)
        self._is_outrun = False  # whether GPS makes a way that the camera does not see

    def step(self, view: View) -> Step | None:
        """Advances to a view. Returns None while GPS may yet give the first speed."""
        previous, self._previous, T = self._previous, view, self._T_world_body
        self._began, alignment = min(self._began, view.time), self.alignment
        rate = alignment.rate(view.time)
        if unseen := self._look_at(view, rate):
            self._measured = self._measured_speed(view.time)
        if previous is None:
            return None
        dt = view.time - previous.time
        reported = self._reported_velocity(previous.time, view.time)
        if T is None:
            if not reported and self._measured is None and view.time < self._began + _GPS_WAIT:
                return None
            T = se3.pose(self._tilt(previous.time, so3.I3, 1.0))
        if reported:
            velocity, speed_sigma = reported
            self._speed, self._direction = math.hypot(*velocity), unit(velocity)
            self._learn_range(self._speed, dt / _RANGE_TIME)
        else:
            speed_sigma = self._find_speed(self._measured, dt)
        self._is_scaled |= reported is not None or self._measured is not None

        turn, velocity = alignment.turn(previous.time, view.time), self._speed * self._direction
        increment = se3.exp(np.concatenate([turn, velocity * dt]))
        self._travelled = self._travelled + T[:3, :3] @ increment[:3, 3]
        T = T @ increment
        if unseen:
            T[:3, :3] = self._tilt(view.time, T[:3, :3], min(unseen / _ATTITUDE_TIME, 1.0))
        self._sigma += speed_sigma * dt
        if reported:
            T = self._use_odometry(view.time, T)
        self._T_world_body = self._use_fix(view.time, T) if self._is_scaled else T

        mount = view.T_body_camera
        motion = se3.inverse(previous.T_body_camera) @ increment @ mount
        self._T_start_camera = self._T_start_camera @ motion
        if unseen:
            self._calibration.add(view, self._T_start_camera, self._inverse_range, alignment.errors)
        sample = self._sample(previous.time, view.time) if self._is_scaled else None
        own_sigma = speed_sigma * (1.0 if self._is_scaled else _RANGE_ERROR)  # in the guessed unit
        gps = Gps.REFUSED if self._gps.left_out else Gps.USED
        gps = gps if self._gps.is_current(self._fix_time, view.time) else Gps.ABSENT
        return Step(
            motion, np.repeat([alignment.sigma(dt), own_sigma * dt], 3), mount, self._T_world_body,
            np.diag(np.repeat([_ATTITUDE_SIGMA, self._sigma], 3) ** 2),
            np.concatenate([rate, velocity]),
            speed_sigma=speed_sigma, doubt=_LEAST_GAP + speed_sigma, gps=gps,
            concerns=self._concerns(view.time, gps, not reported),
            inverse_range=self._inverse_range, force=np.zeros(3) if sample is None else sample[3:],
            lens_error=self._calibration.lens_error, readout=self._calibration.readout,
        )  # fmt: skip

    def extrapolate(self, time: float) -> tuple[Array, Array]:
        """Returns the body's motion from the last view to a time soon after, and its twist."""
        assert self._previous
        dt = time - self._previous.time
        rate = self.alignment.turn(self._previous.time, time) / dt
        twist = np.concatenate([rate, self._speed * self._direction])
        return se3.exp(twist * dt), twist

    @property
    def is_sighted(self) -> bool:
        """Whether the last flow showed the motion."""
        return self._flow_rate is not None

    @property
    def _inverse_range(self) -> float:
        if not self._is_scaled:
            return 1.0 / _GUESSED_RANGE
        return 1.0 / self._range if self._range else 0.0

    def _concerns(self, time: float, gps: Gps, by_flow: bool) -> Concern:
        concerns = NO_CONCERN
        for concern, applies in (
            (Concern.NO_ACCELEROMETER, by_flow),
            (Concern.NO_SCALE, not self._is_scaled),
            (Concern.NO_HEADING, self.reference is Reference.GPS_POSITION),
            (Concern.GPS_DISAGREES, self._is_outrun and gps is Gps.USED),
            (Concern.NO_IMU, time - self._imu.newest > _STALLED),
        ):
            if applies:
                concerns |= concern
        return concerns

    def _reported_velocity(self, start: float, end: float) -> tuple[Array, float] | None:
        """Odometry's, unless there is GPS: an autopilot's velocity fails together with that."""
        if self._gps.fixes or not self._odometry.is_metric(end):
            return None
        delay = self.alignment.delay
        return self._odometry.velocity(start + delay, end + delay)

    def _use_odometry(self, time: float, T: Array) -> Array:
        """Takes the odometry's own pose, if it has a position."""
        if (reported := self._odometry.pose(time + self.alignment.delay)) is None:
            return T
        self.reference, self._sigma = Reference.ODOMETRY, _LEAST_SPEED_SIGMA
        self.fixes += 1
        return reported

    def _look_at(self, view: View, rate: Array) -> float:
        """Takes the flow up to a view, if one is due. Returns the seconds since the last, or 0."""
        looked, calibration = self._looked, self._calibration
        if looked and view.time - looked.time < _PERIOD:
            return 0.0
        if self._lesson:
            self.alignment.learn(*self._lesson)
        self._lesson = None
        R_body_camera = view.T_body_camera[:3, :3]
        sweep = np.array([rate, (self._flow_rate or 0.0) * self._direction]) @ R_body_camera
        bearings = view.bearings.undistorted(calibration.lens_error, *calibration.readout * sweep)
        self._looked = _Look(view.time, bearings, view.T_body_camera)
        if looked is None:
            return 0.0
        is_broken = isinstance(self._imu, ImuHistory) and self._imu.resumed > looked.time
        self._flow_rate = None if is_broken else self._find_direction(looked, self._looked)
        return view.time - looked.time

    def _sample(self, start: float, end: float) -> Array | None:
        """The mean of gyro and accelerometer, if the rig has both."""
        imu = self._imu
        if isinstance(imu, ImuHistory) and imu.newest_accel > start - _STALLED:
            times, values, _ = imu.span(start + self.alignment.delay, end + self.alignment.delay)
            return 0.5 * np.diff(times) @ (values[1:] + values[:-1]) / (end - start)
        return None

    def _measured_speed(self, time: float) -> Rate | None:
        """GPS's, along the way. The flow tells how steep that is; if very, the climb counts."""
        gps, T = self._gps, self._T_world_body
        if (speed := gps.speed(time - _SPEED_SPAN, time)) is None or (self._range and gps.repeats):
            return None
        level = 1.0 if T is None else math.hypot(*(T[:2, :3] @ self._direction))
        climb = gps.climb(time - _SPEED_SPAN, time) if level < _LEAST_LEVEL else None
        if climb and abs(climb.value) > climb.sigma:
            return Rate(math.hypot(speed.value, climb.value), math.hypot(speed.sigma, climb.sigma))
        level = max(level, _LEAST_LEVEL)
        return Rate(speed.value / level, speed.sigma / level)

    def _find_speed(self, gps: Rate | None, dt: float) -> float:
        """GPS's; or if there is none or it is far from the flow's, that. Returns the deviation."""
        flow_rate, measured = self._flow_rate, gps.value if gps else None
        if measured is None and not self._is_scaled:
            self._speed = self._speed if flow_rate is None else flow_rate * _GUESSED_RANGE
            return self._speed + _LEAST_SPEED_SIGMA
        seen = flow_rate * self._range if flow_rate is not None and self._range else None
        agrees = measured is not None and (
            seen is None
            or self._miss > _RANGE_ERROR  # the flow has not earned the right to overrule GPS
            or abs(measured - seen) < _LEAST_GAP + _GAP_SHARE * min(measured, seen)
        )
        self._learn_range(measured or 0.0, dt / (_RANGE_TIME if agrees else _RELEARNING_TIME))
        if measured and seen:
            miss = min(abs(measured - seen) / max(seen, _LEAST_GAP), _MOST_MISS)
            self._miss += min(dt / _MISS_TIME, 1.0) * (miss - self._miss)
        self._kept_for = 0.0 if agrees or seen is not None else self._kept_for + dt
        if gps and agrees:
            self._speed, self._speed_sigma = gps.value, gps.sigma + _SPEED_ERROR * gps.value
        elif seen is not None:
            self._speed = seen
            self._speed_sigma = max(_RANGE_ERROR, self._miss) * seen + _LEAST_SPEED_SIGMA
        unseen = _BLIND_ERROR * self._speed * (flow_rate is None)
        return self._speed_sigma + unseen + _ACCELERATION * self._kept_for

    def _learn_range(self, speed: float, share: float) -> None:
        """Moves the range by a share toward what a measured speed and the flow make it."""
        if speed > _LEAST_GAP and self._flow_rate and self._flow_rate > _CLEAR_FLOW:
            share = min(share, 1.0) if self._range else 1.0
            self._range += share * (speed / self._flow_rate - self._range)

    def _find_direction(self, first: _Look, last: _Look) -> float | None:
        """Fits the direction and the turn to the flow. Returns the speed over the range."""
        before, after = flow.pairs(first.bearings, last.bearings)
        if len(before) < flow.MIN_PAIRS:
            return None
        alignment, dt = self.alignment, last.time - first.time
        before, after = (
            rays @ look.T_body_camera[:3, :3].T for rays, look in ((before, first), (after, last))
        )
        turn = so3.exp(alignment.turn(first.time, last.time))
        direction, parallax = flow.travel_direction(before, after, turn)
        parallax += 1e-9
        spread = alignment.sigma(dt) ** 2 * np.eye(6)
        spread[3:, 3:] = parallax**2 * (so3.I3 - 0.9999 * np.outer(direction, direction))
        scene = Scene(before, np.ones(len(before)), np.full(len(before), _ANY_RANGE))
        prior = se3.pose(turn, parallax * direction)
        fit = fit_motion(scene, after, last.bearings.pixel_angle, prior, spread)
        if fit.noise < _MOST_NOISE and self._imu.newest > last.time - _PERIOD:
            # What the images alone say of the turn, with the gyro's share taken out again.
            information = np.linalg.inv(fit.covariance[:3, :3])
            covariance = np.linalg.inv(information - 0.999 / spread[0, 0] * so3.I3)
            change = covariance @ information @ so3.log(fit.T[:3, :3] @ turn.T)
            self._lesson = first.time, last.time, so3.log(so3.exp(change) @ turn), covariance
        shift = se3.log(fit.T)[3:] * median(fit.inverse_ranges)
        self._direction = unit(shift) if shift.any() else self._direction
        return math.hypot(*shift) / dt

    def _tilt(self, time: float, R: Array, share: float) -> Array:
        """R, moved toward the reported up; or else the measured one; or a level mean attitude."""
        up = so3.I3[2]
        if self._imu.attitude is not None:
            then, reported = self._imu.attitude
            if share == 1.0:
                return reported
            up = reported[2] @ self._imu.rotation(then, time)
        elif (sample := self._sample(time - _FORCE_SPAN, time)) is not None:
            up = sample[3:] - cross(sample[:3] - self.alignment.bias, self._speed * self._direction)
            if share == 1.0:
                return so3.level(up)
        else:  # wings and rotors lift along the body's z
            lift = GRAVITY / max(R[2, 2], _LEAST_LEVEL) * up
            up = lift - cross(self.alignment.rate(time), self._speed * self._direction)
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
