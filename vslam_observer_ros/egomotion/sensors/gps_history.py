"""Recent GPS measurements, and the origin of the world."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity, Guidance
from vslam_observer_ros.parameters.definition import GpsParameters

_MAX_AGE = 2.5  # seconds by which a measurement may trail the frame; some logs have one every 2 s
# GPS is used this late even if it came sooner, so that a live run and a replay use it alike.
_LAG = 0.15
_MIN_PERIOD, _HELD_PERIOD = 0.09, 1.0  # seconds between fixes that are used: new, and repeated
_FIX_TIMEOUT = 1.3  # seconds after a fix for which a velocity is still GPS's own
_LEAST_SIGMA = 0.02  # metres; with RTK, the stamps and the lever are no better
_PLACING_CHORD, _SPEED_CHORD = 0.3, 0.5  # seconds between two fixes, at least, to give each
_OVERDUE = 1.2  # times the span between two fixes, beyond which they are not extrapolated
_T = TypeVar("_T")


class Rate(NamedTuple):
    """Metres a second, and their deviation."""

    value: float
    sigma: float

    @property
    def floor(self) -> float:
        """Two deviations: a slower movement does not show above the noise."""
        return 2.0 * self.sigma


def newest(items: deque[tuple[float, _T]], used: float, now: float) -> tuple[float, _T] | None:
    """The last item that is due at ``now``, if it is later than ``used`` and still fresh."""
    for item in reversed(items):
        if item[0] <= now - _LAG:
            return item if item[0] > max(used, now - _MAX_AGE) else None
    return None


class GpsHistory:
    """Fixes and velocities by time in seconds. It outlives a filter, and so does the origin."""

    def __init__(self, settings: GpsParameters) -> None:
        self.settings = settings
        self.origin = np.array(settings.origin) if settings.origin else None
        self.fixes: deque[tuple[float, Fix]] = deque(maxlen=60)
        self.velocities: deque[tuple[float, GpsVelocity]] = deque(maxlen=60)
        self.lever = np.zeros(3)  # the antenna from the IMU
        self.guidance: Guidance | None = None

    @property
    def left_out(self) -> bool:
        """Whether the navigator refuses the receiver."""
        return self.guidance is not None and self.guidance.gps is Gps.REFUSED

    @property
    def repeats(self) -> bool:
        """Whether the last two fixes are of the very same place: parked, or frozen."""
        last = [self.fixes[-k][1].geodetic[:2] for k in (1, 2) if len(self.fixes) >= k]
        return len(last) == 2 and bool((last[0] == last[1]).all())

    def is_accepted(self, stamp: int) -> bool:
        """Whether the navigator, if there is one, has sided with a fix of this stamp or later."""
        word = self.guidance
        return word is None or (word.gps is Gps.USED and word.fix_stamp >= stamp)

    def place_origin(self, fix: Fix, here: Array) -> None:
        """Unless there is an origin, chooses the one that puts this fix at ``here``."""
        if self.origin is None:
            self.origin = geodesy.from_level(-here, np.nan_to_num(fix.geodetic))

    def add_fix(self, time: float, fix: Fix) -> None:
        """Keeps a fix, unless it is one that the driver holds and repeats between real ones."""
        if self.fixes:
            then, last = self.fixes[-1]
            repeated = (last.geodetic[:2] == fix.geodetic[:2]).all()
            if time - then < (_HELD_PERIOD if repeated else _MIN_PERIOD):
                return
        self.fixes.append((time, fix))

    def add_velocity(self, time: float, velocity: GpsVelocity) -> None:
        """Keeps a velocity. Once the fixes stop, it is an autopilot's guess or MAVROS's zeros."""
        if self.fixes and time - self.fixes[-1][0] > _FIX_TIMEOUT:
            return
        if not self.fixes and not velocity.velocity.any():
            return
        if not self.velocities or time - self.velocities[-1][0] >= _MIN_PERIOD:
            if self.fixes and self.origin is not None and self.settings.velocity_frame != "body":
                turn = float(geodesy.convergence(self.fixes[-1][1].geodetic, self.origin))
                velocity = replace(velocity, velocity=so3.about_z(turn) @ velocity.velocity)
            self.velocities.append((time, velocity))

    def is_current(self, time: float, now: float) -> bool:
        """Whether a fix of ``time`` is as recent as this receiver's rate lets one be."""
        count = min(len(self.fixes) - 1, 5)
        periods = [self.fixes[-k - 1][0] - self.fixes[-k - 2][0] for k in range(count)]
        period = min(sorted(periods)[count // 2], _MAX_AGE) if periods else 1.0
        return now - time < _FIX_TIMEOUT + period

    def position_at(self, time: float) -> tuple[Array, float] | None:
        """The position by the fixes that are due at ``time``, and its stated deviation."""
        last = newest(self.fixes, -math.inf, time)
        earlier = last and newest(self.fixes, -math.inf, last[0] - _PLACING_CHORD)
        if self.left_out or not (last and earlier):
            return None
        if time - last[0] > 2.0 * _LAG + _OVERDUE * (last[0] - earlier[0]):
            return None
        a, b = (self.position(fix, np.zeros(3)) for _, fix in (earlier, last))
        return b + (b - a) * (time - last[0]) / (last[0] - earlier[0]), self.sigma(last[1])[0]

    def sigma(self, fix: Fix) -> Array:
        """A fix's deviations, stated or assumed."""
        if fix.sigma is None:
            return self.settings.position_noise * np.array([1.0, 1.0, 2.0])
        return np.maximum(fix.sigma, _LEAST_SIGMA)

    def position(self, fix: Fix, here: Array) -> Array:
        """A fix in the world; without an altitude it is level with ``here``.

        If GPS came after the start, the first one places the origin so that ``here`` stays put.
        """
        self.place_origin(fix, here)
        assert self.origin is not None
        position = geodesy.to_level(fix.geodetic, self.origin)
        return np.where(np.isnan(position), here, position)

    def speed(self, start: float, end: float) -> Rate | None:
        """The mean ground speed over an interval, if GPS covers it."""
        if speeds := [math.hypot(*v[:2]) for v in self._velocities(start, end)]:
            return self._mean(speeds)
        if (chord := self._chord(start, end)) is None:
            return None
        return Rate(math.hypot(*chord[0][:2]), float(chord[1][0]))

    def climb(self, start: float, end: float) -> Rate | None:
        """The same for the rate of climb."""
        if self.settings.velocity_frame != "body" and (
            climbs := [float(v[2]) for v in self._velocities(start, end) if v[2]]
        ):
            return self._mean(climbs)
        if (chord := self._chord(start, end)) is None or not np.isfinite(chord[0][2]):
            return None
        return Rate(float(chord[0][2]), float(chord[1][2]))

    def _velocities(self, start: float, end: float) -> list[Array]:
        span = () if self.left_out else self.velocities
        return [m.velocity for t, m in span if start - _PLACING_CHORD <= t <= end - _LAG]

    def _mean(self, values: list[float]) -> Rate:
        spread = (max(values) - min(values)) / 4  # about a deviation
        return Rate(float(np.mean(values)), self.settings.velocity_noise + spread)

    def _chord(self, start: float, end: float) -> tuple[Array, Array] | None:
        """The velocity from the first fix of an interval to the last, and its deviations."""
        fixes = [(t, fix) for t, fix in self.fixes if start - _SPEED_CHORD <= t <= end - _LAG]
        if self.left_out or len(fixes) < 2 or fixes[-1][0] - fixes[0][0] < _SPEED_CHORD:
            return None
        (t0, a), (t1, b) = fixes[0], fixes[-1]
        chord = geodesy.to_enu(np.nan_to_num(b.geodetic), np.nan_to_num(a.geodetic))
        chord[2] = b.geodetic[2] - a.geodetic[2]  # NaN without an altitude
        return chord / (t1 - t0), 0.5 * self.sigma(b) / (t1 - t0)
