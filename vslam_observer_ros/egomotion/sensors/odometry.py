"""Odometry's samples, and the filter's prediction and updates from them when there is no IMU."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ATTITUDE,
    CORE,
    ODOMETRY_YAW,
    POSITION,
    VELOCITY,
)
from vslam_observer_ros.egomotion.sensors import kinematics
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross
from vslam_observer_ros.measurements import Odometry

_ANGULAR_ACCELERATION = 1.5  # rad/s², which interpolating between attitudes misses
_ATTITUDE_WALK = 4e-3  # rad/√s, of the reported attitude against the true one
_ATTITUDE_SIGMA = 0.015
_ACCELERATION = 0.3  # m/s²/√Hz, at rest
_ACCELERATION_GROWTH = 0.05  # the same, for each m/s of speed
# These serve where a message states no uncertainty.
_VELOCITY_SIGMA = 0.03  # m/s, at rest
_VELOCITY_SHARE = 0.01  # of the speed
_POSITION_SIGMA = 0.03  # metres
_UNKNOWN_SPEED = 30.0  # m/s
_ERROR_MEMORY = 0.2  # seconds for which a reported attitude or velocity errs the same way
_LINEAR_ACCELERATION = 5.0  # m/s², which interpolating between positions misses
_MAX_SHARE = 2.0  # of the period; samples are extrapolated by one more at most
_STALE = 0.5  # seconds


@dataclass
class _Between:
    """The samples on both sides of a time; past the last one, the last two."""

    before: Odometry
    after: Odometry
    share: float
    period: float

    @property
    def R(self) -> Array:
        return so3.interpolate(self.before.R_world_body, self.after.R_world_body, self.share)

    @property
    def slack(self) -> float:
        """Times an acceleration, this is the error of a straight line between the samples."""
        return 0.5 * abs(self.share * (1.0 - self.share)) * self.period**2


def _velocity_sigma(sample: Odometry, velocity: Array) -> float:
    return sample.velocity_sigma or _VELOCITY_SIGMA + _VELOCITY_SHARE * math.hypot(*velocity)


class OdometryHistory:
    """Recent samples by time in seconds."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, Odometry]] = deque(maxlen=1000)
        self.newest = self.newest_velocity = self.newest_position = -math.inf

    def add(self, time: float, sample: Odometry) -> None:
        """Appends a sample."""
        self._samples.append((time, sample))
        self.newest = time
        if sample.velocity is not None:
            self.newest_velocity = time
        if sample.position is not None:
            self.newest_position = time

    @property
    def oldest(self) -> float:
        """The time of the first sample held."""
        return self._samples[0][0] if self._samples else math.inf

    def is_current(self, time: float) -> bool:
        """Whether a sample has come lately."""
        return self.newest > time - _STALE

    def is_metric(self, time: float) -> bool:
        """Whether a velocity or a position has come lately."""
        return max(self.newest_velocity, self.newest_position) > time - _STALE

    def _between(self, time: float) -> _Between:
        samples = self._samples
        k = len(samples) - 1
        while k > 1 and samples[k - 1][0] >= time:
            k -= 1
        (t0, before), (t1, after) = samples[max(k - 1, 0)], samples[k]
        period = max(t1 - t0, 1e-6)
        return _Between(before, after, min(max((time - t0) / period, 0.0), _MAX_SHARE), period)

    @property
    def attitude(self) -> tuple[float, Array] | None:
        """The last one reported, and when."""
        return (self.newest, self._samples[-1][1].R_world_body) if self._samples else None

    def rotation(self, start: float, end: float) -> Array:
        """R_start_end."""
        return self._between(start).R.T @ self._between(end).R

    def pose(self, time: float) -> Array | None:
        """Returns the reported pose, if the odometry has a position now."""
        now = self._between(time)
        p0, p1 = now.before.position, now.after.position
        if p0 is None or p1 is None or now.share >= _MAX_SHARE:
            return None
        return se3.pose(now.R, p0 + now.share * (p1 - p0))

    def velocity(self, start: float, end: float) -> tuple[Array, float] | None:
        """Returns the mean velocity in the body over an interval, and its deviation."""
        now = self._between(0.5 * (start + end))
        before, after = now.before, now.after
        if before.velocity is not None and after.velocity is not None:
            velocity = before.velocity + now.share * (after.velocity - before.velocity)
        elif before.position is not None and after.position is not None:
            velocity = (after.position - before.position) @ now.R / now.period
        else:
            return None
        return velocity, _velocity_sigma(after, velocity)

    def start(self, time: float) -> Filter:
        """A filter at the odometry's attitude, which knows nothing yet of its velocity."""
        f = Filter(time, self._between(time).R, np.zeros(3))
        f.reset(ATTITUDE, _ATTITUDE_SIGMA)
        f.reset(VELOCITY, _UNKNOWN_SPEED)
        return f

    def predict(self, f: Filter, time: float) -> float:
        """Turns the filter as the odometry did, at a steady velocity.

        Returns the turn's variance.
        """
        dt = time - f.time
        if dt <= 1e-7:
            return 0.0
        then, now = self._between(f.time), self._between(time)
        turn = then.R.T @ now.R
        missed = _ANGULAR_ACCELERATION * max(then.slack, now.slack)
        variance = _ATTITUDE_WALK**2 * dt + missed**2 * min(1.0, 4.0 * dt / now.period)
        acceleration = kinematics.FREE_ACCELERATION
        if self.is_metric(time):
            acceleration = _ACCELERATION + _ACCELERATION_GROWTH * math.hypot(*f.x[VELOCITY])
        f.set_rate(so3.log(turn) / dt, kinematics.RATE_NOISE)
        kinematics.predict(f, time, turn, variance, acceleration)
        return variance

    def correct(self, f: Filter, interval: float) -> None:
        """Uses the attitude and the velocity, ``interval`` seconds after they were last used."""
        now = self._between(f.time)
        # Their errors last, so using them more often tells no more.
        dilution = max(1.0, max(_ERROR_MEMORY, now.period) / max(interval, 1e-3))
        R = so3.about_z(f.x[ODOMETRY_YAW]) @ now.R
        H = np.zeros((6, CORE))
        H[:3, ATTITUDE], H[2, ODOMETRY_YAW] = so3.I3, -1.0
        residual = so3.log(R @ f.R.T)
        variance = np.full(3, (_ATTITUDE_SIGMA + _ANGULAR_ACCELERATION * now.slack) ** 2)
        before, after = now.before, now.after
        if before.velocity is not None and after.velocity is not None and now.share < _MAX_SHARE:
            v0, v1 = before.R_world_body @ before.velocity, after.R_world_body @ after.velocity
            measured = so3.about_z(f.x[ODOMETRY_YAW]) @ (v0 + now.share * (v1 - v0))
            H[3:, VELOCITY], H[3:, ODOMETRY_YAW] = so3.I3, -cross(so3.I3[2], measured)
            residual = np.concatenate([residual, measured - f.x[VELOCITY]])
            variance = np.append(variance, [_velocity_sigma(after, measured) ** 2] * 3)
        f.update(H[: len(residual)], residual, dilution * variance, gate=None)

    def locate(self, f: Filter) -> bool:
        """Puts the filter in the odometry's own frame, if that has a position now."""
        if (pose := self.pose(f.time)) is None:
            return False
        now = self._between(f.time)
        H = np.zeros((3, CORE))
        H[:, POSITION] = so3.I3
        residual = pose[:3, 3] - f.x[POSITION]
        sigma = (now.after.position_sigma or _POSITION_SIGMA) + _LINEAR_ACCELERATION * now.slack
        if not f.update(H, residual, sigma**2):  # the first position, or the odometry jumped
            f.shift_world(residual, sigma)
        return True
