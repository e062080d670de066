"""GPS for the filter: ties its world to the Earth whenever fixes appear, and keeps it there.

Until the aircraft has moved enough to show its heading, the filter keeps its own, and takes from
GPS only what does not depend on it. Then its world is turned once to agree. "GPS" in
docs/filter.md has the models.
"""

import math
from collections import Counter

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ATTITUDE,
    CORE,
    GPS_BIAS,
    GPS_DELAY,
    POSITION,
    VELOCITY,
)
from vslam_observer_ros.egomotion.sensors.gps_history import GpsHistory, newest
from vslam_observer_ros.egomotion.sensors.gps_integrity import Innovation, Integrity
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity, Reference

_MEMORY = 60.0  # seconds over which a receiver's position error wanders
_DELAY_SIGMA = 0.07  # seconds by which a receiver's stamps may be late
_GATE = 4.0  # deviations, beyond which the filter is put at a fix and not drawn toward it
_WHITE_SHARES = 0.1, 0.5  # of the stated error that changes from fix to fix: least, and at first
_WHITE_FIXES = 20  # over which that is measured
_UNPLACED = 10.0  # stated deviations: a position that the next fix decides alone
_LEAST_VELOCITY_SIGMA = 0.05  # m/s, whatever a receiver states: its errors last
_TURN_ERROR = 0.2  # share of the body's turn since a sample that is not known
_VELOCITY_WAITS = 1.5, 4.5  # seconds of refused velocities until a new start: young, and confirmed
_RUNAWAY = 5.0  # seconds, within which a sound filter is never beyond the gate twice
_HEADING_SIGMA = 0.2  # radians; a heading known this well is within the filter's reach
_CHORD_TIME = 20.0  # seconds of travel that are searched for the heading
_PULLS = 0.002, 0.3  # shares of the gap closed by each fix without a heading: near it, and far
_NEAR_GAP, _FAR_GAP = 2.0, 10.0  # deviations: beyond which it is far, and is closed at once
_CLEAR = 3.0  # deviations by which a speed must differ from zero
_NEXT_FIX = 1.5  # seconds within which two fixes differ by their white noise alone
_LEAST_OUTAGE = 10.0  # seconds over which a gap is taken to have grown
_MOST_WIDENING = 1.0, 0.1  # m/s, and radians of heading
_CHORD_SPANS = 1.0, 3.0  # seconds over which fixes bound the speed: least, and most
_NO_VELOCITY = 2.0  # seconds without one, after which they do
_LEVEL = np.array([1.0, 1.0, 0.0])


def predicted_fix(f: Filter, age: float, lever: Array) -> tuple[Array, Array]:
    """What a receiver at ``lever`` reported ``age`` seconds ago by its stamp, and the Jacobian."""
    age += f.x[GPS_DELAY]
    (p, v, _), arm = f.past(age), f.R @ lever
    H = np.zeros((3, CORE))
    H[:, ATTITUDE], H[:, POSITION], H[:, VELOCITY] = -so3.skew(arm), so3.I3, -age * so3.I3
    H[:, GPS_BIAS], H[:, GPS_DELAY] = so3.I3, -v
    return p + arm + f.x[GPS_BIAS], H


def predicted_velocity(f: Filter, age: float, lever: Array) -> tuple[Array, Array]:
    """The same for its velocity."""
    (_, v, a), swing = f.past(age + f.x[GPS_DELAY]), f.R @ cross(f.rate, lever)
    H = np.zeros((3, CORE))
    H[:, ATTITUDE], H[:, VELOCITY], H[:, GPS_DELAY] = -so3.skew(swing), so3.I3, -a
    return v + swing, H


