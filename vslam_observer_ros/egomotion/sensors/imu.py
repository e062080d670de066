"""The IMU's samples, and the filter's prediction from them."""

import math

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ACCEL_AXES,
    ACCEL_BIAS,
    ATTITUDE,
    BIASES,
    GYRO_AXES,
    GYRO_BIAS,
    INERTIAL,
    POSITION,
    TIME_OFFSET,
    VELOCITY,
    WARM_UP,
)
from vslam_observer_ros.egomotion.sensors.imu_noise import ImuNoise, measure_noise, saturated
from vslam_observer_ros.egomotion.sensors.kinematics import FREE_ACCELERATION, FREE_TURN
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, median
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.parameters.definition import ImuParameters

_CAPACITY = 8192  # samples; the older half goes when it is full
_MAX_STEP = 0.11  # seconds over which one step of the coning series is accurate
_NOISE_SPAN, _NOISE_PERIOD = 1.5, 0.5  # seconds of samples, and between measurements
_CALM_SPAN, _SHAKEN_SPAN = 0.04, 0.16  # seconds over which the rate is averaged
_SHAKEN = 0.03  # rad/s in one sample, from which the longer span is used
_CHANGE_SIGMAS = 10.0  # deviations, from which a change of the rate is no noise
_SURE_CHANGE = 0.05  # rad/s, from which it is none anyway
_UNEVEN, _SILENT = 2.5, 5.5  # periods between samples: to add noise for, and to count as a gap
_GAP_TURN = 0.04  # rad² that a straight line across a gap misses, for each s³
_GAP_KICK = 2.0  # (m/s)², likewise
_WIDEST_GAP = 1.0  # seconds; with the noise of a longer one, the updates would not be linear
_RAIL_SAMPLES = 24  # that are searched for saturation
_BREAK = 0.5  # seconds without samples, across which no start can be fitted
_BIAS_SIGMAS = np.repeat([0.01, 0.12], 3)  # rad/s and m/s², after the start has found the gyro's
_WARM_UP_SIGMAS = np.repeat([2e-5, 6e-4], 3)  # the same for each second: a board just switched on
_WARM_UP_TIME = 200.0  # seconds
_AXES_SIGMA = 0.007  # of an IMU that nobody has calibrated
_CLOCK_WALK = 3e-4  # s/√s
_GRAVITY = np.array([0.0, 0.0, -GRAVITY])
_AT_REST = np.array([0.0, 0.0, 0.0, 0.0, 0.0, GRAVITY])  # what the axes do to this is a bias

# The part of the transition that does not depend on the samples: I + Δt times these rates.
_UNCHANGED, _RATES = np.eye(WARM_UP.stop, INERTIAL), np.zeros((WARM_UP.stop, INERTIAL))
_RATES[POSITION, VELOCITY], _RATES[BIASES, WARM_UP] = so3.I3, np.eye(6)
_RATES[WARM_UP, WARM_UP] = -np.eye(6) / _WARM_UP_TIME


def open_imu_states(f: Filter) -> None:
    """Makes the IMU's errors as uncertain as a cheap one's are."""
    f.reset(BIASES, _BIAS_SIGMAS)
    f.reset(WARM_UP, _WARM_UP_SIGMAS)
    f.reset(GYRO_AXES, _AXES_SIGMA)
    f.reset(ACCEL_AXES, _AXES_SIGMA)


