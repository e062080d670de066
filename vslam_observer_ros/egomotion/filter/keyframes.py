"""The past camera poses that the filter holds, which the field calls clones."""

from dataclasses import dataclass, field

import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array


@dataclass
class Keyframes:
    """Poses in the world, oldest first, each with the twist (ω, v) that it had in world axes."""

    R: Array = field(default_factory=lambda: np.zeros((0, 3, 3)))
    p: Array = field(default_factory=lambda: np.zeros((0, 3)))
    twist: Array = field(default_factory=lambda: np.zeros((0, 6)))
    times: Array = field(default_factory=lambda: np.zeros(0))
    # The turn from an image's first row to its last, beyond what the twist explains.
    skew: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, which: slice) -> "Keyframes":
        return Keyframes(*(column[which] for column in vars(self).values()))

    @property
    def newest(self) -> Array:
        """T_world_camera of the last one."""
        return se3.pose(self.R[-1], self.p[-1])

    def appended(self, T_world_camera: Array, twist: Array, time: float) -> "Keyframes":
        """With one more."""
        return Keyframes(
            np.concatenate([self.R, T_world_camera[None, :3, :3]]),
            np.concatenate([self.p, T_world_camera[None, :3, 3]]),
            np.concatenate([self.twist, twist[None]]),
            np.append(self.times, time),
            np.concatenate([self.skew, np.zeros((1, 3))]),
        )
