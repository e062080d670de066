"""Asks the imagery where each view is, and gives what it is sure of to the navigator."""

import cmath
import math
from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps
from vslam_observer_ros.imagery.mosaic import Mosaic, laid
from vslam_observer_ros.imagery.search import Guess, Question, Search, resolution_for
from vslam_observer_ros.imagery.sources import Imagery
from vslam_observer_ros.measurements import SECOND, Motion, Patch, Reference
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.observer.scaling import Scaling
from vslam_observer_ros.parameters.definition import MapParameters

_LEAST_HEIGHT = 12.0  # metres
_GATE = 4.0  # deviations
_LOST_SHARE = 0.2  # of the way from the start, by which dead reckoning may be off
_UNCHECKED_REACH = 70.0  # metres from GPS that imagery is looked for, until it has been found
_TILT_ERROR, _TURN_SIGMA = 0.01, 0.015  # radians
_AGREEING_PIXELS = 4.0  # by which two matches may differ
_AGREEING_SHARE = 0.08  # and of the way between them
_LEAD_LASTS = 8 * SECOND
_SETTLING = 0.22  # the logarithm of a factor, by which a young filter's scale may move meanwhile
_LONGEST_GAP = 4.0  # seconds between views; old ones would vouch for the way made since
# A wide search waits for new ground before it is tried again, and longer each time.
_HYPOTHESES_A_SECOND, _LONGEST_REST = 500, 6.0


@dataclass
class Match:
    """The point ``at`` of ``odom`` lies at ``place`` on the imagery, in the level frame."""

    stamp: int
    at: complex
    place: complex
    factor: complex
    sigma: float
    reach: float  # metres within which it had to stand out, as must those that bear it out
    run: int = 1  # of matches in a row that have agreed
    used: bool = False

    def carried(self, to: complex) -> complex:
        """Where it puts another point of ``odom``."""
        return self.place + self.factor * (to - self.at)


