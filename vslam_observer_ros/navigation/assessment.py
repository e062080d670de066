"""A pose's state and its reasons, from what the navigator has decided."""

from vslam_observer_ros.explanations import VERDICT
from vslam_observer_ros.health import Concern, Gps, Health, State
from vslam_observer_ros.measurements import Motion, Reference
from vslam_observer_ros.navigation.navigator import LARGE_SIGMA, Navigator


def assess(
    navigator: Navigator,
    motion: Motion,
    sigma: float,
    protection: float,
    unplaced: bool,
    on_map: bool,
) -> Health:
    """Returns the health of a pose whose position has that ``sigma`` and ``protection``."""
    standing, concerns, trust = navigator.standing, motion.concerns, navigator.trust
    if navigator.reference is Reference.GPS_POSITION:
        concerns |= Concern.NO_HEADING
    elif navigator.reference is Reference.GPS:  # whatever a new estimator lacks
        concerns &= ~Concern.NO_HEADING
    for rival in [] if trust.refused else trust.rivals:
        if trust.odds(rival) > -VERDICT:
            by_gps = Concern.GPS_JUMPED if rival.is_stepped else Concern.GPS_DRIFTING
            concerns |= rival.concern or by_gps
    if Concern.GPS_UNCONFIRMED in concerns:  # it is as likely to be the new estimate that drifts
        concerns &= ~Concern.GPS_DRIFTING
    lost = navigator.is_lost(motion, on_map)
    fault = Concern.GPS_FROZEN if navigator.receiver.frozen else Concern.GPS_DISAGREES
    for concern, applies in (
        (Concern.GPS_WITHHELD if navigator.rehearsal else Concern.NO_GPS, standing is Gps.ABSENT),
        (fault, standing is Gps.REFUSED),
        (Concern.RESTARTED, navigator.restarted),
        (Concern.UNPLACED, unplaced),
        (Concern.NOT_ON_EARTH, not navigator.is_placed),
        (Concern.UNCERTAIN, lost or not sigma < LARGE_SIGMA),
    ):
        if applies:
            concerns |= concern
    state = State.LOST if lost or unplaced else State.DEGRADED if concerns else State.GOOD
    error = navigator.rehearsal.error if navigator.rehearsal else None
    lied_for = navigator.track.age if trust.refused else 0.0
    return Health(state, standing, sigma, concerns, on_map, error, protection, lied_for)
