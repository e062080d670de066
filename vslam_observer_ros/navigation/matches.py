"""The navigator's rules for a match with imagery, which has a bias of its own."""

import math

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Reference
from vslam_observer_ros.navigation.bias import Bias
from vslam_observer_ros.navigation.hypothesis import Hypothesis
from vslam_observer_ros.navigation.navigator import EARNED, OFF_MAP_LAPSE, Navigator

_MATCH_GATE = 4.5  # deviations
_OVERRULING = 5  # matches in a row, that outweigh a receiver or our own σ
_DRAG_SHOWS = 6.0  # seconds in which a brisk one parts GPS from the imagery
_LONGEST_MATCH_GAP = 2.0  # seconds that one match stands for


def take_match(
    navigator: Navigator,
    stamp: int,
    innovation: Array,
    sigma: float,
    turn: float,
    turn_sigma: float,
    run: int,
) -> bool:
    """Whether a match with the imagery, the last of a ``run`` that agree, is used."""
    follows_gps = navigator.receiver.standing is Gps.USED
    if follows_gps and navigator.bias.is_belied_by(innovation):
        navigator.bias = Bias()
    bias, u = navigator.bias, navigator.uncertainty
    interval = min((stamp - navigator.matched) / SECOND, _LONGEST_MATCH_GAP)
    navigator.matched = stamp
    own, residual = float(u.variance[:2].mean()), innovation - bias.offset
    spread = math.sqrt(own + sigma**2 + bias.variance)
    passes = math.hypot(*residual) < _MATCH_GATE * spread or not navigator.is_placed
    disputes_gps = follows_gps and not passes and bias.measured > 0.0
    is_a_tie = disputes_gps and not (navigator.refuses and bias.is_borne_out)
    if is_a_tie or (not passes and run < _OVERRULING):
        _doubt(navigator, residual, spread, stamp, disputes_gps)
        return False
    bias.strain = 0.0
    if disputes_gps:
        navigator.return_to(Hypothesis(residual, spread, EARNED, Concern.GPS_OFF_MAP))
    elif follows_gps:
        bias.learn(innovation, own + sigma**2, interval)
        if navigator.reference < Reference.GPS:
            navigator.approach(residual, u.variance, u.variance, turn, turn_sigma)
    else:
        if not passes:  # it is our own σ that was wrong
            u.fix(u.variance + residual**2, u.heading_variance + turn**2, tied=False)
        elif navigator.is_placed and not (bias.measured or navigator.held_by_imagery):
            bias.share(innovation, float(u.drift_variance[:2].mean()) + sigma**2)
            residual = innovation - bias.offset
        navigator.held_by_imagery = True
        u.lag(0.5 * float(residual @ residual) - sigma**2)
        vertical = u.variance[2] if navigator.has_altitude else min(u.variance[2], bias.variance)
        variance = np.array([bias.variance, bias.variance, vertical])
        navigator.approach(residual, variance, np.full(3, sigma**2), turn, turn_sigma)
    navigator.rivals = [r for r in navigator.rivals if r.concern is not Concern.OFF_IMAGERY]
    _settle_ties(navigator, spread)
    if bias.is_disputed:
        _doubt(navigator, residual, spread, stamp, may_be_a_drag=True)
    return True


def _doubt(
    navigator: Navigator, residual: Array, spread: float, stamp: int, may_be_a_drag: bool
) -> None:
    seen = Hypothesis(residual, spread, 0.0, Concern.OFF_IMAGERY)
    if may_be_a_drag:  # which goes on, and soon spoils the matches that would show it
        seen.velocity, stamp = residual / _DRAG_SHOWS, stamp + OFF_MAP_LAPSE
    navigator.doubt(seen, stamp)


def _settle_ties(navigator: Navigator, spread: float) -> None:
    """A match settles the ties. One that is too far from GPS for a bias is a tie itself."""
    bias = navigator.bias
    if bias.is_implausible:
        navigator.rivals = [r for r in navigator.rivals if r.concern is not Concern.GPS_OFF_IMAGERY]
        navigator.rivals.append(Hypothesis(bias.offset, spread, 0.0, Concern.GPS_OFF_IMAGERY))
    else:
        reach = _MATCH_GATE * spread
        navigator.rivals = [r for r in navigator.rivals if math.hypot(*r.separation) < reach]