class Locator:
    """With an ``executor`` the search runs beside the poses, and its answer is taken later."""

    def __init__(self, settings: MapParameters) -> None:
        self.imagery = Imagery(user_path(settings.imagery))
        self.executor: Executor | None = None
        self.matches: deque[tuple[int, complex]] = deque(maxlen=20_000)  # that were used
        self.asked = self.covered = 0  # searches, and those that had imagery to look at
        self.fault = ""  # why the imagery could not be read, if it could not
        self._settings, self._search, self._mosaic = settings, Search(self.imagery), Mosaic()
        self._pending: tuple[int, Question, float, Future[Guess | None]] | None = None
        self._lead: Match | None = None
        self._slip = 0.0  # m/s by which ``odom`` may stray, while a young filter finds its scale
        self._epoch = self._viewed = self._rests_until = self._failures = 0

    def ask(
        self,
        navigator: Navigator,
        patch: Patch,
        pose: tuple[Motion, Array],
        ground: Array,
        height: float,
        scaling: Scaling,
    ) -> None:
        """Takes a view with its pose, the landmarks under it and its height, all in ``odom``."""
        (motion, T), frame, start = pose, navigator.frame, self._settings.start
        interval = abs(patch.stamp - self._viewed) / SECOND
        is_tied = motion.epoch == self._epoch and interval < _LONGEST_GAP
        self._epoch, self._viewed = motion.epoch, patch.stamp
        if not is_tied:
            self._lead = None
            self._mosaic.clear()
        origin = frame.origin if navigator.is_placed or not start else navigator.origin_at(start)
        if origin is None or height < _LEAST_HEIGHT or not (navigator.is_placed or start):
            return
        scales = scaling.range()
        finest = self.imagery.resolution * math.exp(-scales[1])
        view = laid(patch, T, motion.lens_error, ground, height, resolution_for(height, finest))
        self._slip = motion.speed_sigma * scaling.is_settling
        self._mosaic.add(view, height, interval * self._slip)
        if self._pending or 0 < self._rests_until - patch.stamp <= _LONGEST_REST * SECOND:
            return
        question = self._question(navigator, patch.stamp, origin, scales)
        count = sum(map(len, question.hypotheses))
        self._failures += count > _HYPOTHESES_A_SECOND / 10
        rest = min(self._failures * count / _HYPOTHESES_A_SECOND, _LONGEST_REST)
        self._rests_until = patch.stamp + round(rest * SECOND)
        future = self.executor.submit(self._answer, question) if self.executor else Future()
        if not self.executor:
            future.set_result(self._answer(question))
        self._pending = patch.stamp, question, height, future

    def _answer(self, question: Question) -> Guess | None:
        try:
            return self._search.answer(question)
        except InputError as error:  # one bad window is no reason to stop a flight
            self.fault = str(error)
            return None

    def _question(
        self, navigator: Navigator, stamp: int, origin: Array, scales: tuple[float, float]
    ) -> Question:
        whole, lead, T = self._mosaic.whole(), self._lead, navigator.frame.T_level_odom
        fresh = lead is not None and 0 < stamp - lead.stamp < _LEAD_LASTS
        # What drags the position also spoils the heading and the scale, so they come from the lead.
        if lead and fresh and (not lead.used or navigator.bias.is_strained):
            guess = Guess(lead.carried(whole.centre), lead.factor)
            settling = _SETTLING if self._slip else 0.0
            return Question(whole, origin, guess, 0j, lead.reach, 0.0, (-settling, settling))
        here, factor = complex(*navigator.frame.T_odom_body[:2, 3]), complex(T[0, 0], T[1, 0])
        ahead = whole.centre - here
        if not navigator.is_placed:  # `odom` is zero at the start
            reach = self._settings.start_error + _LOST_SHARE * abs(whole.centre)
            guess = Guess(whole.centre, 1 + 0j)
            return Question(whole, origin, guess, whole.centre, reach, math.pi, scales)
        has_heading = navigator.reference is Reference.GPS
        turn = 2.0 * math.sqrt(navigator.uncertainty.heading_variance) if has_heading else math.pi
        sigma = math.sqrt(navigator.covariance[3:5, 3:5].trace())
        reach = _GATE * sigma + _UNCHECKED_REACH * (not (navigator.bias.measured or fresh))
        place = complex(*(navigator.frame.position + navigator.bias.offset)[:2]) + factor * ahead
        refines = turn > _TURN_SIGMA or any(scales)
        return Question(whole, origin, Guess(place, factor), ahead, reach, turn, scales, refines)

    def answer(self, navigator: Navigator) -> Match | None:
        """Gives the navigator any answer that has come. Returns it if it was used."""
        if not (self._pending and self._pending[3].done()):
            return None
        (stamp, question, height, future), self._pending = self._pending, None
        self.asked, self.covered = self.asked + 1, self.covered + self._search.covered
        if (found := future.result()) is None:
            return None
        pixel, lead = abs(found.factor) * question.mosaic.resolution, self._lead
        smear = 0.5 * abs(abs(found.factor) - 1.0) * self._mosaic.span * bool(any(question.scales))
        tilt = math.sqrt(_TILT_ERROR**2 + abs(navigator.covariance[:2, :2].trace()))
        sigma = math.hypot(pixel, tilt * abs(found.factor) * height, smear)
        match = Match(
            stamp, question.mosaic.centre, found.place, found.factor, sigma, question.reach
        )
        self._lead = match
        self._rests_until = self._failures = 0
        if lead and 0 < stamp - lead.stamp < _LEAD_LASTS:
            allowed = _AGREEING_PIXELS * pixel + _AGREEING_SHARE * abs(match.place - lead.place)
            allowed += _GATE * self._slip * (stamp - lead.stamp) / SECOND
            match.run += lead.run * (abs(lead.carried(match.at) - match.place) < allowed)
        match.used = match.run > 1 and self._give(navigator, match, question)
        return match if match.used else None

    def _give(self, navigator: Navigator, match: Match, question: Question) -> bool:
        frame, origin = navigator.frame, question.origin
        if navigator.is_placed and frame.origin is not None and (frame.origin != origin).any():
            self._lead = None  # GPS has come meanwhile
            return False
        heading, here = so3.twist_about_z(frame.T_level_odom), complex(*frame.T_odom_body[:2, 3])
        turn = cmath.phase(match.factor / cmath.rect(1.0, heading))
        # A heading by GPS carries the view back to the aircraft better than the view's own does.
        sure = navigator.reference is Reference.GPS and navigator.receiver.standing is Gps.USED
        sure &= not navigator.bias.is_strained
        place = match.place + cmath.rect(1.0, heading) * (here - match.at) if sure else None
        gap = (place or match.carried(here)) - complex(*frame.position[:2])
        if not navigator.is_placed:
            frame.origin = origin
        innovation = np.array([gap.real, gap.imag, 0.0])
        turn_sigma = _TURN_SIGMA if question.refines else math.pi
        used = navigator.take_match(
            match.stamp, innovation, match.sigma, turn, turn_sigma, match.run
        )
        if used:
            self.matches.append((match.stamp, place or match.carried(here)))
        return used

    def rescale(self, factor: float, about: complex) -> None:
        """For when ``odom``'s metres have been, from this point on."""
        self._mosaic.rescale(factor, about)
        if lead := self._lead:
            lead.at, lead.factor = about + factor * (lead.at - about), lead.factor / factor