class GpsFusion:
    """Applies GPS to one filter."""

    def __init__(self, history: GpsHistory, drops: Counter[str]) -> None:
        self.reference = Reference.NONE
        self.fixes = 0
        self.placements = 0  # times that the filter was put at a fix, whatever it believed
        self.lost = False  # it is the filter's velocity that is wrong
        self.integrity = Integrity(history.settings.refuse)
        self.delay_sigma = _DELAY_SIGMA
        self._history, self._drops = history, drops
        self._time = self._fix_time = self._used = self._velocity_time = -math.inf
        self._overtaken = -math.inf  # when a fix was last beyond the gate, and won
        self._velocity_refused = math.inf  # since when
        self._sigma, self._velocity = np.zeros((2, 3))  # as the receiver states it; our own
        self._finds_delay = False
        self._white = np.zeros(3)  # the variance of what changes from one fix to the next
        self._residual: Array | None = None
        self._measured = 0.0, np.zeros(3)  # the last fix that was used: its time, and its place
        self._chord: tuple[float, Array, Array] | None = None  # its start: time, GPS, filter
        self._repeated = np.zeros(2), np.zeros(3)  # the last place reported, and ours at the time

    @property
    def standing(self) -> Gps:
        """Whether fixes are coming, and what is done with them."""
        if not self._history.is_current(self._fix_time, self._time):
            return Gps.ABSENT
        return Gps.REFUSED if self.integrity.refusing else Gps.USED

    @property
    def concerns(self) -> Concern:
        """What is amiss with the tie to the Earth."""
        concerns = Concern.NO_HEADING if self.reference is Reference.GPS_POSITION else NO_CONCERN
        if self.standing is Gps.ABSENT:
            return concerns
        return concerns | self.integrity.concerns(self._time)

    def apply(self, f: Filter, witness: bool) -> None:
        """Uses the newest fix and velocity that the filter has reached."""
        self.integrity.witness = witness
        if self.reference:
            self.integrity.travel(f.time, f.speed * (f.time - self._time))
        self._time, self._velocity = f.time, f.x[VELOCITY].copy()
        if self.integrity.confirmed and not self._finds_delay:
            self._open_delay(f)
        if fix := newest(self._history.fixes, self._fix_time, f.time):
            self._use_fix(f, *fix)
            self._fix_time = fix[0]
        if velocity := newest(self._history.velocities, self._velocity_time, f.time):
            self._velocity_time = velocity[0]
            self._use_velocity(f, *velocity)

    def _open_delay(self, f: Filter) -> None:
        """Not before: the errors of a young filter look like accelerations that would tell it."""
        N = f.translation(f.x[VELOCITY] * (_LEVEL * (self.reference is Reference.GPS) + so3.I3[2]))
        N[GPS_DELAY], self._finds_delay = 1.0, True
        f.P += self.delay_sigma**2 * np.outer(N, N)

    def follow(self, f: Filter) -> None:
        """Puts a filter that has no scale yet at the newest fix."""
        self.reference = min(self.reference, Reference.GPS_POSITION)
        self._time = f.time
        if item := newest(self._history.fixes, self._fix_time, f.time):
            self._fix_time, self._sigma = item[0], self._history.sigma(item[1])
            self.reference = Reference.GPS_POSITION
            self._place(f, self._history.position(item[1], f.x[POSITION]) - f.x[POSITION])

    def adopt(self, f: Filter) -> None:
        """Takes over a new filter whose world already points north."""
        self.reference, self._fix_time = Reference.GPS, -math.inf
        f.reset(GPS_DELAY, self.delay_sigma)
        self._finds_delay = True
        f.shift_world(np.zeros(3), _UNPLACED * self._sigma)
        f.reset(GPS_BIAS, self._sigma)

    def extra_variance(self) -> Array:
        """What the filter's covariance leaves out until it has a heading and a delay: (δθ, δp)."""
        variance = np.zeros(6)
        if self.reference and not self._finds_delay:
            variance[3:] = (self.delay_sigma * self._velocity) ** 2
        if self.reference is Reference.GPS_POSITION:
            variance[2:5] += 1.0, *self._sigma[:2] ** 2
        return variance

    def _use_fix(self, f: Filter, time: float, fix: Fix) -> None:
        predicted, H = predicted_fix(f, f.time - time, self._history.lever)
        measured = self._history.position(fix, predicted)
        residual, self._sigma = measured - predicted, self._history.sigma(fix)
        if self.reference is Reference.NONE:
            self.reference = Reference.GPS_POSITION
            self._place(f, residual)
            self._measured = time, measured
            return
        self._age_bias(f, time - self._fix_time)
        innovation = Innovation(time, residual, H, self._sigma, self._is_frozen(f, fix, predicted))
        if self.reference is Reference.GPS_POSITION and self._chord:
            innovation.slack = 2.0 * math.hypot(*(predicted - self._chord[2])[:2])
        if not self.integrity.admits(f, innovation):
            self._drops["gps: fix disagrees with the estimate"] += 1
            self.fixes += innovation.gap is not residual  # what it did has been undone
            return
        self._measured = time, measured
        axes = np.array([self.reference is Reference.GPS] * 2 + [np.isfinite(fix.geodetic[2])])
        spread = np.einsum("ij,jk,ik->i", H, f.P[:CORE, :CORE], H) + self._white + self._sigma**2
        if not (residual**2 < _GATE**2 * spread)[axes].all():
            # A blind filter that runs from GPS twice in a row will not find its velocity again.
            self.lost |= time - self._overtaken < _RUNAWAY and not self.integrity.witness
            self._overtaken = time
            self._widen(f, residual, time - self._used)
            self._place(f, residual + f.x[GPS_BIAS])
        else:
            self._update(f, H, residual, axes, time - self._used)
            if self.reference is Reference.GPS_POSITION:
                self._follow_without_heading(f, time, measured, predicted)
        self._used = time

    def _is_frozen(self, f: Filter, fix: Fix, here: Array) -> bool:
        if (fix.geodetic[:2] != self._repeated[0]).any():
            self._repeated = fix.geodetic[:2], here
        moving = math.hypot(*f.x[VELOCITY][:2]) > _CLEAR * f.sigma(VELOCITY)
        away = math.hypot(*(here - self._repeated[1])[:2]) > _GATE * max(self._sigma[0], 1.0)
        return away and (moving or (self.integrity.confirmed and self.integrity.witness))

    def _update(self, f: Filter, H: Array, residual: Array, axes: Array, interval: float) -> None:
        if self._residual is not None and interval < _NEXT_FIX:
            jitter = np.minimum(0.5 * (residual - self._residual) ** 2, 4.0 * self._sigma**2)
            self._white += (jitter - self._white) / _WHITE_FIXES
        self._residual = residual
        variance = 2.0 * self._white + (_WHITE_SHARES[0] * self._sigma) ** 2
        if axes.any():
            f.update(H[axes], residual[axes], variance[axes], gate=None, from_gps=True)
        # Across the ground, we disagree with the receiver by no more than its stated error.
        bias = f.x[GPS_BIAS] * _LEVEL
        excess = bias * (1.0 - 1.0 / max(math.hypot(*(bias / self._sigma)), 1.0))
        f.x[GPS_BIAS] -= excess
        f.gps_influence[GPS_BIAS] -= excess[:, None]
        self._shift(f, excess)
        self.fixes += 1

    def _shift(self, f: Filter, shift: Array) -> None:
        if shift.any():
            f.shift_world(shift)
            f.gps_influence += f.translation(shift)[:, None]

    def _widen(self, f: Filter, gap: Array, interval: float) -> None:
        """A filter that drifted further than it knew has a velocity that is no better."""
        rate = min(math.hypot(*gap) / max(interval, _LEAST_OUTAGE), _MOST_WIDENING[0])
        f.P[VELOCITY, VELOCITY] += rate**2 * so3.I3
        f.turn_world(0.0, min(rate / (f.speed + 1.0), _MOST_WIDENING[1]))

    def _place(self, f: Filter, gap: Array) -> None:
        """Puts the filter at a fix, whatever it believed."""
        tied = np.array([self.reference is Reference.GPS] * 2 + [True])
        f.shift_world(gap, _UNPLACED * self._sigma * tied)
        f.x[GPS_BIAS] = 0.0
        f.reset(GPS_BIAS, self._sigma)
        H = np.zeros((3, CORE))
        H[:, POSITION] = H[:, GPS_BIAS] = so3.I3
        self._white, self._residual, self._chord = (_WHITE_SHARES[1] * self._sigma) ** 2, None, None
        f.update(H[tied], np.zeros(tied.sum()), self._white[tied])
        self.integrity.forget_checkpoints(f.time)
        self.fixes += 1
        self.placements += 1

    def _age_bias(self, f: Filter, interval: float) -> None:
        keep = math.exp(-interval / _MEMORY) if math.isfinite(interval) else 1.0
        f.x[GPS_BIAS] *= keep
        f.P[GPS_BIAS] *= keep
        f.P[:, GPS_BIAS] *= keep
        f.P[GPS_BIAS, GPS_BIAS] += np.diag((1.0 - keep**2) * self._sigma**2)

    def _use_velocity(self, f: Filter, time: float, sample: GpsVelocity) -> None:
        v, H = predicted_velocity(f, f.time - time, self._history.lever)
        measured, settings = sample.velocity, self._history.settings
        sigma = (
            max(sample.sigma, _LEAST_VELOCITY_SIGMA) if sample.sigma else settings.velocity_noise
        )
        in_body = settings.velocity_frame == "body"
        if in_body:
            turn = (f.time - time + f.x[GPS_DELAY]) * f.rate
            measured = f.R @ so3.exp(-turn) @ measured
            sigma = math.hypot(sigma, _TURN_ERROR * np.linalg.norm(turn) * np.linalg.norm(v))
            H[:, ATTITUDE], H[:, GPS_DELAY] = so3.skew(v), 0.0
        elif not self._finds_delay:
            sigma = math.hypot(sigma, self.delay_sigma * math.hypot(*H[:, GPS_DELAY]))
        if oriented := in_body or self.reference is Reference.GPS:
            self.integrity.watch_velocity(f, time, measured - v)
        if self.integrity.refusing:
            return
        if oriented:
            rows = 2 if measured[2] == 0.0 else 3
            used = f.update(H[:rows], (measured - v)[:rows], sigma**2, from_gps=True)
        else:
            used = self._try_heading(f, measured, sigma**2, v, f.P[VELOCITY, VELOCITY])
            used = used or self._use_speed(f, math.hypot(*measured[:2]), sigma, v)
        self._velocity_refused = math.inf if used else min(self._velocity_refused, time)
        if not used:
            self._drops["gps: velocity disagrees with the estimate"] += 1
            trusted = self.integrity.confirmed and self.integrity.witness and settings.refuse
            wait = _VELOCITY_WAITS[int(self.integrity.confirmed)]
            self.lost = not trusted and time - self._velocity_refused > wait

    def _use_speed(self, f: Filter, speed: float, sigma: float, v: Array) -> bool:
        """Ground speed has no heading in it. A speed near zero holds both axes."""
        H = np.zeros((2, CORE))
        own = math.hypot(*v[:2])
        if min(speed, own) > _CLEAR * sigma:
            H[0, VELOCITY][:2] = v[:2] / own
            return f.update(H[:1], np.array([speed - own]), sigma**2, from_gps=True)
        H[:, VELOCITY] = so3.I3[:2]
        return f.update(H, -v[:2], sigma**2 + 2.0 * speed**2, from_gps=True)

    def _try_heading(
        self, f: Filter, gps: Array, gps_variance: float, own: Array, covariance: Array
    ) -> bool:
        """Turns the world if one vector, known to both GPS and the filter, gives a clear angle."""
        a, b = complex(*gps[:2]), complex(*own[:2])
        if self.reference is not Reference.GPS_POSITION or min(abs(a), abs(b)) < 1e-6:
            return False
        sideways = np.array([-b.imag, b.real, 0.0]) / abs(b) ** 2
        variance = gps_variance / abs(a) ** 2 + sideways @ covariance @ sideways
        if variance > _HEADING_SIGMA**2:
            return False
        # Twice the deviation and some more, as the same vector is about to be used again.
        f.turn_world(float(np.angle(a / b)), 2.0 * math.sqrt(variance) + 0.25 * _HEADING_SIGMA)
        # The way since the last fix was flown in the old heading, so its place is taken anew.
        time, measured = self._measured
        miss = measured - predicted_fix(f, f.time - time, self._history.lever)[0]
        f.shift_world(miss * _LEVEL, 2.0 * self._sigma * _LEVEL)
        self.reference, self._residual = Reference.GPS, None
        self.integrity.forget_checkpoints(f.time)
        self.fixes += 1
        return True

    def _follow_without_heading(self, f: Filter, time: float, measured: Array, own: Array) -> None:
        """Looks for the heading in the way travelled, and stays near the fixes meanwhile."""
        if self._chord is None or time - self._chord[0] > _CHORD_TIME:
            self._chord = time, measured, own
        then, gps_start, own_start = self._chord
        duration, gps_chord, own_chord = time - then, measured - gps_start, own - own_start
        variance, miss = 2.0 * float(self._sigma[0]) ** 2, (measured - own) * _LEVEL
        own_covariance = duration**2 * f.P[VELOCITY, VELOCITY]
        if self._try_heading(f, gps_chord, variance, own_chord, own_covariance):
            return
        if duration > _CHORD_SPANS[0] and time - self._velocity_time > _NO_VELOCITY:
            reach = math.sqrt(variance) + math.hypot(*gps_chord[:2])
            bound = _CLEAR * reach / min(duration, _CHORD_SPANS[1])
            self._use_speed(f, 0.0, bound, f.x[VELOCITY])
        # Gently within the receiver's own error, so that a parked aircraft stays still.
        far = miss @ miss > _NEAR_GAP**2 * variance
        shift = miss * (1.0 if miss @ miss > _FAR_GAP**2 * variance else _PULLS[int(far)])
        self._shift(f, shift)
        self._chord = then, gps_start, own_start + shift
