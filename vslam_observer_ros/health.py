"""The words for how far a pose may be trusted, and why. ``navigation.navigator`` chooses them."""

import math
from dataclasses import dataclass
from enum import Enum, IntEnum, IntFlag, auto
from functools import lru_cache


class State(str, Enum):
    """The three states of a pose, best first."""

    GOOD = "good"
    DEGRADED = "degraded"  # usable, but something that holds it is missing
    LOST = "lost"


class Gps(IntEnum):
    """How GPS stands at a pose, whether or not a fix came with its frame."""

    ABSENT = 0
    USED = 1
    REFUSED = 2


class Concern(IntFlag):
    """What the stages have seen to be amiss, roughly the worst first."""

    UNCERTAIN = auto()
    UNPLACED = auto()
    GPS_FROZEN = auto()
    GPS_DISAGREES = auto()
    GPS_JUMPED = auto()
    GPS_OFF_MAP = auto()
    GPS_DRIFTING = auto()
    NO_EGOMOTION = auto()
    RESTARTED = auto()
    NO_IMU = auto()
    PICTURE_FROZEN = auto()
    NO_VISION = auto()
    MISFIT = auto()
    NO_SCALE = auto()
    NO_ACCELEROMETER = auto()
    NO_GPS = auto()
    GPS_UNCONFIRMED = auto()
    NO_HEADING = auto()
    GPS_WITHHELD = auto()
    NO_TRACKER = auto()
    GPS_OFF_IMAGERY = auto()
    OFF_IMAGERY = auto()
    NOT_ON_EARTH = auto()


NO_CONCERN = Concern(0)
_REASONS = {
    Concern.UNCERTAIN: "the speed or the position is too uncertain",
    Concern.UNPLACED: "no ground of the map or the imagery has been recognised yet",
    Concern.GPS_FROZEN: "GPS is frozen",
    Concern.GPS_DISAGREES: "GPS disagrees with the estimate",
    Concern.GPS_JUMPED: "GPS jumped and was followed",
    Concern.GPS_OFF_MAP: "GPS disagrees with recognised ground",
    Concern.GPS_DRIFTING: "GPS is drifting away from the estimate, and is still followed",
    Concern.NO_EGOMOTION: "egomotion is away",
    Concern.RESTARTED: "egomotion has started again",
    Concern.NO_IMU: "the IMU or odometry has stalled or saturated",
    Concern.PICTURE_FROZEN: "the picture is frozen",
    Concern.NO_VISION: "the camera does not hold the pose",
    Concern.MISFIT: "the images do not fit the motion",
    Concern.NO_SCALE: "the scale is a guess",
    Concern.NO_ACCELEROMETER: "there is no accelerometer",
    Concern.NO_GPS: "there is no GPS",
    Concern.NOT_ON_EARTH: "the pose is relative to its start and not yet on the Earth",
    Concern.GPS_UNCONFIRMED: "GPS is not confirmed yet",
    Concern.NO_HEADING: "the heading needs movement",
    Concern.GPS_WITHHELD: "GPS is withheld for a rehearsal",
    Concern.NO_TRACKER: "no bearings come from the tracker",
    Concern.GPS_OFF_IMAGERY: "GPS and the imagery lie far apart",
    Concern.OFF_IMAGERY: "the imagery has the aircraft elsewhere",
}


@dataclass(frozen=True)
class Health:
    """The standing of one pose."""

    state: State
    gps: Gps
    sigma: float  # the root of the trace of the position's covariance
    concerns: Concern
    on_map: bool = False  # whether recognised ground holds it
    withheld_error: float | None = None  # metres from the fixes, in a rehearsal
    protection: float = math.inf  # metres: holds the truth under every explanation not ruled out
    lied_for: float = 0.0  # seconds for which a refused receiver is believed to have lied

    @property
    def reason(self) -> str:
        """Why it is not good, in words; empty if it is."""
        return "; ".join(reasons(self.concerns, self.on_map))


@lru_cache
def reasons(concerns: Concern, on_map: bool = False) -> tuple[str, ...]:
    """Each concern in words."""
    texts = tuple(text for concern, text in _REASONS.items() if concern & concerns)
    return texts + ("recognised ground holds the pose",) * (on_map and bool(texts))
