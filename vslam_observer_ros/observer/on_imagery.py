"""Finds the aircraft on the user's imagery, which lies some way off the Earth."""

import cmath
import math
from collections import deque

import numpy as np

from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.health import Gps
from vslam_observer_ros.imagery.search import Search
from vslam_observer_ros.imagery.sources import Imagery
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.navigation.matches import take_match
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.observer.locating import TURN_SIGMA, Locator, Match, Scene
from vslam_observer_ros.parameters.definition import MapParameters

_UNCHECKED_REACH = 70.0  # metres from GPS that imagery is looked for, until it has been found


class ImageryLocator(Locator):
    """It searches beside GPS too, to measure the imagery's bias and to hold GPS to it."""

    def __init__(self, settings: MapParameters) -> None:
        super().__init__(settings)
        self.imagery = Imagery(user_path(settings.imagery))
        self.matches: deque[tuple[int, complex]] = deque(maxlen=20_000)  # that were used
        self._search = Search(self.imagery)

    def _search_for(self, navigator: Navigator, scene: Scene) -> Search | None:
        return self._search if navigator.is_placed or self._settings.start else None

    def _allowance(self, navigator: Navigator, has_lead: bool) -> tuple[complex, float]:
        bias = navigator.bias
        return complex(*bias.offset[:2]), _UNCHECKED_REACH * (not (bias.measured or has_lead))

    def _follows(self, navigator: Navigator, lead: Match) -> bool:
        """What drags the position also spoils the heading and the scale."""
        return not lead.used or navigator.bias.is_strained

    def give(self, navigator: Navigator, match: Match) -> None:
        """Offers a match to the navigator, and notes whether it is used."""
        frame = navigator.frame
        heading, here = so3.twist_about_z(frame.T_level_odom), complex(*frame.T_odom_body[:2, 3])
        turn = cmath.phase(match.factor / cmath.rect(1.0, heading))
        # A heading by GPS carries the view back to the aircraft better than the view's own does.
        sure = navigator.reference is Reference.GPS and navigator.receiver.standing is Gps.USED
        sure &= not navigator.bias.is_strained
        factor = cmath.rect(1.0, heading) if sure else match.factor
        place = match.place + factor * (here - match.at)
        gap = place - complex(*frame.position[:2])
        if not navigator.is_placed:
            frame.origin = match.question.origin
        innovation = np.array([gap.real, gap.imag, 0.0])
        turn_sigma = TURN_SIGMA if match.question.refines else math.pi
        match.used = take_match(
            navigator, match.stamp, innovation, match.sigma, turn, turn_sigma, match.run
        )
        if match.used:
            self.matches.append((match.stamp, place))
