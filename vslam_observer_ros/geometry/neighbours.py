"""The nearest of some points."""

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array


def nearest_few(points: Array, others: Array, count: int) -> tuple[Array, Array]:
    """For each point, the indices (n, count) of the nearest others, and how far they are."""
    a, b = (np.ascontiguousarray(x, np.float32) for x in (points, others))
    distances, indices = cv2.batchDistance(a, b, cv2.CV_32F, normType=cv2.NORM_L2, K=count)
    return indices, distances
