"""Where ``odom`` lies in ``map``, and how well that is known."""

import math

import numpy as np

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import SECOND, Motion, Reference
from vslam_observer_ros.recognition.matching import Sighting

_JUMP = 10.0, 4.0  # metres, plus deviations: a move of the frame that its covariance did not allow
_JUMP_MEMORY = 60 * SECOND
_RESTART_MEMORY = 5 * SECOND
_BRIDGE_YAW = 0.02  # radians that a restart may cost the heading, and as much for each second blind
_BRIDGE_SPEED, _BRIDGE_ACCELERATION = 0.15, 0.5  # a share, and m/s², that go unseen meanwhile
_PLACE_SHARE = 0.3  # of a place's variance that its neighbours do not share
_ASTRAY = 3.0  # deviations of a sighting and its place
_SIGHTING_YAW = 0.01  # radians
_YAW_WALK = 1e-3  # radians for each second


class MapFrame:
    """Follows egomotion while that is tied to what ``map`` is tied to.

    After a restart without GPS, or a correction from recognised ground, egomotion's covariance is
    no longer the pose's. The frame then stays put, and its uncertainty grows by dead reckoning.
    """

    def __init__(self) -> None:
        self.start(None)

    def start(self, origin: Array | None) -> None:
        """Forgets everything. The origin may be fixed already, by a map."""
        self.T_map_odom, self.origin = np.eye(4), origin
        self.reference = Reference.NONE  # the strongest so far
        self.covariance = np.zeros((6, 6))  # of the last pose
        self._base: Array | None = None  # the variances from which dead reckoning began
        self._drift, self._yaw_sigma = np.zeros(3), 0.0
        self._astray = False  # whether a sighting has shown an error since the last fix
        self._trusted = False  # whether the last fix was one that had been confirmed
        self._jumped = self._restarted = -(2**62)

    @property
    def is_placed(self) -> bool:
        """Whether GPS or a map has put it on the Earth."""
        return self.reference >= Reference.GPS_POSITION

    @property
    def variance(self) -> Array:
        """That of the position, along each axis."""
        return np.abs(self.covariance.diagonal()[3:])

    def T_map_world(self, motion: Motion) -> Array:
        """A restarted egomotion chooses a new origin; ``map`` keeps the first."""
        if motion.origin is None or self.origin is None or (motion.origin == self.origin).all():
            return np.eye(4)
        return geodesy.between_origins(self.origin, motion.origin)

    def restart(self, stamp: int, blind: float, speed: float) -> None:
        """Notes that egomotion has started again, after so many seconds with nothing to go by."""
        self._base, self._restarted = self.variance, stamp
        self._drift = np.full(
            3, _BRIDGE_SPEED * speed * blind + 0.5 * _BRIDGE_ACCELERATION * blind**2
        )
        self._yaw_sigma = math.hypot(self._yaw_sigma, _BRIDGE_YAW * (1.0 + blind))

    def follow(self, motion: Motion, T_world_odom: Array, position: Array) -> Array | None:
        """Takes an absolute position of egomotion's, for a body at ``position`` in ``odom``.

        Returns the frame's move, unless egomotion knows less than the frame does.
        """
        keeps_heading = (
            motion.reference is Reference.GPS_POSITION and self.reference is Reference.GPS
        )
        if (
            motion.reference < max(self.reference, Reference.ODOMETRY)
            and self._base is not None
            and not keeps_heading
        ):
            return None
        if self.origin is None:
            self.origin = motion.origin
        before, after = self.T_map_odom, self.T_map_world(motion) @ T_world_odom
        shift = se3.transform(after, position) - se3.transform(before, position)
        if self._base is not None and self._trusted:
            allowed = _JUMP[0] + _JUMP[1] * math.sqrt(self.variance.sum())
            self._jumped = motion.stamp if math.hypot(*shift) > allowed else self._jumped
        self._trusted = motion.gps is Gps.USED and Concern.GPS_UNCONFIRMED not in motion.concerns
        self.T_map_odom = se3.pose(so3.I3, shift) @ before if keeps_heading else after
        self.reference = max(self.reference, motion.reference)
        self._base, self._astray = None, False
        self._yaw_sigma *= keeps_heading
        return self.T_map_odom @ se3.inverse(before)

    def hold(
        self, position: Array, sighting: Sighting, variance: Array, first: bool, heading_only: bool
    ) -> None:
        """Moves toward a sighting of a place of some variance, from the camera's ``position``.

        Only what the pose is less sure of than the place can be mended by it. Until a sighting
        shows that the pose has strayed, it stays: following the places' errors would only add some.
        """
        own, yaw_variance = self.variance, abs(self.covariance[2, 2])
        excess = np.full(3, 1e12) if first else np.maximum(own - variance, 0.0)
        if self._base is not None and not first:
            excess = np.maximum(excess, self._drift**2)
        noise, gap = sighting.sigma**2 + _PLACE_SHARE * variance, sighting.position - position
        gain = excess / (excess + noise) * (not heading_only)
        yaw_gain = 1.0 if first else yaw_variance / (yaw_variance + _SIGHTING_YAW**2)
        self._astray |= first or heading_only or (gap**2 / noise).sum() > _ASTRAY**2
        if self._astray:
            R = so3.about_z(yaw_gain * sighting.turn)
            self.T_map_odom = se3.pose(R, position + gain * gap - R @ position) @ self.T_map_odom
        self._yaw_sigma = _SIGHTING_YAW * math.sqrt(yaw_gain)
        self.reference = Reference.GPS if self.origin is not None else self.reference
        if not heading_only:
            self._drift = np.sqrt(gain * (noise + (not self._astray) * gap**2))
            mended = variance if first else own + gain * (variance - own) - (1.0 - gain) * excess
            self._base = np.maximum(mended, np.minimum(own, variance))
            self.covariance = self._reckoned(self.covariance)

    def advance(self, motion: Motion, covariance: Array, dt: float) -> None:
        """Takes a frame, with egomotion's covariance in ``map``'s axes."""
        if self._base is not None:
            speed = math.hypot(*motion.body_twist[3:])
            self._yaw_sigma = math.hypot(self._yaw_sigma, _YAW_WALK * math.sqrt(dt))
            self._drift = self._drift + dt * math.hypot(motion.speed_sigma, speed * self._yaw_sigma)
            covariance = self._reckoned(covariance)
        self.covariance = covariance

    def _reckoned(self, covariance: Array) -> Array:
        """With egomotion's tilt, and our own heading and position."""
        assert self._base is not None
        return np.diag(
            [*covariance.diagonal()[:2], self._yaw_sigma**2, *self._base + self._drift**2]
        )

    def concerns(self, stamp: int) -> Concern:
        """What has lately happened to the frame."""
        jumped = Concern.GPS_JUMPED if stamp - self._jumped < _JUMP_MEMORY else NO_CONCERN
        return jumped | (
            Concern.RESTARTED if stamp - self._restarted < _RESTART_MEMORY else NO_CONCERN
        )