class ImuHistory:
    """Recent samples in body axes, and the noise that they show."""

    def __init__(self, settings: ImuParameters) -> None:
        walks = np.zeros(WARM_UP.stop)
        walks[BIASES] = np.repeat([settings.gyro_walk, settings.accel_walk], 3)
        walks[WARM_UP] = 0.5 * _WARM_UP_SIGMAS / math.sqrt(_WARM_UP_TIME)
        self._walks = np.diag(walks**2)
        self._times = np.zeros(_CAPACITY)
        self._values = np.zeros((_CAPACITY, 6))
        self._count = 0
        self._measured = -math.inf
        self._period = math.inf
        self._least_noise = np.repeat([settings.gyro_noise, settings.accel_noise], 3) ** 2
        self._noise = ImuNoise(self._least_noise, np.zeros(3), 0.0)
        self.newest = -math.inf
        self.newest_accel = -math.inf
        self.resumed = -math.inf  # when the last break ended
        self.gyro_saturated = self.accel_saturated = False
        self.attitude: tuple[float, Array] | None = None  # the last one reported, and when

    def add(
        self, time: float, gyro: Array, accel: Array | None, R_world_body: Array | None
    ) -> None:
        """Appends a sample. One without acceleration repeats the last."""
        if self._count == _CAPACITY:
            self._count //= 2
            self._times[: self._count] = self._times[self._count :]
            self._values[: self._count] = self._values[self._count :]
        if self._count and time - self.newest > _BREAK:
            self.resumed = time
        row = self._count
        self._times[row] = self.newest = time
        self._values[row, :3] = gyro
        self._values[row, 3:] = self._values[row - 1, 3:] if accel is None else accel
        self._count += 1
        if accel is not None:
            self.newest_accel = time
        if R_world_body is not None:
            self.attitude = time, R_world_body
        if time - self._measured > _NOISE_PERIOD and self._count > 8:
            self._measure_noise()

    def is_gap(self, seconds: float) -> bool:
        """Whether so long without a sample is a silence."""
        return seconds > _SILENT * self._period

    @property
    def oldest(self) -> float:
        """The time of the first sample held."""
        return self._times[0] if self._count else math.inf

    def _measure_noise(self) -> None:
        times = self._times[: self._count]
        first = min(int(times.searchsorted(self.newest - _NOISE_SPAN)), max(self._count - 100, 0))
        values, self._period = self._values[first : self._count], median(np.diff(times[first:]))
        self._noise = measure_noise(values, self._period)
        self._noise.density = np.maximum(self._noise.density, self._least_noise)
        self._measured = self.newest

    def inspect(self, start: float, end: float) -> float:
        """Notes which sensors saturate about an interval, and returns its longest silence."""
        times = self._times[: self._count]
        first, last = times.searchsorted((start, end))
        recent = self._values[max(min(first, last - _RAIL_SAMPLES), 0) : min(last + 1, self._count)]
        self.gyro_saturated, self.accel_saturated = saturated(recent)
        return float(np.diff(times[max(first - 1, 0) : last + 1]).max(initial=end - self.newest))

    def span(self, start: float, end: float) -> tuple[Array, Array, float]:
        """Times and samples from ``start`` to ``end`` inclusive, and the longest gap among them."""
        times = self._times[: self._count]
        first, last = times.searchsorted((start, end))
        t = np.concatenate([[start], times[first:last], [end]])
        values = np.concatenate(
            [[self._at(start, first)], self._values[first:last], [self._at(end, last)]]
        )
        around = times[max(first - 1, 0) : last + 1]
        gap = (around[1:] - around[:-1]).max(initial=2 * (end - self.newest))
        return t, values, float(gap)

    def _at(self, time: float, after: int) -> Array:
        if after in (0, self._count):
            return self._values[max(after - 1, 0)]
        t, values = self._times, self._values
        share = (time - t[after - 1]) / (t[after] - t[after - 1])
        return values[after - 1] + share * (values[after] - values[after - 1])

    def mean(self, start: float, end: float) -> Array:
        """The mean gyro and accelerometer sample."""
        return self.span(start, end)[1].mean(axis=0)

    def rotation(self, start: float, end: float) -> Array:
        """R_start_end from the gyro alone, in either direction of time."""
        if end < start:
            return self.rotation(end, start).T
        R = so3.I3
        for stop in steps(start, end):
            t, values, _ = self.span(start, stop)
            R, start = R @ _rotations(np.diff(t)[:, None], values[:, :3])[-1], stop
        return R

    def predict(self, f: Filter, time: float) -> float:
        """Integrates the filter up to ``time``; see "Prediction" in docs/filter.md.

        Returns the rotation's variance about each axis.
        """
        variance = 2.0 * self._noise.wobble.sum()
        for stop in steps(f.time, time):
            variance += self.step(f, stop)[1][ATTITUDE, ATTITUDE].trace()
        return float(variance) / 3

    def step(self, f: Filter, time: float) -> tuple[Array, Array]:
        """One short prediction. Returns its transition F and its noise Q."""
        (t, raw, gap), dt = self.span(f.time, time), time - f.time
        values, periods = _calibrated(f, raw), (t[1:] - t[:-1])[:, None]
        R = f.R @ _rotations(periods, values[:, :3])
        force = apply(R, values[:, 3:])
        kicks = 0.5 * periods * (force[1:] + force[:-1])
        dv, dp = kicks.sum(axis=0), (time - 0.5 * (t[1:] + t[:-1])) @ kicks
        # The axes' Jacobians take smoothed samples, or vibration would seem to reveal them.
        smooth = self._smoothed(time)
        R_mean = 0.5 * (R[0] + R[-1])
        F, Q = _transition(dt, R_mean, dv, dp, smooth), self._process_noise(dt, R_mean, gap)
        f.set_rate(_calibrated(f, smooth)[:3], self._rate_noise())
        f.keyframe_noise = self._noise.wobble
        f.P[TIME_OFFSET, TIME_OFFSET] += _CLOCK_WALK**2 * dt
        f.x[BIASES] += dt * f.x[WARM_UP]
        f.x[WARM_UP] *= 1.0 - dt / _WARM_UP_TIME
        v = f.x[VELOCITY]
        f.advance(time, R[-1], v * dt + 0.5 * _GRAVITY * dt**2 + dp, v + _GRAVITY * dt + dv, F, Q)
        return F, Q

    def extrapolate(self, f: Filter, time: float) -> tuple[Array, Array]:
        """The body's motion from the filter's time to one soon after, and its twist then.

        The mean sample will do, as nothing builds on the result.
        """
        (t, raw, _), dt = self.span(f.time, time), time - f.time
        mean = (t[1:] - t[:-1]).dot(raw[1:] + raw[:-1]) * (0.5 / dt)
        mean, newest = _calibrated(f, np.array([mean, self._smoothed(time)]))
        half_turn, before = so3.exp(0.5 * dt * mean[:3]), f.x[VELOCITY].dot(f.R)
        after = before + dt * (half_turn.dot(mean[3:]) + _GRAVITY.dot(f.R))
        R = half_turn.dot(half_turn)
        return se3.pose(R, 0.5 * dt * (before + after)), np.concatenate([newest[:3], after.dot(R)])

    @property
    def rate_span(self) -> float:
        """Seconds over which samples must be averaged to give the angular rate."""
        return _SHAKEN_SPAN if self._noise.jitter > _SHAKEN**2 else _CALM_SPAN

    def rate_around(self, f: Filter, time: float) -> Array:
        """The body's angular rate at a past time, without lag."""
        return _calibrated(f, self._smoothed(time + 0.5 * self.rate_span))[:3]

    def _smoothed(self, end: float) -> Array:
        """The mean of the samples in a Hann window that ends then."""
        span = max(self.rate_span, 2.0 * min(self._period, 1.0))
        centre, times = end - 0.5 * self.rate_span, self._times[: self._count]
        first, last = times.searchsorted((centre - 0.5 * span, centre + 0.5 * span))
        if first == last:
            return self._at(centre, first)
        weights = np.cos((times[first:last] - centre) * (np.pi / span)) ** 2 + 1e-9
        return weights @ self._values[first:last] / weights.sum()

    def _rate_noise(self) -> float:
        """A change of the smoothed rate that noise alone will not make."""
        sigma = math.sqrt(self._noise.density[:3].sum() / 3 / self.rate_span)
        return min(_CHANGE_SIGMAS * sigma, _SURE_CHANGE)

    def _process_noise(self, dt: float, R: Array, gap: float) -> Array:
        gyro, accel = ((R * density) @ R.T for density in self._noise.density.reshape(2, 3))
        if gap > _UNEVEN * self._period:
            missed = min(gap, _WIDEST_GAP) ** 3 * so3.I3
            gyro, accel = gyro + _GAP_TURN * missed, accel + _GAP_KICK * missed
        if self.accel_saturated:
            accel = accel + FREE_ACCELERATION**2 * so3.I3
        if self.gyro_saturated:
            gyro = gyro + FREE_TURN**2 * so3.I3
        Q = self._walks * dt
        Q[ATTITUDE, ATTITUDE], Q[VELOCITY, VELOCITY] = gyro * dt, accel * dt
        Q[POSITION, POSITION] = accel * (dt**3 / 3)
        Q[POSITION, VELOCITY] = Q[VELOCITY, POSITION] = accel * (dt**2 / 2)
        return Q


