"""How wrong the navigator's position may be. Motion only grows it; see docs/health.md."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.gate import SIGMAS
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Motion

# The errors that are carried. The last two are in units of their own deviation.
_HEADING, _POSITION, _SCALE, _CURVE = 0, slice(1, 4), 4, 5
_IN_A_POSE = slice(2, 6)  # where the first four lie in the covariance of a pose
_CURVE_RATE = 0.125  # radians for each radian of flow, as a multiple of the scale's error
_HEIGHT_SHARE = 0.3  # of a drift across the ground; the camera holds the height better
_HEADING_WALK = 1e-3  # rad/√s
_PLAUSIBLE_SPEED, _PLAUSIBLE_SHARE = 0.15, 0.05  # m/s, and a share of the speed
_SETTLED_SPEED = 0.3  # m/s of deviation
_ANY_SPEED = 15.0  # m/s that an estimator which GPS has not borne out may be unaware of
_DOUBTFUL_SPEED, _DOUBTFUL_SHARE = 1.0, 0.15  # likewise
_UNCHECKED_RATE = 0.8  # m/s: a third of a brisk drag
_LAG_SHARE = 0.5  # of a sighting's excess; the rest is taken to be its own long tail
_LEAST_PULL = 5.0  # metres
_MOST_UNCHECKED = 6.0  # metres
_SUSPECT_RATE, _MOST_SUSPECT = 1.5, 40.0  # m/s and metres: the same, once a drag has been seen


@dataclass
class Uncertainty:
    """The estimator's own covariance, while that is the position's, and all that it leaves out.

    Errors of heading, scale and the curve of the path last. So they grow with the way flown, and
    cancel on a route that comes back.
    """

    carried: Array = field(default_factory=lambda: _fresh(np.zeros(3), 0.0))
    estimator: Array = field(default_factory=lambda: np.zeros((6, 6)))  # of its pose
    tied: bool = True  # whether the position has moved only as the estimator's has
    creep: float = 0.0  # metres, from errors of the velocity that no covariance holds
    floor: Array = field(default_factory=lambda: np.zeros(3))  # the variance of the last fix itself
    at_fix: Array | None = None  # the position's variance at the last fix
    # While nothing checks GPS:
    pulled: Array = field(default_factory=lambda: np.zeros(3))  # beyond the error of our speed
    unchecked: float = 0.0  # metres by which GPS may have dragged it while nothing could tell
    suspect: bool = False  # it may have been dragged, and no manoeuvre has cleared it since
    unproven: bool = False  # a new estimator took its velocity from GPS, and has not turned since
    # Bounds on the drift since the last fix, that do not trust the covariance:
    plausible: float = 0.0  # metres, as far as the estimator has been confirmed
    doubt: float = 0.0  # metres more, for the time that the images did not vouch for it

    @property
    def covariance(self) -> Array:
        """Of the pose, as (δθ, δp)."""
        covariance = self.estimator.copy()
        covariance[_IN_A_POSE, _IN_A_POSE] += self.carried[:_SCALE, :_SCALE]
        covariance[(3, 4, 5), (3, 4, 5)] += (self.creep * np.array([1.0, 1.0, _HEIGHT_SHARE])) ** 2
        return covariance

    @property
    def variance(self) -> Array:
        """Of the position, along each axis."""
        return np.abs(self.covariance.diagonal()[3:])

    @property
    def sigma(self) -> float:
        """The root of its sum."""
        return math.sqrt(self.variance.sum())

    @property
    def is_pulled(self) -> bool:
        """Whether GPS has pulled the position further than its own wander would."""
        return math.hypot(*self.pulled[:2]) > _LEAST_PULL

    @property
    def slack(self) -> float:
        """Metres by which a suspected drag may have carried it further from a rival, beyond σ."""
        return 0.5 * SIGMAS * self.unchecked if self.suspect else 0.0

    @property
    def drift_variance(self) -> Array:
        """The part of that which has come since the last fix."""
        return np.maximum(self.variance - (0.0 if self.at_fix is None else self.at_fix), 0.0)

    @property
    def heading_variance(self) -> float:
        """In rad²."""
        return float(abs(self.estimator[2, 2]) + self.carried[_HEADING, _HEADING])

    def grow(self, motion: Motion, shift: Array, dt: float, gps: Gps, in_a_tie: bool) -> None:
        """Takes an increment of the position."""
        F = np.eye(6)
        F[_POSITION, _HEADING] = -shift[1], shift[0], 0.0
        F[_POSITION, _SCALE] = motion.scale_error * shift
        F[_HEADING, _CURVE] = _CURVE_RATE * motion.scale_error * motion.flow_rate * dt
        self.carried = F @ self.carried @ F.T
        if self.tied:
            # Until its speed has settled, a filter that GPS has not borne out overrates its scale.
            unsettled = max(motion.speed_sigma - _SETTLED_SPEED, 0.0) * (not motion.confirmed)
            self.creep += dt * (motion.scene_speed + 0.5 * unsettled)
        else:
            self.creep += dt * motion.speed_sigma / math.sqrt(2.0)
            self.carried[_HEADING, _HEADING] += _HEADING_WALK**2 * dt
        if motion.confirmed:
            self.plausible += dt * (_PLAUSIBLE_SPEED + _PLAUSIBLE_SHARE * motion.speed)
        else:
            self.plausible += dt * (_ANY_SPEED + 2.0 * motion.speed)  # it may have turned round
        blind = Concern.NO_VISION in motion.concerns and Concern.MISFIT not in motion.concerns
        if not (motion.sound or blind) or Concern.NO_IMU in motion.concerns:
            self.doubt += dt * (_DOUBTFUL_SPEED + _DOUBTFUL_SHARE * motion.speed)
            if not motion.confirmed and self.floor.any():  # nothing at all has borne it out
                self.creep += dt * _DOUBTFUL_SHARE * motion.speed / SIGMAS
        self.suspect |= motion.dragged or Concern.GPS_DISAGREES in motion.concerns
        if gps is Gps.USED:
            self._follow_unchecked(motion, dt, in_a_tie)

    def _follow_unchecked(self, motion: Motion, dt: float, in_a_tie: bool) -> None:
        """Allows for a drag that the estimator could not feel, while GPS is followed."""
        vouches = motion.sound and Concern.NO_IMU not in motion.concerns
        self.suspect &= not (vouches and motion.proven)
        self.unproven &= not (vouches and motion.proven)
        checked = vouches and motion.confirmed and not (self.suspect or self.unproven or in_a_tie)
        if checked:
            self.unchecked = max(self.unchecked - dt * _UNCHECKED_RATE, 0.0)
        elif self.suspect:
            self.unchecked = min(self.unchecked + dt * _SUSPECT_RATE, _MOST_SUSPECT)
        elif self.unchecked < _MOST_UNCHECKED:
            self.unchecked += dt * _UNCHECKED_RATE
        any_way = 2.0 * motion.speed * (Concern.NO_HEADING in motion.concerns)
        explained = math.inf if checked else dt * (3.0 * motion.speed_sigma + any_way)
        if Concern.NO_VISION in motion.concerns and self.is_pulled:
            explained = 0.0  # to be blind now explains nothing that was seen before
        self.pulled = self.pulled * max(1.0 - explained / (math.hypot(*self.pulled) + 1e-9), 0.0)

    def take(self, covariance: Array) -> None:
        """Takes the covariance of the estimator's pose. Its tilt always counts."""
        self.estimator = covariance.copy()
        if not self.tied:
            self.estimator[2:], self.estimator[:, 2:] = 0.0, 0.0
        if self.at_fix is None:
            # A receiver's error lasts, whatever a filter has made of many fixes.
            self.carried[_POSITION, _POSITION] += np.diag(
                np.maximum(self.floor - self.variance, 0.0)
            )
            self.at_fix = self.variance

    def untie(self) -> None:
        """For when the position and the estimator's part ways."""
        self.carried[:_SCALE, :_SCALE] += self.estimator[_IN_A_POSE, _IN_A_POSE]
        self.tied = False
        self.take(self.estimator)

    def restart(self, position_sigma: float, heading_sigma: float) -> None:
        """Ties to a new estimator, across a gap that was bridged so well."""
        self.untie()
        level = position_sigma**2 * np.array([1.0, 1.0, _HEIGHT_SHARE**2])
        self.carried[:_SCALE, :_SCALE] += np.diag([heading_sigma**2, *level])
        self.tied = self.unproven = True

    def fix(self, variance: Array, heading_variance: float, tied: bool) -> None:
        """Starts again from a fix. If ``tied``, it is the estimator's from the next take."""
        self.carried, self.tied = _fresh(variance * (not tied), heading_variance), tied
        self.creep = self.plausible = self.doubt = 0.0
        self.floor, self.at_fix = variance, None
        if not tied:
            self.take(self.estimator)

    def sight(
        self, place: Array, noise: Array, innovation: Array, first: bool, moves: bool
    ) -> Array:
        """Takes a sighting of a place of some variance. Returns the gain on each axis.

        Only what the position is less sure of than the place can be mended by it. If it ``moves``
        not, it keeps the error that the sighting shows.
        """
        own = self.variance
        excess = np.maximum(own - place, 0.0 if self.tied else self.creep**2)
        gain = np.ones(3) if first else excess / (excess + noise)
        mended = place if first else own + gain * (place - own) - (1.0 - gain) * excess
        self.fix(np.maximum(mended, np.minimum(own, place)), self.heading_variance, tied=False)
        self.creep = math.sqrt((gain * (noise + (not moves) * innovation**2))[:2].mean())
        return gain * moves

    def lag(self, variance: float) -> None:
        """Takes what a sighting is off by beyond its noise. Errors that last leave us behind."""
        self.creep = max(self.creep, math.sqrt(_LAG_SHARE * max(variance, 0.0)))

    def sight_heading(self, variance: float, first: bool) -> float:
        """Takes a heading of some variance. Returns the gain."""
        gain = 1.0 if first else self.heading_variance / (self.heading_variance + variance)
        self.untie()
        self.carried[_HEADING] *= 1.0 - gain
        self.carried[1:, _HEADING] *= 1.0 - gain
        self.carried[_HEADING, _HEADING] = gain * variance
        return gain


def _fresh(variance: Array, heading_variance: float) -> Array:
    return np.diag([heading_variance, *variance, 1.0, 1.0])
