"""A sequence of stamped poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND


@dataclass
class Trajectory:
    """Stamps (n,), positions (n, 3) and, if known, rotations (n, 3, 3)."""

    stamps: Array
    positions: Array
    rotations: Array | None = None
    origin: Array | None = None  # geodetic, if they are known to be east, north and up from it

    @classmethod
    def from_poses(cls, stamps: Sequence[int], poses: Sequence[Array] | Array) -> "Trajectory":
        """From 4x4 poses."""
        T = np.array(poses).reshape(-1, 4, 4)
        return cls(np.array(stamps, np.int64), T[:, :3, 3], T[:, :3, :3])

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, which: Array | slice) -> "Trajectory":
        rotations = None if self.rotations is None else self.rotations[which]
        return Trajectory(self.stamps[which], self.positions[which], rotations, self.origin)

    def about(self, origin: Array) -> "Trajectory":
        """The same poses on the Earth, from another origin."""
        assert self.origin is not None
        T = geodesy.between_origins(origin, self.origin)
        rotations = None if self.rotations is None else T[:3, :3] @ self.rotations
        return Trajectory(self.stamps, se3.transform(T, self.positions), rotations, origin)

    def seconds(self, start: int) -> Array:
        """The stamps as seconds since ``start``."""
        return (self.stamps - start) / SECOND

    def positions_at(self, stamps: Array) -> Array:
        """Interpolates the positions, across any gap. Beyond an end it gives that end's."""
        return np.column_stack([np.interp(stamps, self.stamps, x) for x in self.positions.T])

    def length(self) -> float:
        """The distance travelled."""
        return float(np.linalg.norm(np.diff(self.positions, axis=0), axis=1).sum())
