"""Tells the ground from what moves over it, by area.

Cars and the edges of shadows make the strongest corners, so they can be most of the features
while they cover little of the view. An even grid of probes is not drawn to them.
"""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.tracker import features, homography
from vslam_observer_ros.tracker.features import Grey

_PROBES = 8, 6
_TOLERANCE = 0.5  # pixels
_RELIEF = 0.2  # and a share of the typical flow
_LEAST_SHARE = 0.4  # of the probes that must move as one plane


class Background:
    """The flow of most of the area, from a frame back to the one before."""

    def __init__(self, before: Grey, after: Grey) -> None:
        self._frames, self._H, self._tolerance = (after, before), None, 0.0
        height, width = after.full.shape
        x, y = (
            (np.arange(n) + 0.5) / n * side
            for n, side in zip(_PROBES, (width, height), strict=True)
        )
        probes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2).astype(np.float32)
        earlier, found = features.glance(after, before, probes, probes, levels=2)
        if found.sum() >= homography.LEAST_PAIRS:
            flow = median(np.hypot(*(earlier - probes)[found].T))
            self._tolerance = _TOLERANCE + _RELIEF * flow
            fitted = homography.fit(probes[found], earlier[found], self._tolerance)
            if fitted and fitted[1] * found.mean() >= _LEAST_SHARE:
                self._H = fitted[0]

    def holds(self, pixels: Array) -> Array:
        """Which pixels move with it. All do if the view has no one motion."""
        if self._H is None or not len(pixels):
            return np.ones(len(pixels), bool)
        expected = homography.moved(self._H, pixels)
        earlier, found = features.glance(*self._frames, pixels, expected, levels=0)
        return found & (np.hypot(*(earlier - expected).T) < self._tolerance)
