"""The latest transform of each TF link, for finding a sensor's mount in a bag or on /tf_static."""

from contextlib import suppress
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.messages import decode


class Links:
    """Each frame's parent and its pose there."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Array]] = {}

    def update(self, message: Any) -> dict[str, int]:
        """Takes the valid links of a TFMessage, and returns their stamps by child frame."""
        stamps = {}
        for link in message.transforms:
            parent, child = map(decode.frame_name, (link.header.frame_id, link.child_frame_id))
            with suppress(InputError):
                self._links[child] = parent, decode.transform(link)
                stamps[child] = decode.stamp(link)
        return stamps

    def between(self, a: str, b: str) -> tuple[Array, frozenset[str]] | None:
        """T_a_b and the child frames of the links on the way, or None if they are not connected."""
        above_a, above_b = self._ancestors(a), self._ancestors(b)
        common = next((frame for frame in above_b if frame in above_a), None)
        if common is None:
            return None
        way = frozenset(above_a.keys() ^ above_b.keys())
        return se3.inverse(above_a[common]) @ above_b[common], way

    def root(self, frame: str) -> str:
        """The frame at the top of a frame's tree."""
        return list(self._ancestors(frame))[-1]

    def _ancestors(self, frame: str) -> dict[str, Array]:
        """T_ancestor_frame for the frame itself and each one above it."""
        found = {frame: np.eye(4)}
        while frame in self._links and self._links[frame][0] not in found:
            parent, T = self._links[frame]
            found[parent], frame = T @ found[frame], parent
        return found
