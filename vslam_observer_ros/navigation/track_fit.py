"""Ties the way that the landmarks give to GPS, where no filter does: its heading and its scale.

Places are complex numbers across the ground, so that one factor holds the turn and the scale.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

_WINDOW, _PERIOD = 30.0, 0.15  # seconds of fixes that are fitted, and at least between two
_MEMORY, _WHITE = 30.0, 0.05  # of a receiver's error: seconds, and the share of it that is new
_LEAST_CHORD = 4.0  # deviations of a fix
_CONFIRMED = 5.0  # seconds of fixes
_STRAIGHT = 0.97  # the chord over the way, above which there has been no turn
_TESTED, _LEAST_TESTED = 4.0, 1.5  # seconds over which the receiver must keep pace
_LEAST_GAP = 2.5  # deviations of a fix by which it may fall behind in those
_DRIFT = 0.06  # and a share of the way
_MOST_MISFIT = 2.0  # deviations of the wander
_STEP = 5.0  # deviations of a fix, from one to the next: no drag, but a jump


class Pair(NamedTuple):
    """One fix, and where the landmarks had the body at its time."""

    time: float
    own: complex
    measured: complex
    sigma: float


class Fit(NamedTuple):
    """What takes a way by the landmarks to one by GPS."""

    factor: complex
    sigma: float  # as a share of it
    misfit: float  # in deviations of the receiver's wander


class TrackFit:
    """It also finds a dragged receiver, by holding the last seconds against the fit before them."""

    def __init__(self) -> None:
        self.dragged = False
        self.fit: Fit | None = None
        self._loosened = 0.0
        self._followed: deque[Pair] = deque()
        self._watched: deque[Pair] = deque()  # fixes that were not followed

    @property
    def confirmed(self) -> bool:
        """Whether GPS and the landmarks have agreed for long enough to trust both."""
        pairs = self._followed
        lasts = bool(pairs) and pairs[-1].time - pairs[0].time > _CONFIRMED
        return lasts and self.fit is not None and not self.is_bent

    @property
    def is_bent(self) -> bool:
        """Whether no one heading and scale fits: the receiver or the landmarks are wrong."""
        return self.fit is not None and bool(self.fit.misfit > _MOST_MISFIT)

    @property
    def proven(self) -> bool:
        """Whether they have agreed through a turn, which a steady drag cannot fake."""
        own = np.array([pair.own for pair in self._followed])
        way = float(np.abs(np.diff(own)).sum())
        return self.confirmed and bool(abs(own[-1] - own[0]) < _STRAIGHT * way)

    def loosen(self, share: float) -> None:
        """Notes that the landmarks' scale may have changed by a share. Much ends the fit."""
        self._loosened += share
        if self._loosened > _DRIFT:
            self.fit, self._loosened = None, 0.0
            self._followed.clear()

    def test(self, pair: Pair) -> complex:
        """Takes a new fix before it is judged. Returns what a drag that shows now has done."""
        if self._watched:
            self._watch(pair)
            return 0j
        pairs = self._followed
        earlier = [p for p in pairs if p.time <= pair.time - _TESTED]
        confirmed = earlier and earlier[-1].time - earlier[0].time > _CONFIRMED
        if not (confirmed and self.fit and (fit := _fit(earlier))):
            return 0j
        if abs(_gap(pairs[-1], pair, self.fit)) > _STEP * pair.sigma:  # for the navigator's gate
            return 0j
        if not _parts(earlier[-1], pair, fit):
            return 0j
        done = _gap(earlier[-1], pairs[-1], fit)
        self.dragged, self.fit, self._followed = True, fit, deque(earlier)
        return done

    def take(self, pair: Pair, followed: bool) -> None:
        """Takes the same fix once it is judged."""
        pairs = self._followed
        if not followed:
            self._watched.append(pair)
            return
        # With no fit to say otherwise, a fix that was held out may have been a step.
        stepped = _parts(pairs[-1], pair, self.fit) if pairs and self.fit else bool(self._watched)
        self._watched.clear()
        if self.dragged or stepped:
            self.dragged, self.fit = False, None  # the fixes before were of another place
            pairs.clear()
        if not pairs or pair.time - pairs[-1].time >= _PERIOD:
            pairs.append(pair)
            while pair.time - pairs[0].time > _WINDOW:
                pairs.popleft()
            self.fit = _fit(list(pairs))

    def _watch(self, pair: Pair) -> None:
        watched = self._watched
        if self.fit is None or abs(_gap(watched[-1], pair, self.fit)) > _STEP * pair.sigma:
            self.dragged, self._watched = False, deque([pair])
            return
        while len(watched) > 1 and pair.time - watched[1].time > _TESTED:
            watched.popleft()
        if pair.time - watched[0].time > (_TESTED if self.dragged else _LEAST_TESTED):
            self.dragged = _parts(watched[0], pair, self.fit, 0.5 if self.dragged else 1.0)


def _fit(pairs: list[Pair]) -> Fit | None:
    """By least squares, if the way is long enough."""
    _, own, measured, _ = np.array(pairs).T
    last, span = pairs[-1], pairs[-1].time - pairs[0].time
    measured = measured - measured.mean()
    chord = math.sqrt(12.0 * np.vdot(measured, measured).real / len(pairs))  # if it were straight
    if chord < _LEAST_CHORD * last.sigma or own[0] == own[-1]:
        return None
    wander = last.sigma * math.sqrt(span / _MEMORY + _WHITE)
    way = own - own.mean()
    factor = complex(np.vdot(way, measured) / np.vdot(way, way))
    misfit = float(np.abs(measured - factor * way).mean())
    return Fit(factor, math.hypot(wander, 2.0 * misfit) / chord, misfit / wander)


def _gap(first: Pair, last: Pair, fit: Fit) -> complex:
    return last.measured - first.measured - fit.factor * (last.own - first.own)


def _parts(first: Pair, last: Pair, fit: Fit, share: float = 1.0) -> bool:
    """Whether two fixes are further from the fit than a ``share`` of what is allowed."""
    way = abs(fit.factor * (last.own - first.own))
    allowed = math.hypot(_LEAST_GAP * last.sigma, (_DRIFT + 3.0 * fit.sigma) * way)
    return abs(_gap(first, last, fit)) > share * allowed
