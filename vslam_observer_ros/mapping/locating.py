"""Follows the views on a picture of the ground, and says when two matches agree."""

import math
from abc import ABC, abstractmethod
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery.edges import Edges
from vslam_observer_ros.mapping.imagery.mosaic import Mosaic, laid
from vslam_observer_ros.mapping.imagery.search import Guess, Question, Search, resolution_for
from vslam_observer_ros.mapping.scaling import Scaling
from vslam_observer_ros.measurements import SECOND, Motion, Patch, Reference
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.parameters.definition import MapParameters

TURN_SIGMA = 0.015  # radians
_LEAST_HEIGHT = 12.0  # metres
_GATE = 4.0  # deviations
_LOST_SHARE = 0.2  # of the way from the start, by which dead reckoning may be off
_TILT_ERROR = 0.01  # radians
_AGREEING_PIXELS = 4.0  # by which two matches may differ
_AGREEING_SHARE = 0.08  # and of the way between them
_LEAD_LASTS = 8 * SECOND
_SETTLING = 0.22  # the logarithm of a factor, by which a young filter's scale may move meanwhile
_LONGEST_GAP = 4.0  # seconds between views; old ones would vouch for the way made since
# A wide search waits for new ground before it is tried again, and longer each time.
_HYPOTHESES_A_SECOND, _LONGEST_REST = 500, 3.0
_COSTLY_SHARE = 0.1  # of those, from which each search that fails lengthens the rest after it


@dataclass
class Scene:
    """A described frame, with all that is known of it in ``odom``."""

    patch: Patch
    motion: Motion
    T_odom_camera: Array
    ground: Array  # the landmarks in view
    height: float


@dataclass
class Match:
    """The point ``at`` of ``odom`` lies at ``place`` on the picture, in the level frame."""

    stamp: int
    at: complex
    place: complex
    factor: complex
    sigma: float
    question: Question  # those that bear it out must stand out within the same reach
    run: int = 1  # of matches in a row that have agreed
    used: bool = False

    def carried(self, to: complex) -> complex:
        """Where it puts another point of ``odom``."""
        return self.place + self.factor * (to - self.at)


