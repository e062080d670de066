"""Weighs the track that follows GPS against rival tracks that stopped following it.

Each rival stands for one explanation: "the receiver has lied since this track left it". Its odds
come from the gap between the two, as in the solution separation of receiver integrity monitoring.
The verdict on GPS, the accuracy and the protection radius all follow from those odds.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.explanations import (
    DRAG_SIGMA,
    LIE,
    OWN_ERROR,
    RISK,
    VERDICT,
    guilt,
    innocence,
    most_crowded,
    radius,
)
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import Concern
from vslam_observer_ros.navigation.track import DRAG, ON_EARTH, POSITION, Step, Track

SURE = math.log(1e7)  # the highest log odds of any explanation
FIRST_FIX = math.log(0.03)  # the log odds that a first fix, and not a later one, is the true one
_EARNING = 1.1  # seconds; those odds grow as the square of the time of agreement over this
_LIE_LASTS = 100.0  # seconds
_RIVALS, _PERIOD = 6, 2.0  # the most rivals, and the seconds between new ones
_STEPS = 3  # the most rivals that stand for steps of the receiver
_USEFUL_DRIFT = 10.0  # metres; an unlikely rival that may have drifted further is dropped
_MOST_DRIFT = 50.0  # metres, likewise for a likely one
_GATE = 4.5  # deviations, beyond which a fix is a step or a sight of the ground is a miss
_MISS = math.log(0.05)  # the chance that known ground places the aircraft wrongly
_MOST_MISSES = 4  # that count as independent
_RECEIVER_MEMORY = 60.0  # seconds over which a receiver's error wanders
_UNDERSTATED = 2.0  # times the stated variance, for the radius to hold a noisier receiver too
_UNORIENTED_SCALE = 0.1  # a share of the distance, for a filter that has had no heading to learn by
_LEAST_RATE = 2.0  # deviations of our own error, below which a drag has ended


@dataclass
class Trust:
    """The tracks and the verdict. It is plain data, so that a checkpoint can hold it."""

    follower: Track = field(default_factory=Track)  # the track if the receiver is honest
    rivals: list[Track] = field(default_factory=list)  # oldest first
    refused: bool = False
    exposure: float = 0.0  # metres by which a drag that nothing has ruled out may have moved them

    @property
    def tracks(self) -> list[Track]:
        """The rivals, and then the follower."""
        return [*self.rivals, self.follower]

    def odds(self, rival: Track) -> float:
        """Returns the log odds of a rival against the follower."""
        by_gps = rival.ceiling if rival.is_stepped else min(rival.odds, rival.ceiling)
        return by_gps + _MISS * (rival.misses - self.follower.misses)

    @property
    def likeliest_rival(self) -> Track:
        """Of equally likely rivals, the newest has drifted least."""
        return max(reversed(self.rivals), key=self.odds)

    @property
    def chosen(self) -> Track:
        """The track that is published."""
        return self.likeliest_rival if self.refused else self.follower

    def advance(self, step: Step, follower_step: Step, doubt: float) -> None:
        """Moves every track on by one frame."""
        self.follower.advance(follower_step, doubt)
        for rival in self.rivals:
            rival.advance(follower_step if self._is_carried(rival) else step, doubt)
            rival.ceiling -= step.dt / _LIE_LASTS * rival.is_stepped

    def _is_carried(self, rival: Track) -> bool:
        """Returns whether a rival is the follower less a step, and so cannot drift from it."""
        return rival.is_stepped and not self.refused

    # GPS.

    def take_fix(self, place: Array, variance: Array, interval: float, has_gap: bool) -> bool:
        """Takes a fix into the follower, and returns whether the receiver has stepped.

        The first fix after an outage is weighed as a step, whatever its size.
        """
        follower = self.follower
        if not has_gap:  # the receiver's error has wandered since the last fix
            share = -2.0 * math.expm1(-interval / _RECEIVER_MEMORY)
            follower.P[POSITION, POSITION] += np.diag(share * np.maximum(follower.base, variance))
        noise = variance + follower.base * has_gap
        if stepped := has_gap or follower.deviations(ON_EARTH, place, noise) > _GATE:
            self._step(place, noise)
        if follower.deviations(ON_EARTH, place, noise) > _GATE:
            rate = min(math.dist(place, follower.position) / interval, DRAG_SIGMA[0])
            follower.P[DRAG, DRAG] += rate**2 * so3.I3
            follower.place(place, variance)
        follower.update(ON_EARTH, place, variance)
        follower.own_error = 0.0
        drifts = any(self.odds(r) > -VERDICT and not r.is_stepped for r in self.rivals)
        self._earn(0.0 if has_gap or drifts else interval)
        return stepped

    def _earn(self, seconds: float) -> None:
        """Raises the follower's ceiling for a time of agreement. The longer one wins a tie."""
        follower = self.follower
        earned = math.exp(0.5 * follower.ceiling) + seconds / _EARNING
        follower.ceiling = min(2.0 * math.log(earned), SURE)
        for rival in filter(self._is_carried, self.rivals):
            lead = rival.earned - max(follower.ceiling, 0.0)
            rival.ceiling = min(rival.ceiling, max(lead, -VERDICT))

    def _step(self, place: Array, noise: Array) -> None:
        """Either a lie has ended at one of the rivals, or the follower becomes a rival too."""
        follower = self.follower
        for track in self.tracks:  # the step may be the end of a drag that went unseen
            track.own_error += 0.5 * self.exposure

        def weight(track: Track) -> float:
            gap, variance = place - track.position, track.drift_variance + noise
            honest = innocence(gap, variance, track.own_error, 0.0)
            if track is follower:
                return float(np.logaddexp(honest, guilt(gap, variance)))
            return self.odds(track) + honest

        if (came_from := max(self.tracks, key=weight)) is not follower:
            odds = weight(follower) - weight(came_from)
            del self.rivals[self.rivals.index(came_from) :]
            if odds > RISK:  # it may yet be a new lie
                self._leave(place, odds)
            follower.x, follower.P, follower.misses = came_from.x, came_from.P, came_from.misses
            follower.ceiling, follower.own_error = came_from.earned, came_from.own_error
            self.refused = False
        if not self.refused:
            odds = min(self._odds_at(follower, place, noise), follower.ceiling)
            self._leave(place, odds)
            if odds > -VERDICT:  # the new rival stands for all that the others had shown
                self.rivals = [rival for rival in self.rivals if rival.is_stepped]
                follower.ceiling = FIRST_FIX

    def _leave(self, place: Array, odds: float) -> None:
        """Makes a rival of the follower, which is about to step to a ``place``."""
        self.fork().ceiling = odds
        stepped = [*(rival for rival in self.rivals if rival.is_stepped), self.rivals[-1]]
        for rival in stepped:
            rival.pin_to(place)
        unlikely = sorted(stepped, key=self.odds)[:-_STEPS]
        self.rivals = [rival for rival in self.rivals if rival not in unlikely]

    @staticmethod
    def _odds_at(rival: Track, place: Array, noise: Array) -> float:
        gap, variance = place - rival.position, rival.drift_variance + noise
        by_velocity = math.hypot(*rival.by_velocity[:2])
        if rival.start.any() and not (rival.has_heading or rival.is_stepped):
            # With no heading, only the two distances from the start can be compared.
            own = math.hypot(*rival.travel[:2])
            gap[:2] = math.dist(place[:2], rival.start[:2]) - own, 0.0
            variance[:2] = noise[:2] + (_UNORIENTED_SCALE * own) ** 2
        return guilt(gap, variance) - innocence(gap, variance, rival.own_error, by_velocity)

    def take_velocity(self, measured: Array, in_odom: Array) -> None:
        """Takes the steps that the receiver's velocity and our own make between two fixes."""
        for rival in self.rivals:
            gap = complex(*measured[:2]) - rival.factor * complex(*in_odom[:2])
            rival.by_velocity = rival.by_velocity + (gap.real, gap.imag, 0.0)

    def fork(self) -> Track:
        """Adds a rival that leaves the receiver here and now."""
        rival = deepcopy(self.follower)
        rival.set(DRAG, np.zeros(3), 0.0)
        rival.age, rival.odds, rival.earned = 0.0, RISK, rival.ceiling
        rival.start, rival.travel = rival.position.copy(), np.zeros(3)
        self.rivals.append(rival)
        return rival

    def weigh(self, variance: Array, may_refuse: bool) -> None:
        """Brings the odds and the verdict up to date, after a fix of some ``variance``."""
        follower = self.follower
        for rival in self.rivals:
            noise = follower.drift_variance + variance
            rival.odds = self._odds_at(rival, follower.position, noise)
            if self.refused and rival.is_stepped:
                rival.pin_to(follower.position)
                rival.offset *= rival.odds > RISK  # or else the receiver has crept back to it
        self.decide(may_refuse)

    def decide(self, may_refuse: bool) -> None:
        """Leaves GPS out if a lie is all but sure, and takes it back if honesty is."""
        odds = max(map(self.odds, self.rivals), default=RISK)
        was_refused = self.refused
        self.refused = may_refuse and odds > (-VERDICT if was_refused else VERDICT)
        if self.refused and not was_refused:  # those that left later had followed the lie
            del self.rivals[self.rivals.index(self.likeliest_rival) + 1 :]

    def renew_rivals(self) -> None:
        """Adds a rival if one is due, and drops those that have drifted or lie too close."""
        follower, kept = self.follower, []
        for rival in self.rivals:
            odds, drift = self.odds(rival), rival.drift_variance[:2].sum() + rival.own_error**2
            limit = min(_USEFUL_DRIFT**2 * (1.0 + math.exp(odds - LIE)), _MOST_DRIFT**2)
            if not rival.is_stepped and drift > limit and odds > 0.0:  # keep what it has shown
                rival.ceiling = min(rival.odds, rival.ceiling, 0.0)
                rival.pin_to(follower.position)
            if rival.is_stepped:
                rival.x, rival.P, rival.own_error = follower.x.copy(), follower.P.copy(), 0.0
                rival.x[POSITION] += rival.offset
                rival.P[POSITION, POSITION] += np.diag(rival.step_variance)
            if odds > RISK if rival.is_stepped else drift < limit:
                kept.append(rival)
        self.rivals = kept
        if not self.rivals or self.rivals[-1].age >= _PERIOD:
            self.fork()
        likeliest = self.likeliest_rival
        others = [rival for rival in self.rivals if rival is not likeliest and not rival.is_stepped]
        if len(others) >= _RIVALS:
            self.rivals.remove(others[most_crowded([rival.age for rival in others])])

    def is_dragged(self, doubt: float, first_rate: float) -> bool:
        """Returns whether a drag goes on that the filter has found at some ``first_rate``."""
        return bool(norm(self.follower.x[DRAG]) > min(_LEAST_RATE * doubt, 0.5 * first_rate))

    # Known ground.

    def take_ground(
        self, H: Array, measured: Array, variance: Array, concern: Concern, has_gps: bool
    ) -> list[Track]:
        """Takes a place that imagery or the map has shown. Returns the tracks that it fits.

        If it fits none, it starts a rival of its own.
        """
        fitting = [t for t in self.tracks if t.deviations(H, measured, variance) < _GATE]
        for track in self.tracks:
            track.misses = 0 if track in fitting else min(track.misses + 1, _MOST_MISSES)
        if not fitting:
            self.rivals = [rival for rival in self.rivals if rival.concern is not concern]
            rival = deepcopy(self.chosen if self.rivals else self.follower)
            rival.x[: len(H)] += measured - H @ rival.x
            rival.P[: len(H), : len(H)] += np.diag(variance)
            # Ground that never agreed with GPS may be misplaced as a whole, so that stays a tie.
            rival.odds = rival.ceiling = _MOST_MISSES * _MISS if has_gps else OWN_ERROR
            rival.misses, rival.age, rival.offset, rival.concern = 0, 0.0, np.zeros(3), concern
            self.rivals.append(rival)
            self.refused &= len(self.rivals) > 1
        return fitting

    # What follows from the odds.

    def spread(self, position: Array) -> tuple[Array, float]:
        """Returns the position's covariance about a published one, and the protection radius.

        The covariance is that of the chosen track, widened toward each track that is plausible.
        """
        tracks, chosen = self.tracks, self.chosen
        odds = np.array([*map(self.odds, self.rivals), 0.0])
        odds -= odds.max()
        offsets = np.array([track.position for track in tracks]) - position
        weights = np.exp(odds) * (odds > -VERDICT)
        weights[tracks.index(chosen)] = math.exp(odds[tracks.index(chosen)])
        covariance = chosen.P[POSITION, POSITION] + np.diag(chosen.base)
        covariance += (offsets.T * weights) @ offsets / weights.sum()
        sigmas = np.sqrt([(t.drift_variance + _UNDERSTATED * t.base).sum() for t in tracks])
        odds[tracks.index(chosen)] = 0.0
        protection = radius(norm(offsets), sigmas, odds)
        return covariance, math.hypot(protection, self.exposure)