def _calibrated(f: Filter, samples: Array) -> Array:
    """(..., 6) samples without the errors that the filter has found."""
    errors = np.zeros((6, 6))
    errors[:3, :3], errors[3:, 3:] = f.x[GYRO_AXES].reshape(3, 3), f.x[ACCEL_AXES].reshape(3, 3)
    return samples - f.x[BIASES] - (samples - _AT_REST) @ errors.T


def _transition(dt: float, R: Array, dv: Array, dp: Array, sample: Array) -> Array:
    """The rows of F that are not the identity's."""
    turn = -so3.skew(dv)
    F = _UNCHANGED + dt * _RATES
    F[ATTITUDE, GYRO_BIAS] = F[VELOCITY, ACCEL_BIAS] = -dt * R
    F[VELOCITY, ATTITUDE] = turn
    F[VELOCITY, GYRO_BIAS] = -0.5 * dt * turn @ R
    F[POSITION, ATTITUDE] = -so3.skew(dp)
    F[POSITION, ACCEL_BIAS] = -0.5 * dt**2 * R
    # An error of the axes acts as a bias in proportion to the sample.
    rate, force = (sample - _AT_REST).reshape(2, 3)
    F[:9, GYRO_AXES] = (F[:9, GYRO_BIAS, None] * rate).reshape(9, 9)
    F[:9, ACCEL_AXES] = (F[:9, ACCEL_BIAS, None] * force).reshape(9, 9)
    return F


def steps(start: float, end: float) -> list[float]:
    """The ends of the fewest equal steps that are short enough for :meth:`ImuHistory.step`."""
    count = math.ceil((end - start - 1e-7) / _MAX_STEP)
    return [start + (end - start) * (k + 1) / count for k in range(count)]


def _rotations(periods: Array, rates: Array) -> Array:
    """The rotation since the first sample at every sample: summed angles plus the coning term."""
    turns = 0.5 * periods * (rates[1:] + rates[:-1])
    angles = np.zeros(rates.shape)
    angles[1:] = (turns + 0.5 * cross(turns.cumsum(axis=0), turns)).cumsum(axis=0)
    return so3.exp(angles)
