"""GPS for the filter: ties its world to the Earth whenever fixes appear, and keeps it there.

Until the aircraft has moved enough to show its heading, the filter keeps its own, and takes from
GPS only what does not depend on it. Then its world is turned once to agree. "GPS" in
docs/filter.md has the models.

This module gives no verdict on GPS. It holds the receiver out when a fix is beyond the filter's
gate, or when a drag would explain the fixes best, until the navigator sides with the receiver.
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
    SCENE,
    VELOCITY,
)
from vslam_observer_ros.egomotion.sensors.gps_history import GpsHistory, newest
from vslam_observer_ros.explanations import WANDER
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross
from vslam_observer_ros.geometry.geodesy import FAR_ORIGIN
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity, Reference

_MEMORY = 60.0  # seconds over which a receiver's position error wanders
_DELAY_SIGMA = 0.07  # seconds by which a receiver's stamps may be late
_GATE = 4.0  # deviations, beyond which the filter is put at a fix and not drawn toward it
_LEAST_WHITE, _FIRST_WHITE = 0.1, 0.5  # shares of the stated error that change from fix to fix
_WHITE_FIXES = 20  # over which that is measured
_NEW_SOLUTION = 3.0  # times that the stated error must change by, from one fix to the next
_UNPLACED = 10.0  # stated deviations: a position that the next fix decides alone
_LEAST_VELOCITY_SIGMA = 0.05  # m/s, whatever a receiver states: its errors last
_TURN_ERROR = 0.2  # share of the body's turn since a sample that is not known
_YOUNG_WAIT, _CONFIRMED_WAIT = 1.5, 4.5  # seconds of refused velocities until a new start
_RUNAWAY = 5.0  # seconds, within which a sound filter is never beyond the gate twice
_HEADING_SIGMA = 0.2  # radians; a heading known this well is within the filter's reach
_CHORD_TIME = 20.0  # seconds of travel that are searched for the heading
_NEAR_PULL, _FAR_PULL = 0.002, 0.3  # shares of the gap closed by each fix without a heading
_NEAR_GAP, _FAR_GAP = 2.0, 10.0  # deviations: beyond which it is far, and is closed at once
_UNSCALED_SPEED = 0.3  # m/s that a drifting hover may be unaware of, as it shows no scale
_CLEAR = 3.0  # deviations by which a speed must differ from zero
_NEXT_FIX = 1.5  # seconds within which two fixes differ by their white noise alone
_LEAST_OUTAGE = 10.0  # seconds over which a gap is taken to have grown
_MOST_WIDENING = 1.0  # m/s after an outage
_MOST_TURN = 0.1  # radians by which the heading is widened
_SHORTEST_CHORD, _LONGEST_CHORD = 1.0, 3.0  # seconds over which fixes bound the speed
_NO_VELOCITY = 2.0  # seconds without one, after which they do
_LEAST_HELD = 3.0  # metres by which a fix must miss to be held out, whatever the receiver states
_CONFIRMED = 5.0  # seconds of fixes, after which a filter has settled
_LEAST_FLOW = 0.01  # rad/s
_WEIGHING_PERIOD = 0.19  # seconds
_ONSET_LEAD = 0.3  # seconds by which the measurements that are being used trail the filter
_SHAKEN_DOUBT, _MOST_SHAKEN_DOUBT = 40.0, 0.25  # m/s for each radian of wobble, and at most
_UNDO_ERROR = 0.2  # a share of what is undone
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
        self.diverged = False  # the filter will not find its velocity again
        self.speed_gap = 0.0  # m/s by which a young filter missed the last velocity, if it did
        self.needs_flow = False  # with images alone, a hover agrees with GPS at any scale
        self.drag, self.drag_age = np.zeros(3), 0.0  # that was undone, while GPS is held out for it
        self.exposure = 0.0  # metres by which a drag may have moved the filter unseen
        self._agreed, self._weighed = 0.0, -math.inf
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
        self._fix_stamp = 0
        self._held_out: int | None = None  # the stamp of the first fix that is
        self._is_sound = False  # whether the images agree
        self._gap_end = -math.inf  # of the last time in which nothing measured the motion

    @property
    def standing(self) -> Gps:
        """Whether fixes are coming, and what is done with them."""
        if not self._history.is_current(self._fix_time, self._time):
            return Gps.ABSENT
        return Gps.USED if self._held_out is None else Gps.REFUSED

    @property
    def confirmed(self) -> bool:
        """Whether the filter has taken fixes for long enough to have settled."""
        return self._agreed >= _CONFIRMED

    @property
    def learnt_speed_error(self) -> float:
        """The m/s by which wandering fixes may have misled a filter that has no GPS velocity."""
        has_velocity = self._fix_time - self._velocity_time < _NO_VELOCITY
        return 0.0 if has_velocity else 0.5 * WANDER / max(self._agreed, _CONFIRMED)

    def unsettle(self) -> None:
        """Notes that GPS may have an error of the filter's own to mend."""
        self._agreed = 0.0

    @property
    def concerns(self) -> Concern:
        """What is amiss with the tie to the Earth."""
        concerns = Concern.NO_HEADING if self.reference is Reference.GPS_POSITION else NO_CONCERN
        if self.diverged:
            concerns |= Concern.GPS_DISAGREES
        young = self.standing is Gps.USED and not self.confirmed
        return concerns | (Concern.GPS_UNCONFIRMED if young else NO_CONCERN)

    @property
    def turned_speed(self) -> float:
        """How fast a sound receiver may leave a filter that could be facing any way."""
        speed = math.hypot(*self._velocity[:2]) * (self.reference is Reference.GPS_POSITION)
        return 2.0 * speed + min(2.0 * speed, _UNSCALED_SPEED)

    def apply(self, f: Filter, sound: bool, doubt: float) -> None:
        """Uses the newest fix and velocity that the filter has reached.

        The filter is ``sound`` while the images agree with it. ``doubt`` is the deviation of its
        velocity, if its model has failed.
        """
        self._time, self._velocity, self._is_sound = f.time, f.x[VELOCITY].copy(), sound
        if self.confirmed and not self._finds_delay:
            self._open_delay(f)
        if self.reference:
            f.onsets.open(f.time - _ONSET_LEAD)
        if fix := newest(self._history.fixes, max(self._fix_time, self._gap_end), f.time):
            self._use_fix(f, *fix)
            self._fix_time = fix[0]
        since = max(self._velocity_time, self._gap_end)
        if velocity := newest(self._history.velocities, since, f.time):
            self._velocity_time = velocity[0]
            self._use_velocity(f, *velocity)
        if f.time - self._weighed >= _WEIGHING_PERIOD:
            self._weighed = f.time
            self._look_for_drag(f, doubt)

    def _look_for_drag(self, f: Filter, doubt: float) -> None:
        """Takes a drag out of the estimate as soon as it is the likeliest explanation.

        That costs little if it was none, as the navigator follows the fixes meanwhile.
        """
        # An aliased IMU, or a slow drift in an unknown direction, errs for a few seconds at a time.
        shaken = min(_SHAKEN_DOUBT * math.sqrt(f.keyframe_noise.sum()), _MOST_SHAKEN_DOUBT)
        doubt = math.hypot(doubt, shaken, min(0.5 * self.turned_speed, _UNSCALED_SPEED))
        drag, self.exposure = f.onsets.weigh(f.time, doubt)
        is_heard = self.standing is not Gps.ABSENT and not self._history.left_out
        if drag.odds > 0.0 and is_heard and self._history.settings.refuse:
            f.correct(-drag.error)
            f.P += drag.spread @ drag.spread.T + np.outer(drag.error, drag.error) * _UNDO_ERROR**2
            f.onsets.clear()
            self._limit_bias(f)
            self.drag, self.drag_age = drag.rate, drag.age
            self._held_out, self.fixes = self._fix_stamp + 1, self.fixes + 1

    def resume(self, time: float) -> None:
        """For the end of a gap in which nothing measured the motion.

        A sample from before it would pass for the present velocity.
        """
        self._gap_end = time
        self.unsettle()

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
            self._held_out = item[1].stamp if self._history.left_out else None
            if self._held_out is None:
                self._start_at(f, *item, f.x[POSITION] + f.x[GPS_BIAS])

    def adopt(self, f: Filter) -> None:
        """Takes over a new filter whose world already points north."""
        self.reference, self._fix_time = Reference.GPS, -math.inf
        f.reset(GPS_DELAY, self.delay_sigma)
        self._finds_delay = True
        f.shift_world(np.zeros(3), _UNPLACED * self._sigma)
        f.reset(GPS_BIAS, self._sigma)
        self.fixes += 1

    def extra_variance(self) -> Array:
        """What the filter's covariance leaves out until it has a heading and a delay: (δθ, δp)."""
        variance = np.zeros(6)
        if self.reference and not self._finds_delay:
            variance[3:] = (self.delay_sigma * self._velocity) ** 2
        if self.reference is Reference.GPS_POSITION:
            variance[3:5] += self._sigma[:2] ** 2
        return variance

    def _start_at(self, f: Filter, time: float, fix: Fix, here: Array) -> None:
        """Puts a filter that has no tie to the Earth at a fix, for which it predicts ``here``."""
        history = self._history
        if (
            math.dist(history.position(fix, here), here) > FAR_ORIGIN
            and not history.settings.origin
        ):
            history.origin = None
        self.reference, self._measured = Reference.GPS_POSITION, (time, history.position(fix, here))
        self._place(f, self._measured[1] - here + f.x[GPS_BIAS])
        self._used = time

    def _use_fix(self, f: Filter, time: float, fix: Fix) -> None:
        before, self._sigma, self._fix_stamp = self._sigma, self._history.sigma(fix), fix.stamp
        if self.reference is Reference.NONE:
            self._held_out = fix.stamp if self._history.left_out else None
            if self._held_out is None:
                self._start_at(
                    f, time, fix, predicted_fix(f, f.time - time, self._history.lever)[0]
                )
            return
        self._age_bias(f, time - self._fix_time)
        if max(before[0], self._sigma[0]) > _NEW_SOLUTION * min(before[0], self._sigma[0]):
            self._renew_bias(f)
        predicted, H = predicted_fix(f, f.time - time, self._history.lever)
        measured = self._history.position(fix, predicted)
        residual = measured - predicted
        spread = np.einsum("ij,jk,ik->i", H, f.P[:CORE, :CORE], H) + self._white + self._sigma**2
        allowed = _GATE**2 * spread + _LEAST_HELD**2
        if self.reference is Reference.GPS_POSITION and self._chord:  # it may have flown any way
            allowed += (2.0 * math.dist(predicted[:2], self._chord[2][:2])) ** 2 * _LEVEL
        if not self._admits(f, time, fix, explained=bool((residual**2 < allowed).all())):
            self._drops["gps: fix disagrees with the estimate"] += 1
            return
        if math.hypot(*residual) > FAR_ORIGIN:  # a new start chooses a new origin
            self._held_out, self.diverged = fix.stamp, True
            return
        self._measured = time, measured
        axes = np.array([self.reference is Reference.GPS] * 2 + [np.isfinite(fix.geodetic[2])])
        if self.confirmed or not self.needs_flow or f.speed * f.x[SCENE] > _LEAST_FLOW:
            self._agreed += min(time - self._used, _NEXT_FIX)
        if not (residual**2 < _GATE**2 * spread)[axes].all():
            drift = max(math.hypot(*residual) - _GATE * self._sigma[0], 0.0)
            outage = max(time - self._used, _LEAST_OUTAGE)
            self._give_way(f, time, min(drift / outage, _MOST_WIDENING))
            self._place(f, residual + f.x[GPS_BIAS])
        else:
            self._update(f, time, H, residual, axes)
            if self.reference is Reference.GPS_POSITION:
                self._follow_without_heading(f, time, measured, predicted)
        self._used = time

    def _admits(self, f: Filter, time: float, fix: Fix, explained: bool) -> bool:
        """Returns whether to use a fix, or to hold it out."""
        if self._held_out is None:
            if self._history.left_out or not explained:
                self._held_out = fix.stamp
        elif self._history.is_accepted(self._held_out):
            if self.drag.any():  # it was no drag, or it has ended, so GPS may mend the undoing
                self._give_way(f, time, math.hypot(*self.drag))
            self._held_out, self.drag = None, np.zeros(3)
        return self._held_out is None

    def _update(self, f: Filter, time: float, H: Array, residual: Array, axes: Array) -> None:
        if self._residual is not None and time - self._used < _NEXT_FIX:
            jitter = np.minimum(0.5 * (residual - self._residual) ** 2, 4.0 * self._sigma**2)
            self._white += (jitter - self._white) / _WHITE_FIXES
        self._residual = residual
        variance = 2.0 * self._white + (_LEAST_WHITE * self._sigma) ** 2
        if f.coasts:  # the errors of the delay and of the velocity multiply, which H leaves out
            variance += abs(f.P[GPS_DELAY, GPS_DELAY] * f.P[VELOCITY, VELOCITY].trace())
        if axes.any():
            f.update(
                H[axes], residual[axes], variance[axes], None, f.onsets.on_position(time)[axes]
            )
        self._limit_bias(f)
        self.fixes += 1

    def _limit_bias(self, f: Filter) -> None:
        """Across the ground, we disagree with the receiver by no more than its stated error."""
        bias = f.x[GPS_BIAS] * _LEVEL
        excess = bias * (1.0 - 1.0 / max(math.hypot(*(bias / self._sigma)), 1.0))
        f.x[GPS_BIAS] -= excess
        f.shift_world(excess)

    def _give_way(self, f: Filter, time: float, rate: float) -> None:
        """For a filter that has drifted from the fixes at a ``rate`` that it did not know of."""
        self.diverged |= 0.0 < time - self._overtaken < _RUNAWAY
        self._overtaken = time
        f.P[VELOCITY, VELOCITY] += rate**2 * so3.I3
        f.turn_world(0.0, min(rate / (f.speed + 1.0), _MOST_TURN))

    def _place(self, f: Filter, gap: Array) -> None:
        """Puts the filter at a fix, whatever it believed."""
        tied = np.array([self.reference is Reference.GPS] * 2 + [True])
        f.shift_world(gap, _UNPLACED * self._sigma * tied)
        self._renew_bias(f)
        H = np.zeros((3, CORE))
        H[:, POSITION] = H[:, GPS_BIAS] = so3.I3
        self._chord = None
        drag = f.onsets.on_position(self._measured[0])[tied]
        f.update(H[tied], np.zeros(tied.sum()), self._white[tied], drag=drag)
        self.fixes += 1
        self.placements += 1

    def _renew_bias(self, f: Filter) -> None:
        """For when the receiver's error is a new one, as when it gains or loses RTK."""
        f.x[GPS_BIAS] = 0.0
        f.reset(GPS_BIAS, self._sigma)
        self._white, self._residual = (_FIRST_WHITE * self._sigma) ** 2, None

    def _age_bias(self, f: Filter, interval: float) -> None:
        keep = math.exp(-interval / _MEMORY) if math.isfinite(interval) else 1.0
        f.x[GPS_BIAS] *= keep
        f.onsets.response[GPS_BIAS] *= keep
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
        if self.drag.any() or self._history.left_out:
            return
        if in_body or self.reference is Reference.GPS:
            rows = 2 if measured[2] == 0.0 else 3
            drag = f.onsets.on_velocity(time)[:rows]
            used = f.update(H[:rows], (measured - v)[:rows], sigma**2, drag=drag)
        else:
            used = self._try_heading(f, measured, sigma**2, v, f.P[VELOCITY, VELOCITY])
            used = used or self._use_speed(f, time, math.hypot(*measured[:2]), sigma, v)
        self._velocity_refused = math.inf if used else min(self._velocity_refused, time)
        misses = not (used or self.confirmed)
        self.speed_gap = abs(math.hypot(*measured[:2]) - math.hypot(*v[:2])) if misses else 0.0
        if not used:
            self._drops["gps: velocity disagrees with the estimate"] += 1
            trusted = self.confirmed and self._is_sound and settings.refuse
            wait = _CONFIRMED_WAIT if self.confirmed else _YOUNG_WAIT
            self.diverged |= not trusted and time - self._velocity_refused > wait

    def _use_speed(self, f: Filter, time: float, speed: float, sigma: float, v: Array) -> bool:
        """Ground speed has no heading in it. A speed near zero holds both axes."""
        H = np.zeros((2, CORE))
        own, drag = math.hypot(*v[:2]), f.onsets.on_velocity(time)
        if min(speed, own) > _CLEAR * sigma:
            H[0, VELOCITY][:2] = v[:2] / own
            return f.update(H[:1], np.array([speed - own]), sigma**2, drag=H[:1, VELOCITY] @ drag)
        H[:, VELOCITY] = so3.I3[:2]
        return f.update(H, -v[:2], sigma**2 + 2.0 * speed**2, drag=drag[:2])

    def _try_heading(
        self, f: Filter, gps: Array, gps_variance: float, own: Array, covariance: Array
    ) -> bool:
        """Turns the world if one vector, known to both GPS and the filter, gives a clear angle."""
        a, b = complex(*gps[:2]), complex(*own[:2])
        if self.reference is not Reference.GPS_POSITION or min(abs(a), abs(b)) < 1e-6:
            return False
        sideways = np.array([-b.imag, b.real, 0.0]) / abs(b) ** 2
        variance = gps_variance / abs(a) ** 2 + sideways @ covariance @ sideways
        length_variance = gps_variance + covariance[:2, :2].trace() + (0.25 * abs(b)) ** 2
        if variance > _HEADING_SIGMA**2 or (abs(a) - abs(b)) ** 2 > _CLEAR**2 * length_variance:
            return False
        # Twice the deviation and some more, as the same vector is about to be used again.
        f.turn_world(float(np.angle(a / b)), 2.0 * math.sqrt(variance) + 0.25 * _HEADING_SIGMA)
        # The way since the last fix was flown in the old heading, so its place is taken anew.
        time, measured = self._measured
        miss = measured - predicted_fix(f, f.time - time, self._history.lever)[0]
        f.shift_world(miss * _LEVEL, 2.0 * self._sigma * _LEVEL)
        self.reference, self._residual = Reference.GPS, None
        self.unsettle()
        f.onsets.clear()  # their drags were along the old axes
        f.onsets.open(f.time - _NEXT_FIX)  # the vector may have been a drag's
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
        if duration > _SHORTEST_CHORD and time - self._velocity_time > _NO_VELOCITY:
            reach = math.sqrt(variance) + math.hypot(*gps_chord[:2])
            bound = _CLEAR * reach / min(duration, _LONGEST_CHORD)
            self._use_speed(f, time, 0.0, bound, f.x[VELOCITY])
        # Gently within the receiver's own error, so that a parked aircraft stays still.
        pull = _FAR_PULL if miss @ miss > _NEAR_GAP**2 * variance else _NEAR_PULL
        # What it has just flown may have been the wrong way round, so that much is made up at once.
        flown = self.turned_speed * min(time - self._used, _NEXT_FIX)
        pull = min(pull + flown / (math.hypot(*miss) + 1e-9), 1.0)
        shift = miss * (1.0 if miss @ miss > _FAR_GAP**2 * variance else pull)
        f.shift_world(shift)
        self._chord = then, gps_start, own_start + shift
