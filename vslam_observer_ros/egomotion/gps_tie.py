"""GPS for the filter: ties its world to the Earth whenever fixes appear, and keeps it there.

Until the aircraft has moved enough to show its heading, the filter keeps its own, and takes from
GPS only what does not depend on it. Then its world is turned once to agree.
"""

import math
from collections import Counter

import numpy as np

from vslam_observer_ros.egomotion.filter import (
    ATTITUDE,
    CORE,
    GPS_BIAS,
    GPS_DELAY,
    POSITION,
    VELOCITY,
    Filter,
)
from vslam_observer_ros.egomotion.gps_history import GpsHistory, newest
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross
from vslam_observer_ros.measurements import Fix, GpsVelocity, Tie

_MEMORY = 60.0  # seconds over which a receiver's position error wanders
_PATIENCE = 5.0  # seconds of refused measurements after which it is the filter that is wrong
_EARNED = 0.5  # but no more than this share of the time for which the filter has had GPS, plus 1 s
_LEAST_VELOCITY_SIGMA = 0.05  # m/s, whatever a receiver states: its errors last
_HEADING_SIGMA = 0.2  # radians; a heading known this well is within the filter's reach


class GpsTie:
    """Applies GPS to one filter."""

    def __init__(self, history: GpsHistory, drops: Counter[str]) -> None:
        self.tie = Tie.NONE
        self.fixes = 0
        self.lost = False  # the filter's velocity has disagreed with GPS for too long
        self._history, self._drops = history, drops
        self._fix_time = self._velocity_time = -math.inf
        self._first = math.inf
        self._refused_since: dict[str, float] = {}
        self._sigma = np.zeros(3)
        self._white = np.zeros(3)  # the variance of what changes from one fix to the next
        self._residual: Array | None = None
        self._chord: tuple[float, Array, Array] | None = None  # its start: time, GPS, filter

    def apply(self, f: Filter) -> None:
        """Uses the newest fix and velocity that the filter has reached."""
        if fix := newest(self._history.fixes, self._fix_time, f.time):
            self._use_fix(f, *fix)
            self._fix_time = fix[0]
        if velocity := newest(self._history.velocities, self._velocity_time, f.time):
            self._velocity_time = velocity[0]
            self._use_velocity(f, *velocity)

    def extra_variance(self) -> Array:
        """What the filter's covariance leaves out while its heading is its own: (δθ, δp)."""
        if self.tie is not Tie.GPS_POSITION:
            return np.zeros(6)
        return np.array([0.0, 0.0, 1.0, *self._sigma[:2] ** 2, 0.0])

    def _use_velocity(self, f: Filter, time: float, sample: GpsVelocity) -> None:
        age = f.time - time + f.x[GPS_DELAY]
        _, v, a = f.past(age)
        v = v + f.R @ cross(f.rate, self._history.lever)
        measured = sample.velocity
        assumed = self._history.settings.velocity_noise
        sigma = max(sample.sigma, _LEAST_VELOCITY_SIGMA) if sample.sigma else assumed
        H = np.zeros((3, CORE))
        H[:, VELOCITY], H[:, GPS_DELAY] = so3.I3, -a
        if self._history.settings.velocity_frame == "body":
            H[:, ATTITUDE] = so3.skew(v)
            turn = age * f.rate  # since the sample, and only roughly known
            variance = sigma**2 + (0.2 * np.linalg.norm(turn) * np.linalg.norm(v)) ** 2
            H[:, GPS_DELAY] = 0.0
            f.update(H, f.R @ so3.exp(-turn) @ measured - v, variance)
            return
        rows = 2 if measured[2] == 0.0 else 3
        if self._try_heading(f, measured, sigma**2, v, f.P[VELOCITY, VELOCITY]):
            return
        if self.tie is Tie.GPS:
            used = f.update(H[:rows], (measured - v)[:rows], sigma**2)
        else:
            used = self._use_speed(f, math.hypot(*measured[:2]), sigma, v)
        if self._out_of_patience("velocity", time, used):
            self.lost = True

    def _use_speed(self, f: Filter, speed: float, sigma: float, v: Array) -> bool:
        """Ground speed has no heading in it. A speed near zero holds both axes."""
        H = np.zeros((2, CORE))
        own = math.hypot(*v[:2])
        if min(speed, own) > 3.0 * sigma:
            H[0, VELOCITY][:2] = v[:2] / own
            return f.update(H[:1], np.array([speed - own]), sigma**2)
        H[:, VELOCITY] = so3.I3[:2]
        return f.update(H, -v[:2], sigma**2 + 2.0 * speed**2)

    def _try_heading(
        self, f: Filter, gps: Array, gps_variance: float, own: Array, covariance: Array
    ) -> bool:
        """Turns the world if one vector, known to both GPS and the filter, gives a clear angle."""
        a, b = complex(*gps[:2]), complex(*own[:2])
        if self.tie is not Tie.GPS_POSITION or min(abs(a), abs(b)) < 1e-6:
            return False
        sideways = np.array([-b.imag, b.real, 0.0]) / abs(b) ** 2
        variance = gps_variance / abs(a) ** 2 + sideways @ covariance @ sideways
        if variance > _HEADING_SIGMA**2:
            return False
        f.turn_world(float(np.angle(a / b)), 2.0 * math.sqrt(variance) + 0.05)
        f.shift_world(np.zeros(3), 2.0 * self._sigma * (1.0, 1.0, 0.0))
        self.tie, self._residual = Tie.GPS, None
        self.fixes += 1
        return True

    def _use_fix(self, f: Filter, time: float, fix: Fix) -> None:
        age = f.time - time + f.x[GPS_DELAY]
        p, v, _ = f.past(age)
        lever = f.R @ self._history.lever
        measured = self._history.position(fix, p + lever)
        self._sigma = self._history.sigma(fix)
        if self.tie is Tie.NONE:
            self.tie = Tie.GPS_POSITION
            f.forget(GPS_DELAY, 0.07)
            self._seat(f, measured - p - lever)
            return
        self._age_bias(f, time - self._fix_time)
        H = np.zeros((3, CORE))
        H[:, ATTITUDE], H[:, POSITION], H[:, VELOCITY] = -so3.skew(lever), so3.I3, -age * so3.I3
        H[:, GPS_BIAS], H[:, GPS_DELAY] = so3.I3, -v
        residual = measured - p - lever - f.x[GPS_BIAS]
        axes = np.array([self.tie is Tie.GPS] * 2 + [np.isfinite(fix.geodetic[2])])

        spread = np.einsum("ij,jk,ik->i", H, f.P[:CORE, :CORE], H) + self._white + self._sigma**2
        used = bool((residual**2 < 16.0 * spread)[axes].all())
        if used:
            if self._residual is not None and time - self._fix_time < 1.5:
                jitter = np.minimum(0.5 * (residual - self._residual) ** 2, 4.0 * self._sigma**2)
                self._white += 0.05 * (jitter - self._white)
            self._residual = residual
            variance = 2.0 * self._white + (0.1 * self._sigma) ** 2
            if axes.any():
                f.update(H[axes], residual[axes], variance[axes], sigmas=1e3)
            # Across the ground, we disagree with the receiver by no more than its stated error.
            bias = f.x[GPS_BIAS] * (1.0, 1.0, 0.0)
            excess = bias * (1.0 - 1.0 / max(math.hypot(*(bias / self._sigma)), 1.0))
            f.x[GPS_BIAS] -= excess
            f.shift_world(excess)
            self.fixes += 1
        if self._out_of_patience("fix", time, used):
            self._seat(f, measured - p - lever)
        elif self.tie is Tie.GPS_POSITION:
            self._follow_without_heading(f, time, measured, p + lever)

    def _seat(self, f: Filter, residual: Array) -> None:
        """Puts the filter at a fix, whatever it believed."""
        f.shift_world(residual)
        f.x[GPS_BIAS] = 0.0
        f.forget(GPS_BIAS, self._sigma)
        tied = np.array([self.tie is Tie.GPS] * 2 + [True])
        f.shift_world(np.zeros(3), 10.0 * self._sigma * tied)
        H = np.zeros((3, CORE))
        H[:, POSITION] = H[:, GPS_BIAS] = so3.I3
        self._white, self._residual, self._chord = 0.25 * self._sigma**2, None, None
        f.update(H[tied], np.zeros(tied.sum()), self._white[tied])
        self.fixes += 1

    def _age_bias(self, f: Filter, interval: float) -> None:
        keep = math.exp(-interval / _MEMORY)
        f.x[GPS_BIAS] *= keep
        f.P[GPS_BIAS] *= keep
        f.P[:, GPS_BIAS] *= keep
        f.P[GPS_BIAS, GPS_BIAS] += np.diag((1.0 - keep**2) * self._sigma**2)

    def _follow_without_heading(self, f: Filter, time: float, measured: Array, own: Array) -> None:
        """Looks for the heading in the way travelled, and stays near the fixes meanwhile."""
        if self._chord is None or time - self._chord[0] > 20.0:
            self._chord = time, measured, own
        then, gps_start, own_start = self._chord
        duration, gps_chord, own_chord = time - then, measured - gps_start, own - own_start
        variance = 2.0 * float(self._sigma[0]) ** 2
        miss = (measured - own) * [1.0, 1.0, 0.0]
        if self._try_heading(
            f, gps_chord, variance, own_chord, duration**2 * f.P[VELOCITY, VELOCITY]
        ):
            f.shift_world(miss)
            return
        if duration > 1.0 and time - self._velocity_time > 2.0:
            spread = 3.0 * (math.sqrt(variance) + math.hypot(*gps_chord[:2])) / min(duration, 3.0)
            self._use_speed(f, 0.0, spread, f.x[VELOCITY])
        # Gently within the receiver's own error, so that a parked aircraft stays still.
        shift = miss * (0.002 if miss @ miss < 4.0 * variance else 0.3)
        f.shift_world(shift)
        self._chord = then, gps_start, own_start + shift

    def _out_of_patience(self, kind: str, time: float, used: bool) -> bool:
        self._first = min(self._first, time)
        if not used:
            self._drops[f"gps: {kind} disagrees with the estimate"] += 1
            since = self._refused_since.setdefault(kind, time)
            if time - since < min(_PATIENCE, 1.0 + _EARNED * (since - self._first)):
                return False
        self._refused_since.pop(kind, None)
        return not used
