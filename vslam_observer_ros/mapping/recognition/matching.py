"""Whether a view shows a place, and from where."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.geometry import similarity
from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.geometry.relief import across

_MAX_DISTANCE, _RATIO = 64, 0.85  # bits of 256; and to the next best descriptor
_TOLERANCE = 0.035  # heights by which a keypoint may miss, mostly for its unknown relief
_LEAST_INLIERS = 14
_RIVAL = 0.5  # share of the inliers with which a second fit makes the ground a repeated one
_LEAST_SPREAD = 0.08  # heights over which the inliers must lie, and not along one line


@dataclass
class Sighting:
    """Where the camera must be for a view to show a place."""

    position: Array
    turn: float  # about the vertical, to add to the heading that the view was given
    scale: float  # of the place to the view
    inliers: int
    sigma: float  # of the position on each axis
    pairs: Array | None = None  # (inliers, 2) indices of the view's keypoints, and of the place's


def match(
    rays: Array, descriptors: Array, points: Array, known: Array, height: float
) -> Sighting | None:
    """Fits a view to a place's ``points``, whose descriptors are ``known``.

    ``rays`` run from the camera to the view's keypoints, in level axes and in the view's own scale.
    """
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, known, 2)
    best: dict[int, tuple[float, int]] = {}  # a place's keypoint is matched once
    for first, second in (pair for pair in pairs if len(pair) == 2):
        if first.distance < min(_MAX_DISTANCE, _RATIO * second.distance):
            entry = first.distance, first.queryIdx
            best[first.trainIdx] = min(entry, best.get(first.trainIdx, entry))
    both = np.array([(index, own) for own, (_, index) in best.items()], int).reshape(-1, 2)
    seen, mapped = rays[both[:, 0]], points[both[:, 1]]
    inliers = _consensus(seen, mapped, _TOLERANCE * height)
    if inliers.sum() < _LEAST_INLIERS:
        return None
    a, b = across(seen), across(mapped)
    weights = 1.0 * inliers
    for _ in range(3):
        scale, shift = similarity.fit(a, b, weights)
        miss = np.abs(scale * a + shift - b)
        weights = inliers / (miss**2 + median(miss[inliers]) ** 2 + 1e-9)
    others = miss > 4.0 * _TOLERANCE * height
    rival = _consensus(seen[others], mapped[others], _TOLERANCE * height).sum()
    narrowest = math.sqrt(abs(np.linalg.eigvalsh(np.cov(mapped[inliers, :2].T))[0]))
    if rival > max(_RIVAL * inliers.sum(), 7) or narrowest < 0.5 * _LEAST_SPREAD * height:
        return None
    z = median(mapped[inliers, 2] - abs(scale) * seen[inliers, 2])
    # The camera lies beyond the inliers, and neighbours among them share their errors.
    reach = 1.0 + height / np.std(b[inliers])
    sigma = 2.0 * reach * median(miss[inliers]) / math.sqrt(inliers.sum())
    position = np.array([shift.real, shift.imag, z])
    turn = math.atan2(scale.imag, scale.real)
    return Sighting(position, turn, abs(scale), int(inliers.sum()), sigma, both[inliers])


def _consensus(seen: Array, mapped: Array, tolerance: float) -> Array:
    """Which pairs fit one similarity of the ground."""
    if len(seen) < _RIVAL * _LEAST_INLIERS:
        return np.zeros(len(seen), bool)
    a, b = (np.ascontiguousarray(xy[:, :2] - xy[0, :2], np.float32) for xy in (seen, mapped))
    model, inliers = cv2.estimateAffinePartial2D(
        a, b, ransacReprojThreshold=tolerance, maxIters=1000
    )
    return np.zeros(len(seen), bool) if model is None else inliers.ravel() == 1
