"""Finds a receiver that creeps away from camera and IMU; see docs/health.md.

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
from vslam_observer_ros.geometry.gate import SIGMAS, exceeds

_CHECKPOINT_PERIOD = 2.0  # seconds
_CONFIRMED = 5.0  # seconds of agreement before the estimate is fit to test a receiver
_LEAST_FLOW = 0.01  # rad/s
_LEAST_VELOCITY_GAP = 1.5  # metres that a receiver's velocity must add up to, if its fixes follow
_LEAST_DRIFT = 0.08  # m/s that the estimate is always allowed
_DRIFT_SHARE = 0.004  # and of the speed
_SHAKEN_DRIFT = 130.0  # m/s more with an aliased IMU, for each radian of wobble
_MOST_SHAKEN_DRIFT = 0.75  # m/s
# Deviations by which GPS may move a sound estimate. The filter overrates noisy tracks and far
# ground, so there are more: for each pixel of noise, and for each metre of range up to a limit.
_SEPARATION_SIGMAS, _FOR_NOISE, _FOR_RANGE, _FAR_SCENE = 3.0, 12.0, 0.05, 300.0
_FOLLOWS = 0.6  # share of what the velocities add up to that the fixes show, if it is a drag
_DRIFT_MEMORY = 5.0  # seconds over which the estimate's need of GPS is averaged
_FIRST_NEED = 0.1  # m/s, until that is measured
_LEAST_WATCH, _LONGEST_WATCH = 1.5, 4.0  # seconds over which a dragged receiver's pace is taken
_BACK_IN_PACE, _OUT_OF_PACE = 0.7, 1.5  # times the allowed drift: tighter to come back than to stay
_MANOEUVRE = 0.7  # a change of the velocity over the speed: a turn of 40°
_UNSURE_SPEED, _UNSURE_SHARE = 0.4, 0.05  # m/s and a share: so unsure, it would take a drag up
_HOVERING = 0.5  # m/s
_RUN_AWAY = 2.0  # times the allowed drift
_SOON = 8.0  # seconds, within which a drag of that pace is found
_LEAST_DRAG = 0.3  # m/s
_FIX_WANDER = 0.3  # stated deviations a second by which the fixes of a sound receiver may stray


@dataclass
class Innovation:
    """A fix beside the estimate."""

    time: float
    gap: Array  # the fix less its prediction; zero on an axis that it lacks
    H: Array
    sigma: Array  # as the receiver states it


class DragTest:
    """A check of one source against one filter. What follows from it is for the navigator."""

    def __init__(self) -> None:
        self.dragged = False
        self.unmodelled = 0.0  # m/s of drift that the filter does not know of
        self.tracking_noise = 0.0  # pixels
        self.needs_flow = False  # with images alone, a hover agrees with GPS at any scale
        self._agreed = 0.0  # seconds
        self._first_velocity, self._manoeuvred = np.zeros(3), False
        self._fastest = 0.0  # the pace of a drag, at most
        self._need = _FIRST_NEED**2  # the mean square of what GPS has lately done to the velocity
        self._times = np.full(CHECKPOINTS, np.nan)
        self._drifts = np.zeros(CHECKPOINTS)  # m/s allowed since each checkpoint
        self._narrowings = np.zeros(CHECKPOINTS)  # the filter's gps_narrowing at each
        self._separations = np.zeros(CHECKPOINTS)  # metres: the deviation of what GPS did since
        self._velocity_gaps = np.zeros((CHECKPOINTS, 3))  # summed over the time since each
        self._opened = self._velocity_time = -math.inf
        self._watched: deque[Innovation] = deque()  # since the drag was found
        self._watched_velocities: deque[tuple[float, Array]] = deque(maxlen=50)

    @property
    def confirmed(self) -> bool:
        """Whether GPS and the estimate have agreed for long enough to trust both."""
        return self._agreed >= _CONFIRMED

    @property
    def proven(self) -> bool:
        """Whether they have agreed through a turn or a hover, which a steady drag cannot fake."""
        return self.confirmed and self._manoeuvred

    @property
    def pace(self) -> float:
        """How fast a dragged receiver is leaving the estimate, in m/s."""
        first, last = self._watched[0], self._watched[-1]
        return math.hypot(*(last.gap - first.gap)[:2]) / max(
            last.time - first.time, _CHECKPOINT_PERIOD / 4
        )

    def start_again(self) -> None:
        """For when GPS no longer bears the estimate out."""
        self.dragged, self._agreed = False, 0.0

    def forget_checkpoints(self, time: float) -> None:
        """For when the world has been moved, which no checkpoint can undo."""
        self._times[:], self._opened = np.nan, time

    def reset(self, time: float) -> None:
        """For when GPS has an error of the estimate's own to mend, which would pass for a drag.

        A drag that has been found stays found.
        """
        if not self.dragged:
            self.start_again()
            self.forget_checkpoints(time)

    def watch_velocity(self, f: Filter, time: float, gap: Array) -> None:
        """Takes a velocity less its prediction, whether or not it is used."""
        interval, self._velocity_time = min(time - self._velocity_time, 1.0), time
        self._velocity_gaps += interval * (gap + f.gps_influence[VELOCITY].T) * (1.0, 1.0, 0.0)
        self._watched_velocities.append((time, gap))

    def test(self, f: Filter, fix: Innovation, interval: float) -> bool:
        """Whether a drag shows only now. If so, the filter is cleared of what it did."""
        self._separations += interval * np.sqrt(np.abs(f.gps_narrowing - self._narrowings))
        self.dragged = self._undo_if_misled(f, fix)
        self._watched, self._fastest = deque([fix]), 0.0
        return self.dragged

    def watch(self, f: Filter, fix: Innovation, afresh: bool) -> None:
        """Takes a fix that is held out, to see whether the receiver keeps pace."""
        if afresh:
            self.dragged, self._watched, self._fastest = False, deque(), 0.0
        self._watched.append(fix)
        while len(self._watched) > 1 and fix.time - self._watched[1].time > _LONGEST_WATCH:
            self._watched.popleft()
        then = self._watched[0].time
        if (span := fix.time - then) >= _LEAST_WATCH and self.confirmed:
            allowed = (_BACK_IN_PACE if self.dragged else _OUT_OF_PACE) * self._drift(f)
            wander = _FIX_WANDER * fix.sigma[0] * math.sqrt(_LONGEST_WATCH / span)
            if self.dragged:  # a filter that has only grown less sure has learnt nothing
                self._fastest = max(self._fastest, self.pace)
                allowed = min(allowed, max(0.5 * self._fastest, _LEAST_DRAG))
            gaps = [gap for time, gap in self._watched_velocities if time >= then]
            by_velocity = bool(gaps) and math.hypot(*np.mean(gaps, axis=0)[:2]) > allowed
            self.dragged = by_velocity or self.pace > math.hypot(allowed, wander)

    def agree(self, f: Filter, fix: Innovation, interval: float) -> None:
        """Takes a fix that is about to be used."""
        relearns = f.speed_sigma > _UNSURE_SPEED + _UNSURE_SHARE * f.speed
        if not (self._agreed and interval) or relearns:
            self._first_velocity, self._manoeuvred = f.x[VELOCITY].copy(), False
        if self.confirmed or not self.needs_flow or f.speed * f.x[SCENE] > _LEAST_FLOW:
            self._agreed += interval
        change = math.dist(f.x[VELOCITY], self._first_velocity)
        self._manoeuvred |= self.confirmed and max(change, _HOVERING) > _MANOEUVRE * f.speed
        if fix.time - self._opened < _CHECKPOINT_PERIOD:
            return
        ages = fix.time - self._times
        if (recent := ages < 2.5 * _CHECKPOINT_PERIOD).any():
            need = (f.of_velocity(f.gps_influence)[:, recent] ** 2).sum(axis=0).max()
            self._need += _CHECKPOINT_PERIOD / _DRIFT_MEMORY * (need - self._need)
        k = int(np.nan_to_num(ages, nan=np.inf).argmax())
        self._times[k] = self._opened = fix.time
        # A filter that is still settling needs GPS, so its checkpoints only measure that need.
        self._drifts[k] = self._drift(f) if self.confirmed else np.inf
        self._narrowings[k], self._separations[k] = f.gps_narrowing, 0.0
        self._velocity_gaps[k] = f.gps_influence[:, k] = 0.0

    def _drift(self, f: Filter) -> float:
        """The fastest that the estimate is believed to drift without GPS, in m/s."""
        least = _LEAST_DRIFT + _DRIFT_SHARE * f.speed
        shaken = min(_SHAKEN_DRIFT * math.sqrt(f.keyframe_noise.sum()), _MOST_SHAKEN_DRIFT)
        lately = 2.0 * f.speed_sigma, 2.0 * math.sqrt(self._need)
        return math.hypot(least, shaken, *lately, SIGMAS * self.unmodelled)

    def _undo_if_misled(self, f: Filter, fix: Innovation) -> bool:
        """Holds a fix against the estimate of each checkpoint, and goes back to one if need be."""
        # A drag this fast would have shown sooner: it is the linearisation that has run away.
        fast = norm(f.of_velocity(f.gps_influence).T) > _RUN_AWAY * self._drifts + _HOVERING
        self._drifts[fast & (fix.time - self._times > _SOON)] = np.inf
        valid = np.isfinite(self._times + self._drifts).nonzero()[0]
        if not (self.confirmed and len(valid)):
            return False
        gaps = fix.gap + (fix.H @ f.gps_influence[:CORE, valid]).T
        self._drifts = np.maximum(self._drifts, SIGMAS * self.unmodelled)
        for_noise = max(_SEPARATION_SIGMAS, _FOR_NOISE * self.tracking_noise)
        sigmas = math.hypot(for_noise, _FOR_RANGE / max(f.x[SCENE], 1.0 / _FAR_SCENE))
        drifts = np.hypot(self._drifts * (fix.time - self._times), sigmas * self._separations)
        drifts = drifts[valid]
        # Images alone do not hold the height: a tilt that GPS has mended looks like a climb.
        far = exceeds(gaps, fix.sigma, drifts, np.inf if f.coasts else None)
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
        f.P += np.outer(error, error) / SIGMAS**2  # some of it was sound
        fix.gap = fix.gap + fix.H @ error[:CORE]
        f.shift_world(np.zeros(3), self._drifts[k] * (fix.time - self._times[k]) / SIGMAS)
        self.forget_checkpoints(fix.time)
        return True
