"""Gives the navigator's tracks what the user's imagery and the map's places have shown."""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Reference
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.navigation.track import (
    IMAGERY,
    IMAGERY_SIGMA,
    ON_EARTH,
    ON_IMAGERY,
    POSITION,
    Track,
)
from vslam_observer_ros.navigation.trust import SURE, Trust

_PLACE_SHARE = 0.3  # of a place's variance that its neighbours do not share
_NO_HEADING = 1.0  # radians; a heading with a larger deviation was not measured


def take_match(
    navigator: Navigator, place: complex, sigma: float, heading: float, turn_sigma: float
) -> bool:
    """Takes the body's place on the imagery. Returns whether the published track fits it."""
    measured, variance = np.array([place.real, place.imag]), np.full(2, sigma**2)
    trust, has_gps = navigator.trust, navigator.standing is Gps.USED
    if not navigator.is_placed:  # the imagery itself then stands for the Earth
        height = navigator.track.position[2]
        navigator.place_without_heading(np.append(measured, height), navigator.track.drift_variance)
        navigator.track.set(IMAGERY, np.zeros(2), 0.0)
        navigator.track.base[:2] = IMAGERY_SIGMA**2
    concern = Concern.GPS_OFF_IMAGERY if has_gps else Concern.OFF_IMAGERY
    fitting = trust.take_ground(ON_IMAGERY, measured, variance, concern, has_gps)
    for track in fitting:
        if track is trust.follower and has_gps:  # a fix's own error is no offset of the imagery
            track.P[POSITION, POSITION] += np.diag(track.base)
        track.update(ON_IMAGERY, measured, variance)
    return _settle(navigator, fitting, heading, turn_sigma)


def take_place(
    navigator: Navigator,
    position: Array,
    sigma: float,
    variance: Array,
    heading: float,
    turn_sigma: float,
) -> bool:
    """Takes the body's position by a mapped place, which has a ``variance`` of its own.

    Returns whether the published track fits it.
    """
    trust, has_gps = navigator.trust, navigator.standing is Gps.USED
    if not navigator.is_placed and navigator.frame.origin is not None:
        navigator.place_without_heading(position, variance)
    apart = sigma**2 + variance + navigator.track.base
    fitting = trust.take_ground(ON_EARTH, position, apart, Concern.GPS_OFF_MAP, has_gps)
    for track in fitting:
        if not (track is trust.follower and has_gps):
            least = np.minimum(track.variance, variance)  # it can become no surer than the place
            noise = sigma**2 + _PLACE_SHARE * variance + np.maximum(variance - track.base, 0.0)
            track.update(ON_EARTH, position, noise)
            track.base = np.maximum(track.base, least - track.drift_variance)
    return _settle(navigator, fitting, heading, turn_sigma)


def _settle(navigator: Navigator, fitting: list[Track], heading: float, turn_sigma: float) -> bool:
    """Gives the tracks that fit the ground its heading, and moves to the one that is chosen."""
    trust, has_fixes = navigator.trust, navigator.standing is not Gps.ABSENT
    for track in fitting:
        track.own_error = 0.0
        if turn_sigma < _NO_HEADING:
            track.update_heading(heading, turn_sigma**2)
    trust.decide(navigator.refuses or not has_fixes)
    if has_fixes and not navigator.receiver.frozen:
        navigator.standing = Gps.REFUSED if trust.refused else Gps.USED
    elif trust.refused and navigator.track.concern:  # with no GPS, our own motion had erred
        navigator.trust = Trust(navigator.track)
        navigator.track.ceiling, navigator.track.concern = SURE, Concern(0)
    if navigator.is_placed and navigator.track.has_heading:
        navigator.reference = Reference.GPS
    if navigator.standing is not Gps.USED or not navigator.adopted:
        navigator.publish()
    return navigator.track in fitting
