"""Where ``odom`` lies in ``map``, and how well that is known."""

import math

import numpy as np

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import SECOND, Motion, Tie

_JUMP = 10.0, 4.0  # metres, plus deviations: a move of the frame that its covariance did not allow
_JUMP_MEMORY = 60 * SECOND
_RESTART_MEMORY = 5 * SECOND
_BRIDGE_YAW = 0.02  # radians that a restart may cost the heading, and as much for each second blind


class MapFrame:
    """Follows egomotion while that is tied to what ``map`` is tied to.

    Otherwise, as after a restart without GPS, the frame stays where it is, and its uncertainty
    grows from what it was by dead reckoning.
    """

    def __init__(self) -> None:
        self.T_map_odom = np.eye(4)
        self.origin: Array | None = None
        self.tie = Tie.NONE  # the strongest so far
        self.covariance = np.zeros((6, 6))  # of the last pose
        self._base: Array | None = None  # the covariance from which dead reckoning began
        self._drift = self._yaw_sigma = 0.0
        self._trusted = False  # whether the last fix was one that had been confirmed
        self._jumped = self._restarted = -(2**62)

    def T_map_world(self, motion: Motion) -> Array:
        """A restarted egomotion chooses a new origin; ``map`` keeps the first."""
        if motion.origin is None or self.origin is None or (motion.origin == self.origin).all():
            return np.eye(4)
        return geodesy.between_origins(self.origin, motion.origin)

    def restart(self, motion: Motion, blind: float, speed: float) -> None:
        """Notes that egomotion has started again, after so many seconds with nothing to go by."""
        self._base, self._restarted = self.covariance, motion.stamp
        self._drift = 0.15 * speed * blind + 0.25 * blind**2  # a manoeuvre that went unseen
        self._yaw_sigma = math.hypot(self._yaw_sigma, _BRIDGE_YAW * (1.0 + blind))

    def follow(self, motion: Motion, T_world_odom: Array, T_odom_body: Array) -> Array | None:
        """Takes an absolute position of egomotion's. Returns the move, if it is the first of its kind."""
        heading_only = motion.tie is Tie.GPS_POSITION and self.tie is Tie.GPS
        if self._base is not None and motion.tie < max(self.tie, Tie.ODOMETRY) and not heading_only:
            return None  # a restarted egomotion knows less than the map does
        if self.origin is None:
            self.origin = motion.origin
        before, after = self.T_map_odom, self.T_map_world(motion) @ T_world_odom
        shift = ((after - before) @ T_odom_body)[:3, 3]
        if self._base is not None and self._trusted:
            allowed = _JUMP[0] + _JUMP[1] * math.sqrt(self.covariance[3:, 3:].trace())
            self._jumped = motion.stamp if math.hypot(*shift) > allowed else self._jumped
        self._trusted = motion.gps is Gps.USED and Concern.GPS_UNCONFIRMED not in motion.concerns
        self.T_map_odom = se3.pose(so3.I3, shift) @ before if heading_only else after
        self._base, self._yaw_sigma = None, self._yaw_sigma * heading_only
        if motion.tie <= self.tie:
            return None
        self.tie = motion.tie
        return after @ se3.inverse(before)

    def advance(self, motion: Motion, covariance: Array, dt: float) -> None:
        """Takes a frame, with egomotion's covariance in ``map``'s axes."""
        if self._base is None:
            self.covariance = covariance
            return
        speed = math.hypot(*motion.body_twist[3:])
        self._drift += dt * math.hypot(motion.speed_sigma, speed * self._yaw_sigma)
        self.covariance = np.zeros((6, 6))
        self.covariance[:3, :3] = covariance[:3, :3] + np.diag([0.0, 0.0, self._yaw_sigma**2])
        self.covariance[3:, 3:] = self._base[3:, 3:] + self._drift**2 * so3.I3

    def concerns(self, stamp: int) -> Concern:
        """What has lately happened to the frame."""
        jumped = Concern.GPS_JUMPED if stamp - self._jumped < _JUMP_MEMORY else NO_CONCERN
        return jumped | (
            Concern.RESTARTED if stamp - self._restarted < _RESTART_MEMORY else NO_CONCERN
        )
