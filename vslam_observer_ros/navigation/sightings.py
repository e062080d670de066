"""The navigator's rules for a sighting of a mapped place."""

import math

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.navigation.hypothesis import Hypothesis
from vslam_observer_ros.navigation.navigator import EARNED, Navigator
from vslam_observer_ros.recognition.matching import Sighting

_SIGHTING_GATE = 4.0  # deviations
_PLACE_SHARE = 0.3  # of a place's variance that its neighbours do not share
_SIGHTING_HEADING = 0.03  # radians


def judge_sighting(
    navigator: Navigator,
    stamp: int,
    sighting: Sighting,
    innovation: Array,
    variance: Array,
    stored: bool,
) -> bool:
    """Whether a sighting of a place of some ``variance`` passes the gate. It may settle a tie.

    A place of this flight is no evidence against a position that it may have been mapped from.
    """
    spread = math.sqrt(variance.sum() + 3.0 * sighting.sigma**2)
    tested = [r for r in navigator.rivals if stored or r.agreed >= EARNED]
    proved = [r for r in tested if r.is_at(innovation, spread, _SIGHTING_GATE)]
    reach = _SIGHTING_GATE * math.hypot(navigator.uncertainty.sigma, spread)
    if math.hypot(*innovation) < reach or (stored and not navigator.is_placed):
        navigator.rivals = [r for r in navigator.rivals if r in proved or r not in tested]
        return True
    if navigator.receiver.standing is Gps.USED:
        if tie := next((r for r in proved if r.concern is Concern.GPS_JUMPED), None):
            navigator.return_to(tie)
        else:
            navigator.doubt(Hypothesis(innovation, spread, 0.0, Concern.GPS_OFF_MAP), stamp)
    return False


def take_sighting(
    navigator: Navigator, sighting: Sighting, innovation: Array, variance: Array
) -> None:
    """Moves toward a sighting that has passed."""
    noise = sighting.sigma**2 + _PLACE_SHARE * variance
    navigator.approach(innovation, variance, noise, sighting.turn, _SIGHTING_HEADING)
