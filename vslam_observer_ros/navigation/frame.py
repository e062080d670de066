"""Where ``odom`` lies on the Earth. This is geometry alone, and decides nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Fix, Motion

_FLAT = 1000.0  # metres, over which the Earth drops by 8 cm


@dataclass
class Frame:
    """``odom`` in the level frame at the origin, and that in ``map``, which is Cartesian."""

    origin: Array | None = None
    T_level_odom: Array = field(default_factory=lambda: np.eye(4))
    T_odom_body: Array = field(default_factory=lambda: np.eye(4))
    T_map_level: Array = field(default_factory=lambda: np.eye(4))
    tangent_at: Array = field(default_factory=lambda: np.zeros(3))  # where that is exact

    @property
    def T_map_odom(self) -> Array:
        """As it is published."""
        return self.T_map_level @ self.T_level_odom

    @property
    def position(self) -> Array:
        """The body in the level frame."""
        return se3.transform(self.T_level_odom, self.T_odom_body[:3, 3])

    @property
    def factor(self) -> complex:
        """The heading of ``odom`` in the level frame, as a complex number of modulus one."""
        return complex(self.T_level_odom[0, 0], self.T_level_odom[1, 0])

    def follow_the_earth(self) -> None:
        """Keeps ``map`` Cartesian, however far the body has gone."""
        position = self.position
        if self.origin is not None and math.dist(position[:2], self.tangent_at[:2]) > _FLAT:
            self.tangent_at, self.T_map_level = position, geodesy.T_enu_level(position, self.origin)

    def move(self, shift: Array, turn: float = 0.0) -> None:
        """Shifts the body, and turns ``odom`` about it."""
        R, position = so3.about_z(turn), self.position
        self.T_level_odom = se3.pose(R, position + shift - R @ position) @ self.T_level_odom

    def in_level(self, motion: Motion, T_world_odom: Array) -> Array:
        """Returns T_level_odom as egomotion has it, whose world may have another origin."""
        self.origin = motion.origin if self.origin is None else self.origin
        if self.origin is None or motion.origin is None:
            return T_world_odom
        T = geodesy.between_levels(self.origin, motion.origin, motion.T_world_body[:3, 3])
        return T @ T_world_odom

    def move_origin_to(self, fix: Fix) -> None:
        """Chooses the origin that puts the body at a fix."""
        assert self.origin is not None
        place = np.where(np.isnan(fix.geodetic), self.origin, fix.geodetic)
        self.origin = geodesy.from_level(-self.position, place)

    def take_altitude(self, motion: Motion, fix: Fix) -> bool:
        """Gives the origin the altitude that puts the body level with a fix, if that has one."""
        assert self.origin is not None
        self.origin = self.origin + (0.0, 0.0, self.innovation(motion, fix)[2])
        return bool(np.isfinite(fix.geodetic[2]))

    def place(self, fix: Fix) -> Array:
        """A fix in the level frame."""
        assert self.origin is not None
        return geodesy.to_level(fix.geodetic, self.origin)

    def innovation(self, motion: Motion, fix: Fix) -> Array:
        """A fix less the position at its time; zero in height if it has no altitude."""
        velocity = self.T_level_odom[:3, :3] @ self.T_odom_body[:3, :3] @ motion.body_twist[3:]
        then = self.position - motion.fix_age * velocity
        return np.nan_to_num(self.place(fix) - then)
