"""The ground between known points of it."""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array


def heights_at(places: Array, known: Array, heights: Array, reach: float) -> Array:
    """At complex ``places``, from the heights at ``known`` ones, smoothed over a ``reach``."""
    x, y = (
        np.subtract.outer(*(part((v - known[0]) / reach).astype("f4") for v in (places, known)))
        for part in (np.real, np.imag)
    )
    nearness = 1.0 + x * x + y * y
    nearness = nearness.min(axis=1, keepdims=True) / nearness
    weights = nearness * nearness * nearness
    return weights @ heights / weights.sum(axis=1)


def across(points: Array) -> Array:
    """(n, 3) points as complex places across the ground: east and north."""
    return points[:, 0] + 1j * points[:, 1]
