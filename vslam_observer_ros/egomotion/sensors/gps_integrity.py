"""Decides whether GPS or the estimate is wrong when they disagree; see docs/health.md.

The filter keeps how far GPS has moved it since each of several checkpoints. Taking that away gives
the estimate that camera and IMU alone would have made, and fixes are held against those: this is
solution separation, as in receiver integrity monitoring. It also undoes what a bad receiver did.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import CHECKPOINTS, Filter
from vslam_observer_ros.egomotion.filter.state import CORE, SCENE, VELOCITY
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import NO_CONCERN, Concern

_CHECKPOINT_PERIOD = 2.0  # seconds
_CONFIRMED = 5.0  # seconds of agreement before the estimate may overrule a receiver
_SIGMAS = 3.5  # by which a fix must miss
_LEAST_GAP = 3.0  # metres, whatever a receiver states
_LEAST_VELOCITY_GAP = 1.5  # metres that a receiver's velocity must add up to, if its fixes follow
_DRIFT = 0.08, 0.004  # the least that the estimate is allowed: m/s, and a share of the speed
_SHAKEN_DRIFT = 130.0, 0.75  # and more with an aliased IMU: m/s for each radian of wobble, at most
# Deviations by which GPS may move a sound estimate. The filter overrates noisy tracks and far
# ground, so there are more: for each pixel of noise, and for each metre of range up to a limit.
_SEPARATION_SIGMAS, _FOR_NOISE, _FOR_RANGE, _FAR_SCENE = 3.0, 12.0, 0.05, 300.0
_FOLLOWS = 0.6  # share of what the velocities add up to that the fixes show, if it is a drag
_DRIFT_MEMORY = 5.0  # seconds over which the estimate's need of GPS is averaged
_FIRST_NEED = 0.1  # m/s, until that is measured
# After an outage the covariance is not trusted to cover the drift: m/s, and a share of the way.
_WORST_DRIFT = 0.15, 0.05
_ABSENCE = 2.5  # seconds between fixes that count as an outage
_STEADY_SPANS = 1.5, 4.0  # seconds, least and most, over which a refused receiver is watched
_FIX_WANDER = 0.3  # stated deviations a second by which the fixes of a sound receiver may stray
_YOUNG_WAIT, _BLIND_WAIT, _OBEDIENT_WAIT = 1.0, 3.0, 5.0  # seconds until GPS wins
_JUMP_MEMORY = 60.0  # seconds for which a jump that was followed is reported


@dataclass
class Innovation:
    """A fix beside the estimate."""

    time: float
    gap: Array  # the fix less its prediction; zero on an axis that it lacks
    H: Array
    sigma: Array  # as the receiver states it
    frozen: bool  # it is the last one again, though the aircraft has moved on
    slack: float = 0.0  # metres of the gap that an unknown heading could explain


class Integrity:
    """Judges each fix. ``witness`` says whether the camera now agrees with the other sensors."""

    def __init__(self, refuse: bool) -> None:
        self.witness = False
        self.unmodelled = 0.0  # m/s of drift that the filter does not know of
        self.tracking_noise = 0.0  # pixels
        self.refusing = NO_CONCERN
        self._refuse = refuse
        self._agreed = 0.0  # seconds
        self._need = _FIRST_NEED**2  # the mean square of what GPS has lately done to the velocity
        self._times = np.full(CHECKPOINTS, np.nan)
        self._drifts = np.zeros(CHECKPOINTS)  # m/s allowed since each checkpoint
        self._narrowings = np.zeros(CHECKPOINTS)  # the filter's gps_narrowing at each
        self._separations = np.zeros(CHECKPOINTS)  # metres: the deviation of what GPS did since
        self._velocity_gaps = np.zeros((CHECKPOINTS, 3))  # summed over the time since each
        self._opened = self._witnessed = self._jumped = self._velocity_time = -math.inf
        self._last: Innovation | None = None
        self._used = 0.0  # the time of the last fix that was used
        self._way = 0.0  # metres flown since
        self._refused = self._excuse = 0.0  # since when; and metres that an outage may explain
        self._watched: deque[tuple[float, Array]] = deque()  # the gaps of refused fixes
        self._watched_velocities: deque[tuple[float, Array]] = deque(maxlen=50)
        self._overruled = False

    @property
    def confirmed(self) -> bool:
        """Whether GPS and the estimate have agreed for long enough to trust both."""
        return self._agreed >= _CONFIRMED

    def concerns(self, time: float) -> Concern:
        """What is amiss with a receiver that is sending."""
        jumped = Concern.GPS_JUMPED if time - self._jumped < _JUMP_MEMORY else NO_CONCERN
        return jumped | self.refusing | (NO_CONCERN if self.confirmed else Concern.GPS_UNCONFIRMED)

    def overrule(self) -> None:
        """Makes the next fix win, on the operator's word."""
        self._overruled, self._jumped = bool(self.refusing), -math.inf

    def travel(self, time: float, distance: float) -> None:
        """Counts the way flown."""
        self._way += distance
        if self.witness:
            self._witnessed = time

    def forget_checkpoints(self, time: float) -> None:
        """For when the world has been moved, which no checkpoint can undo."""
        self._times[:], self._opened = np.nan, time

    def watch_velocity(self, f: Filter, time: float, gap: Array) -> None:
        """Takes a velocity less its prediction, whether or not it is used."""
        interval, self._velocity_time = min(time - self._velocity_time, 1.0), time
        self._velocity_gaps += interval * (gap + f.gps_influence[VELOCITY].T) * (1.0, 1.0, 0.0)
        self._watched_velocities.append((time, gap))

    def admits(self, f: Filter, fix: Innovation) -> bool:
        """Whether to use a fix. If GPS is found out now, the filter is cleared of it."""
        last, self._last = self._last, fix
        interval = fix.time - last.time if last else 0.0
        if interval > _ABSENCE or fix.time - self._witnessed > _ABSENCE:
            self.forget_checkpoints(fix.time)
        self._separations += interval * np.sqrt(np.abs(f.gps_narrowing - self._narrowings))
        if not self.refusing:
            if not (self._undo_if_misled(f, fix) or fix.frozen or not self._explained(f, fix)):
                self._agree(f, fix, min(interval, _ABSENCE))
                return True
            self._refused, self._overruled = fix.time, False
            self._watch_afresh(fix)
        elif last and (interval > _ABSENCE or self._came_back(last, fix)):
            self._watch_afresh(fix)
            if self._explained(f, fix) and not fix.frozen:
                return self._take_back(fix)
        self.refusing = Concern.GPS_FROZEN if fix.frozen else Concern.GPS_DISAGREES
        return self._review(f, fix) and self._take_back(fix)

    def _agree(self, f: Filter, fix: Innovation, interval: float) -> None:
        self._agreed += interval
        self._used, self._way = fix.time, 0.0
        if fix.time - self._opened < _CHECKPOINT_PERIOD:
            return
        ages = fix.time - self._times
        if (recent := ages < 2.5 * _CHECKPOINT_PERIOD).any():
            need = (f.gps_influence[VELOCITY][:, recent] ** 2).sum(axis=0).max()
            self._need += _CHECKPOINT_PERIOD / _DRIFT_MEMORY * (need - self._need)
        k = int(np.nan_to_num(ages, nan=np.inf).argmax())
        self._times[k] = self._opened = fix.time
        # A filter that is still settling needs GPS, so its checkpoints only measure that need.
        self._drifts[k] = self._drift(f) if self.confirmed else np.inf
        self._narrowings[k], self._separations[k] = f.gps_narrowing, 0.0
        self._velocity_gaps[k] = f.gps_influence[:, k] = 0.0

    def _drift(self, f: Filter) -> float:
        """The fastest that the estimate is believed to drift without GPS, in m/s."""
        least = _DRIFT[0] + _DRIFT[1] * f.speed
        shaken = min(_SHAKEN_DRIFT[0] * math.sqrt(f.keyframe_noise.sum()), _SHAKEN_DRIFT[1])
        lately = 2.0 * f.sigma(VELOCITY), 2.0 * math.sqrt(self._need)
        return math.hypot(least, shaken, *lately, _SIGMAS * self.unmodelled)

    def _undo_if_misled(self, f: Filter, fix: Innovation) -> bool:
        """Holds a fix against the estimate of each checkpoint, and goes back to one if need be."""
        valid = np.isfinite(self._times + self._drifts).nonzero()[0]
        if not (self._refuse and self.confirmed and len(valid)):
            return False
        gaps = fix.gap + (fix.H @ f.gps_influence[:CORE, valid]).T
        self._drifts = np.maximum(self._drifts, _SIGMAS * self.unmodelled)
        for_noise = max(_SEPARATION_SIGMAS, _FOR_NOISE * self.tracking_noise)
        sigmas = math.hypot(for_noise, _FOR_RANGE / max(f.x[SCENE], 1.0 / _FAR_SCENE))
        drifts = np.hypot(self._drifts * (fix.time - self._times), sigmas * self._separations)
        drifts = drifts[valid] + fix.slack
        far = _exceeds(gaps, fix.sigma, drifts)
        summed = self._velocity_gaps[valid]
        dragged = (norm(summed) > np.hypot(_LEAST_VELOCITY_GAP, drifts)) & (
            (gaps * summed).sum(axis=1) > _FOLLOWS * norm(summed) ** 2
        )
        if not (far | dragged).any():
            return False
        # The fault began at about the checkpoint beyond which the gap grows no more.
        k = valid[(norm(gaps) - drifts).argmax()]
        error = f.gps_influence[:, k].copy()
        f.correct(-error)
        f.P += np.outer(error, error) / _SIGMAS**2  # some of it was sound
        fix.gap = fix.gap + fix.H @ error[:CORE]
        f.shift_world(np.zeros(3), self._drifts[k] * (fix.time - self._times[k]) / _SIGMAS)
        self.forget_checkpoints(fix.time)
        return True

    def _explained(self, f: Filter, fix: Innovation) -> bool:
        """Whether the filter's own uncertainty covers the gap."""
        variance = (fix.H @ f.P[:CORE, :CORE] @ fix.H.T).trace()
        return not _exceeds(fix.gap, fix.sigma, _SIGMAS * math.sqrt(abs(variance)) + fix.slack)

    def _came_back(self, last: Innovation, fix: Innovation) -> bool:
        return bool(norm(fix.gap) < norm(last.gap) and _exceeds(fix.gap - last.gap, fix.sigma, 0.0))

    def _watch_afresh(self, fix: Innovation) -> None:
        self._excuse = _WORST_DRIFT[0] * (fix.time - self._used) + _WORST_DRIFT[1] * self._way
        self._watched.clear()
        self._watched_velocities.clear()

    def _review(self, f: Filter, fix: Innovation) -> bool:
        """Whether a receiver that is being refused should now be believed."""
        if self._overruled or (fix.frozen and self._refuse):
            return self._overruled
        self._watched.append((fix.time, fix.gap))
        while fix.time - self._watched[0][0] > _STEADY_SPANS[1]:
            self._watched.popleft()
        excused = not _exceeds(fix.gap, fix.sigma, self._excuse) or self._explained(f, fix)
        if excused and self._keeps_pace(f, fix):
            return True
        lasted, blind = fix.time - self._refused, fix.time - self._witnessed
        if not self.confirmed and lasted >= _YOUNG_WAIT:
            self._agreed = 0.0
            return True
        if min(lasted, blind) >= _BLIND_WAIT or (not self._refuse and lasted >= _OBEDIENT_WAIT):
            self._jumped = self._jumped if excused else fix.time
            return True
        return False

    def _keeps_pace(self, f: Filter, fix: Innovation) -> bool:
        """Whether the gap has stopped growing."""
        then, first_gap = self._watched[0]
        if (span := fix.time - then) < _STEADY_SPANS[0]:
            return False
        away = max(self._refused - self._used, 0.0)
        allowed = 0.7 * self._drift(f) + (2.0 * self._excuse / away if away > _ABSENCE else 0.0)
        wander = _FIX_WANDER * fix.sigma[0] * math.sqrt(_STEADY_SPANS[1] / span)
        if math.hypot(*(fix.gap - first_gap)[:2]) / span > math.hypot(allowed, wander):
            return False
        gaps = [gap for time, gap in self._watched_velocities if time >= then]
        return not gaps or math.hypot(*np.mean(gaps, axis=0)[:2]) < allowed

    def _take_back(self, fix: Innovation) -> bool:
        self.refusing, self._overruled = NO_CONCERN, False
        self._used, self._way = fix.time, 0.0
        self.forget_checkpoints(fix.time)
        return True


def _exceeds(gaps: Array, sigma: Array, drift: Array | float) -> Array:
    """Whether (..., 3) gaps are more than a receiver's own error and some drift can make."""
    across, up = (np.hypot(max(_SIGMAS * s, _LEAST_GAP), drift) for s in sigma[1:])
    return (np.hypot(gaps[..., 0], gaps[..., 1]) > across) | (np.abs(gaps[..., 2]) > up)