class Locator(ABC):
    """With an ``executor`` the search runs beside the poses, and its answer is taken later."""

    def __init__(self, settings: MapParameters) -> None:
        self.executor: Executor | None = None
        self.asked = self.covered = 0  # searches, and those that had a picture to look at
        self.fault = ""  # why that could not be read, if it could not
        self._settings, self._mosaic = settings, Mosaic()
        self._pending: tuple[int, Question, Search, float, Future[Guess | None]] | None = None
        self._lead: Match | None = None
        self._slip = 0.0  # m/s by which ``odom`` may stray, while a young filter finds its scale
        self._epoch = self._viewed = self._rests_until = self._failures = 0

    @abstractmethod
    def _search_for(self, navigator: Navigator, scene: Scene) -> Search | None:
        """On the picture that may show this scene, if there is one."""

    def _allowance(self, navigator: Navigator, has_lead: bool) -> tuple[complex, float]:
        """Where the picture lies from the Earth, and the metres by which it may lie further."""
        return 0j, 0.0

    def _follows(self, navigator: Navigator, lead: Match) -> bool:
        """Whether the last match says more of where to look than the navigator does."""
        return not lead.used

    def ask(self, navigator: Navigator, scene: Scene, scaling: Scaling) -> None:
        """Takes a view, and searches for it unless a search is still under way."""
        patch, motion, height, start = scene.patch, scene.motion, scene.height, self._settings.start
        origin = navigator.origin_at(start) if start else navigator.frame.origin
        search = None if height < _LEAST_HEIGHT else self._search_for(navigator, scene)
        if origin is None or search is None:
            return
        interval = abs(patch.stamp - self._viewed) / SECOND
        is_tied = motion.epoch == self._epoch and interval < _LONGEST_GAP
        self._epoch, self._viewed = motion.epoch, patch.stamp
        if not is_tied:
            self._lead = None
            self._mosaic.clear()
        scales = scaling.range()
        resolution = resolution_for(height, search.finest * math.exp(-scales[1]))
        view = laid(patch, scene.T_odom_camera, motion.lens_error, scene.ground, height, resolution)
        self._slip = motion.speed_sigma * scaling.is_settling
        self._mosaic.add(
            Edges.of(view.grey, view.centre, resolution), height, interval * self._slip
        )
        if self._pending or 0 < self._rests_until - patch.stamp <= _LONGEST_REST * SECOND:
            return
        question = self._question(navigator, patch.stamp, origin, scales)
        count = sum(map(len, question.hypotheses))
        if count > _COSTLY_SHARE * _HYPOTHESES_A_SECOND:
            self._failures += 1
        rest = min(self._failures * count / _HYPOTHESES_A_SECOND, _LONGEST_REST)
        self._rests_until = patch.stamp + round(rest * SECOND)
        future = self.executor.submit(self._run, search, question) if self.executor else Future()
        if not self.executor:
            future.set_result(self._run(search, question))
        self._pending = patch.stamp, question, search, height, future

    def _run(self, search: Search, question: Question) -> Guess | None:
        try:
            return search.answer(question)
        except InputError as error:  # one bad window is no reason to stop a flight
            self.fault = str(error)
            return None

    def _start(self, origin: Array) -> complex:
        """Where ``odom`` is said to be zero. With no word of that, a map's own start will do."""
        start = self._settings.start
        place = geodesy.to_level(np.array([*start[:2], origin[2]]), origin) if start else (0.0, 0.0)
        return complex(*place[:2])

    def _reach(self, navigator: Navigator, way: float) -> float:
        """Metres by which the position may be off, at some ``way`` from ``odom``'s zero."""
        if not navigator.is_placed:
            return self._settings.start_error + _LOST_SHARE * way
        return _GATE * math.sqrt(navigator.covariance[3:5, 3:5].trace())

    def _question(
        self, navigator: Navigator, stamp: int, origin: Array, scales: tuple[float, float]
    ) -> Question:
        whole, lead, T = self._mosaic.whole(), self._lead, navigator.frame.T_level_odom
        fresh = lead is not None and 0 < stamp - lead.stamp < _LEAD_LASTS
        if lead and fresh and self._follows(navigator, lead):
            guess, reach = Guess(lead.carried(whole.centre), lead.factor), lead.question.reach
            settling = _SETTLING if self._slip else 0.0
            return Question(whole, origin, guess, 0j, reach, 0.0, (-settling, settling))
        reach = self._reach(navigator, abs(whole.centre))
        if not navigator.is_placed:
            guess = Guess(self._start(origin) + whole.centre, 1 + 0j)
            return Question(whole, origin, guess, whole.centre, reach, math.pi, scales)
        factor = complex(T[0, 0], T[1, 0])
        ahead = whole.centre - complex(*navigator.frame.T_odom_body[:2, 3])
        has_heading = navigator.reference is Reference.GPS
        turn = 2.0 * math.sqrt(navigator.track.factor_variance(1j)) if has_heading else math.pi
        offset, further = self._allowance(navigator, fresh)
        guess = Guess(complex(*navigator.frame.position[:2]) + offset + factor * ahead, factor)
        refines = turn > TURN_SIGMA or any(scales)
        return Question(whole, origin, guess, ahead, reach + further, turn, scales, refines)

    def answer(self, navigator: Navigator) -> Match | None:
        """Any answer that has come, if the one before bears it out. The caller sets ``used``."""
        if not (self._pending and self._pending[-1].done()):
            return None
        (stamp, question, search, height, future), self._pending = self._pending, None
        self.asked, self.covered = self.asked + 1, self.covered + search.covered
        if (found := future.result()) is None:
            return None
        origin = navigator.frame.origin
        if navigator.is_placed and origin is not None and (origin != question.origin).any():
            self._lead = None  # GPS has come meanwhile
            return None
        pixel, lead = abs(found.factor) * question.mosaic.resolution, self._lead
        smear = 0.5 * abs(abs(found.factor) - 1.0) * self._mosaic.span * bool(any(question.scales))
        tilt = math.sqrt(_TILT_ERROR**2 + abs(navigator.covariance[:2, :2].trace()))
        sigma = math.hypot(pixel, tilt * abs(found.factor) * height, smear)
        match = Match(stamp, question.mosaic.centre, found.place, found.factor, sigma, question)
        self._lead = match
        self._rests_until = self._failures = 0
        if lead and 0 < stamp - lead.stamp < _LEAD_LASTS:
            allowed = _AGREEING_PIXELS * pixel + _AGREEING_SHARE * abs(match.place - lead.place)
            allowed += _GATE * self._slip * (stamp - lead.stamp) / SECOND
            match.run += lead.run * (abs(lead.carried(match.at) - match.place) < allowed)
        return match if match.run > 1 else None

    def rescale(self, factor: float, about: complex) -> None:
        """For when ``odom``'s metres have been, from this point on."""
        self._mosaic.rescale(factor, about)
        if lead := self._lead:
            lead.at, lead.factor = about + factor * (lead.at - about), lead.factor / factor
