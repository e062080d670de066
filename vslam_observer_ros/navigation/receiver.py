"""What the navigator remembers of the GPS receiver. It measures, and decides nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.gate import LATE_FIX, exceeds
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import SECOND, Fix, Motion

_MEMORY = 60 * SECOND  # over which a receiver's error wanders
_FROZEN_WAY = 4.0  # deviations of a fix, or metres, that the aircraft must have left it by
_SURE_SPEED = 3.0  # deviations by which a speed must differ from zero
_BRISK = 3.0  # m/s, from which no aircraft stops between two fixes
_CREEP = 3.0  # metres by which a drag may change the innovation from one fix to the next


def _zeros() -> Array:
    return np.zeros(3)


@dataclass
class Dispute:
    """A run of fixes that the position does not follow, with no step among them."""

    began: int = 0
    first_innovation: Array = field(default_factory=_zeros)
    follows_drag: bool = False  # it began with the step that ended a drag
    stepped: bool = False  # it began with any step, while fixes were coming
    refused: bool = False  # or else it is undecided
    latched: float | None = None  # metres that we could have been off, once it is surely at fault


@dataclass
class Receiver:
    """Its standing, and its newest fix."""

    standing: Gps = Gps.ABSENT
    fault: Concern = NO_CONCERN  # why it is not followed; an outage does not clear this
    agreed: float = 0.0  # seconds, with the position that is published
    followed: int = 0  # the stamp of the last fix that was
    followed_sigma: Array = field(default_factory=_zeros)  # its error is in our position
    accepted: bool = False  # by the operator
    dispute: Dispute = field(default_factory=Dispute)
    fix: Fix | None = None
    innovation: Array = field(default_factory=_zeros)
    dragged: bool = False
    unheard: float = 0.0  # seconds since
    frozen: bool = False
    first_seen_at: Array = field(default_factory=_zeros)  # in ``odom``, the place that it gives
    was_moving: bool = False  # by its own last two places

    @property
    def stamp(self) -> int:
        """Of the newest fix."""
        return self.fix.stamp if self.fix else 0

    @property
    def distance(self) -> float:
        """The length of the innovation."""
        return math.hypot(*self.innovation)

    @property
    def disputed_for(self) -> float:
        """In seconds."""
        return (self.stamp - self.dispute.began) / SECOND

    @property
    def pace(self) -> Array:
        """The velocity at which a disputed receiver has been leaving us, if it is being dragged."""
        if not (self.dragged and self.disputed_for > 0.0):
            return _zeros()
        return (self.innovation - self.dispute.first_innovation) / self.disputed_for

    @property
    def sigma(self) -> Array:
        """Of the newest fix. Egomotion fills in what a receiver does not state."""
        return _zeros() if self.fix is None or self.fix.sigma is None else self.fix.sigma

    @property
    def spread(self) -> Array:
        """The same, with what its error has wandered since the last fix that was followed."""
        forgotten = 1.0 - math.exp(-max(self.stamp - self.followed, 0) / _MEMORY)
        return np.maximum(self.sigma, self.followed_sigma) * math.sqrt(1.0 + 2.0 * forgotten)

    def hear(self, motion: Motion, fix: Fix, innovation: Array, in_odom: Array) -> None:
        """Takes a new fix. A step toward us, or out of a drag, opens a dispute anew."""
        self.frozen = self._is_frozen(motion, fix, in_odom)
        self.fix, heard = fix, self.standing is not Gps.ABSENT
        creep = _CREEP + LATE_FIX * motion.speed * self.dragged
        stepped = bool(exceeds(innovation - self.innovation, self.sigma, creep))
        reopens = stepped and (self.dragged or math.hypot(*innovation) < self.distance)
        if reopens or self.fault is not Concern.GPS_DISAGREES:
            latched = None if reopens else self.dispute.latched
            self.dispute = Dispute(
                fix.stamp, innovation, stepped and self.dragged, stepped and heard, latched=latched
            )
        self.innovation, self.dragged, self.unheard = innovation, motion.dragged, 0.0

    def _is_frozen(self, motion: Motion, fix: Fix, here: Array) -> bool:
        """Whether it repeats a place that the aircraft has surely left."""
        last = self.fix
        if last is None or (fix.geodetic[:2] != last.geodetic[:2]).any():
            way = geodesy.rough_distance(fix.geodetic, last.geodetic) if last else 0.0
            self.was_moving = way > _BRISK * (fix.stamp - self.stamp) / SECOND and not self.fault
            self.first_seen_at = here
            return False
        unscaled = Concern.NO_SCALE in motion.concerns and Concern.NO_VISION not in motion.concerns
        moves = motion.sound or unscaled or motion.speed > _SURE_SPEED * motion.speed_sigma
        left = math.dist(here[:2], self.first_seen_at[:2]) > _FROZEN_WAY * max(self.sigma[0], 1.0)
        return self.frozen or (left and (moves or self.was_moving))
