"""A pose's state and its reasons, from what the navigator has decided."""

from vslam_observer_ros.health import Concern, Gps, Health, State
from vslam_observer_ros.measurements import Motion, Reference
from vslam_observer_ros.navigation.navigator import LARGE_SIGMA, Navigator


def assess(
    navigator: Navigator, motion: Motion, sigma: float, unplaced: bool, on_map: bool
) -> Health:
    """The health of a pose whose position has that ``sigma``."""
    standing, concerns = navigator.receiver.standing, motion.concerns
    if navigator.reference is Reference.GPS_POSITION:
        concerns |= Concern.NO_HEADING
    elif navigator.reference is Reference.GPS:  # whatever a new estimator lacks
        concerns &= ~Concern.NO_HEADING
    lost = navigator.is_lost(motion, on_map)
    for concern, applies in (
        *((rival.concern, True) for rival in navigator.rivals),
        (Concern.GPS_WITHHELD if navigator.rehearsal else Concern.NO_GPS, standing is Gps.ABSENT),
        (navigator.receiver.fault, standing is Gps.REFUSED),
        (Concern.RESTARTED, navigator.restarted),
        (Concern.UNPLACED, unplaced),
        (Concern.NOT_ON_EARTH, not navigator.is_placed),
        (Concern.UNCERTAIN, lost or not sigma < LARGE_SIGMA),
    ):
        if applies:
            concerns |= concern
    state = State.LOST if lost or unplaced else State.DEGRADED if concerns else State.GOOD
    error = navigator.rehearsal.error if navigator.rehearsal else None
    return Health(state, standing, sigma, concerns, on_map, error)
