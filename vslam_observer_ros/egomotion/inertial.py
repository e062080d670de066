"""The IMU's samples, and the filter's prediction from them."""

import math

import numpy as np

from vslam_observer_ros.egomotion.filter import (
    ACCEL_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    POSITION,
    TIME_OFFSET,
    VELOCITY,
    Filter,
)
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, median
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.parameters.definition import ImuParameters

_CAPACITY = 8192  # samples; the older half goes when it is full
_MAX_STEP = 0.11  # seconds over which one step of the coning series is accurate
_NOISE_SPAN, _SMOOTHING = 1.5, 0.025  # seconds
_RATE_SPAN = 0.04  # seconds over which the rate is averaged, or vibration would mislead the clock
_CLOCK_WALK = 3e-4  # s/√s
_GRAVITY = np.array([0.0, 0.0, -GRAVITY])


class ImuHistory:
    """Recent samples in body axes, and the noise that they show."""

    def __init__(self, settings: ImuParameters) -> None:
        self._walks = np.diag(np.repeat([0, 0, 0, settings.gyro_walk, settings.accel_walk], 3) ** 2)
        self._times = np.zeros(_CAPACITY)
        self._values = np.zeros((_CAPACITY, 6))
        self._count = 0
        self._measured = -math.inf
        self._period = math.inf
        self._least_noise = np.repeat([settings.gyro_noise, settings.accel_noise], 3) ** 2
        self._noise, self._rate_variance = self._least_noise, 0.0
        self.newest = -math.inf
        self.newest_accel = -math.inf
        self.attitude: tuple[float, Array] | None = None  # the last one reported, and when

    def add(
        self, time: float, gyro: Array, accel: Array | None, R_world_body: Array | None
    ) -> None:
        """Appends a sample. One without acceleration repeats the last."""
        if self._count == _CAPACITY:
            self._count //= 2
            self._times[: self._count] = self._times[self._count :]
            self._values[: self._count] = self._values[self._count :]
        row = self._count
        self._times[row] = self.newest = time
        self._values[row, :3] = gyro
        self._values[row, 3:] = self._values[row - 1, 3:] if accel is None else accel
        self._count += 1
        if accel is not None:
            self.newest_accel = time
        if R_world_body is not None:
            self.attitude = time, R_world_body
        if time - self._measured > 0.25 and self._count > 8:
            self._measure_noise()

    def is_gap(self, time: float) -> bool:
        """Whether a sample at ``time`` would come after a silence."""
        return time - self.newest > 5.5 * self._period

    @property
    def oldest(self) -> float:
        """The time of the first sample held."""
        return self._times[0] if self._count else math.inf

    def _measure_noise(self) -> None:
        """High differences hold the noise, and motion too quick for the rate.

        Vibration integrates to nothing, so the samples are first smoothed to a few tens of hertz.
        """
        times = self._times[: self._count]
        first = min(int(times.searchsorted(self.newest - _NOISE_SPAN)), max(self._count - 100, 0))
        values, self._period = self._values[first : self._count], median(np.diff(times[first:]))
        width = max(1, min(round(_SMOOTHING / self._period), len(values) // 10))
        comb = np.zeros(4 * width + 1)
        comb[::width] = 1, -4, 6, -4, 1
        kernel = np.convolve(comb, np.convolve(np.ones(width), np.ones(width)))
        filtered = np.array([np.convolve(column, kernel, "valid") for column in values.T])
        density = (filtered**2).mean(axis=1) / (kernel @ kernel) * self._period
        self._noise = np.maximum(density, self._least_noise)
        jitter = (np.diff(values[:, :3], 4, axis=0) ** 2).mean() / 70
        self._rate_variance = jitter * min(self._period / _RATE_SPAN, 1.0)
        self._measured = self.newest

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
        for stop in _steps(start, end):
            t, values, _ = self.span(start, stop)
            R, start = R @ _rotations(np.diff(t)[:, None], values[:, :3])[-1], stop
        return R

    def predict(self, f: Filter, time: float) -> tuple[Array, float]:
        """Integrates the filter up to ``time``.

        Returns the transition and the rotation's variance.
        """
        transition, variance = np.eye(15), 0.0
        for stop in _steps(f.time, time):
            F, Q = self._step(f, stop)
            transition, variance = F @ transition, variance + Q[ATTITUDE, ATTITUDE].trace() / 3
        return transition, variance

    def _step(self, f: Filter, time: float) -> tuple[Array, Array]:
        t, values, gap = self.span(f.time, time)
        values = values - f.x[GYRO_BIAS.start : ACCEL_BIAS.stop]
        steps, dt = (t[1:] - t[:-1])[:, None], time - f.time
        R = f.R @ _rotations(steps, values[:, :3])
        force = apply(R, values[:, 3:])
        kicks = 0.5 * steps * (force[1:] + force[:-1])
        dv = kicks.sum(axis=0)
        dp = (time - 0.5 * (t[1:] + t[:-1])) @ kicks

        R_mean, turn = 0.5 * (R[0] + R[-1]), -so3.skew(dv)
        F = np.eye(15)
        F[ATTITUDE, GYRO_BIAS] = F[VELOCITY, ACCEL_BIAS] = -dt * R_mean
        F[VELOCITY, ATTITUDE] = turn
        F[VELOCITY, GYRO_BIAS] = -0.5 * dt * turn @ R_mean
        F[POSITION, ATTITUDE] = -so3.skew(dp)
        F[POSITION, VELOCITY] = dt * so3.I3
        F[POSITION, ACCEL_BIAS] = -0.5 * dt**2 * R_mean

        gyro, accel = (R_mean * self._noise[:3]) @ R_mean.T, (R_mean * self._noise[3:]) @ R_mean.T
        if gap > 2.5 * self._period:  # a straight line across a gap misses what an aircraft does
            gyro, accel = gyro + 0.04 * gap**3 * so3.I3, accel + 2.0 * gap**3 * so3.I3
        Q = self._walks * dt
        Q[ATTITUDE, ATTITUDE], Q[VELOCITY, VELOCITY] = gyro * dt, accel * dt
        Q[POSITION, POSITION] = accel * (dt**3 / 3)
        Q[POSITION, VELOCITY] = Q[VELOCITY, POSITION] = accel * (dt**2 / 2)

        v = f.x[VELOCITY]
        recent = values[t.searchsorted(time - _RATE_SPAN) :, :3]
        f.set_rate(
            recent.sum(axis=0) / len(recent), min(10.0 * math.sqrt(self._rate_variance), 0.05)
        )
        f.P[TIME_OFFSET, TIME_OFFSET] += _CLOCK_WALK**2 * dt
        f.advance(time, R[-1], v * dt + 0.5 * _GRAVITY * dt**2 + dp, v + _GRAVITY * dt + dv, F, Q)
        return F, Q


def _steps(start: float, end: float) -> list[float]:
    count = math.ceil((end - start - 1e-7) / _MAX_STEP)
    return [start + (end - start) * (k + 1) / count for k in range(count)]


def _rotations(steps: Array, rates: Array) -> Array:
    """The rotation since the first sample at every sample: summed angles plus the coning term."""
    turns = 0.5 * steps * (rates[1:] + rates[:-1])
    angles = np.zeros_like(rates)
    angles[1:] = (turns + 0.5 * cross(turns.cumsum(axis=0), turns)).cumsum(axis=0)
    return so3.exp(angles)
