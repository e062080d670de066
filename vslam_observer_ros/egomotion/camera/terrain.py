"""Where landmarks have been, as a first guess of the range to new ones.

A turn on the spot takes every landmark out of view and shows no parallax. Without an IMU, only
ground that was measured earlier can then keep the scale.
"""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, norm

_CAPACITY = 6000  # points
_NEAR = np.cos(np.radians(2.0))  # of a ray to a point


class Terrain:
    """The last few thousand points, in the filter's world."""

    def __init__(self) -> None:
        self._points = np.zeros((0, 3), np.float32)

    def add(self, points: Array) -> None:
        """Remembers some more."""
        self._points = np.vstack([self._points, points.astype(np.float32)])[-_CAPACITY:]

    def inverse_ranges(self, eye: Array, rays: Array) -> Array:
        """That of the point nearest to each of some unit rays, or NaN where none is near."""
        sights = self._points - eye.astype(np.float32)
        ranges = norm(sights) + 1e-9
        ahead = sights @ rays.mean(axis=0) > 0.4 * ranges
        if not ahead.any():
            return np.full(len(rays), np.nan)
        closeness = rays @ (sights[ahead] / ranges[ahead, None]).T
        nearest = closeness.argmax(axis=1)
        return np.where(closeness.max(axis=1) > _NEAR, 1.0 / ranges[ahead][nearest], np.nan)
