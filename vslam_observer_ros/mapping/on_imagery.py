"""Finds the aircraft on the user's imagery, which lies some way off the Earth."""

import cmath
import math
from collections import deque

from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.health import Gps
from vslam_observer_ros.mapping.imagery.search import Search
from vslam_observer_ros.mapping.imagery.sources import Imagery
from vslam_observer_ros.mapping.locating import TURN_SIGMA, Locator, Match, Scene
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.navigation.ground import take_match
from vslam_observer_ros.navigation.navigator import Navigator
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
        return navigator.track.imagery_offset, _UNCHECKED_REACH * (not (self.matches or has_lead))

    def _follows(self, navigator: Navigator, lead: Match) -> bool:
        """What drags the position also spoils the heading and the scale."""
        return not lead.used or navigator.trust.follower.misses > 0 or navigator.is_tied

    def give(self, navigator: Navigator, match: Match) -> None:
        """Offers a match to the navigator, and notes whether it is used."""
        frame = navigator.frame
        here = complex(*frame.T_odom_body[:2, 3])
        # A heading by GPS carries the view back to the aircraft better than the view's own does.
        sure = navigator.reference is Reference.GPS and navigator.standing is Gps.USED
        factor = frame.factor if sure and not navigator.is_tied else match.factor
        place = match.place + factor * (here - match.at)
        if not navigator.is_placed:
            frame.origin = match.question.origin
        turn_sigma = TURN_SIGMA if match.question.refines else math.pi
        match.used = take_match(
            navigator, place, match.sigma, cmath.phase(match.factor), turn_sigma
        )
        if match.used:
            self.matches.append((match.stamp, place))
