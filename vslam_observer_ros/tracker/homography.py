"""The motion of the image as a whole, as that of a plane."""

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array

LEAST_PAIRS = 12
_KEYPOINTS = 1500
_LEAST_CONTRAST = 0.01  # low, so that bare fields still fill the number of keypoints
_RATIO = 0.8  # of the best descriptor's distance to the next one's (Lowe, IJCV 2004)
_RELIEF = 0.012  # share of the image's width by which a point may stand off the plane
_MAX_GROWTH = 3.0  # of an area, at the image's centre


def fit(before: Array, after: Array, tolerance: float) -> tuple[Array, float] | None:
    """The homography that most pairs of pixels follow, and their share."""
    if len(before) < LEAST_PAIRS:
        return None
    H, inliers = cv2.findHomography(before, after, cv2.RANSAC, tolerance, maxIters=500)
    return None if H is None or inliers.sum() < LEAST_PAIRS else (H, float(inliers.mean()))


def of_all(before: Array, after: Array) -> Array | None:
    """By least squares, for pairs that have no outliers among them."""
    if len(before) < LEAST_PAIRS:
        return None
    # The linear fit alone: OpenCV goes on to refine it, which takes five times as long.
    A = np.zeros((len(before), 2, 8))
    A[:, 0, :2] = A[:, 1, 3:5] = before
    A[:, 0, 2] = A[:, 1, 5] = 1.0
    A[:, :, 6:] = -after[:, :, None] * before[:, None]
    rows = A.reshape(-1, 8)
    solved, h = cv2.solve(rows.T @ rows, rows.T @ after.reshape(-1, 1), flags=cv2.DECOMP_CHOLESKY)
    return np.append(h, 1.0).reshape(3, 3) if solved else None


def of_step(before: Array, after: Array, image: Array) -> Array | None:
    """The same for a large step, in which relief counts. None if no aircraft could have made it."""
    found = fit(before, after, _RELIEF * image.shape[1])
    if found is None:
        return None
    growth = np.linalg.det(jacobians(found[0], 0.5 * np.array([image.shape[::-1]]))[0])
    return found[0] if 1.0 / _MAX_GROWTH < growth < _MAX_GROWTH else None


def by_descriptors(before: Array, after: Array) -> Array | None:
    """The homography between two grey images that are too far apart for LK."""
    sift = cv2.SIFT_create(_KEYPOINTS, contrastThreshold=_LEAST_CONTRAST)  # type: ignore[attr-defined]
    (a, a_descriptors), (b, b_descriptors) = (
        sift.detectAndCompute(x, None) for x in (before, after)
    )
    if min(len(a), len(b)) < LEAST_PAIRS:
        return None
    pairs = cv2.BFMatcher().knnMatch(a_descriptors, b_descriptors, 2)
    clear = [best for best, second in pairs if best.distance < _RATIO * second.distance]
    return of_step(
        np.array([a[m.queryIdx].pt for m in clear]),
        np.array([b[m.trainIdx].pt for m in clear]),
        after,
    )


def moved(H: Array, pixels: Array) -> Array:
    """Pixels (n, 2) under a homography."""
    lifted = pixels @ H[:, :2].T + H[:, 2]
    return (lifted[:, :2] / np.maximum(lifted[:, 2:], 1e-3)).astype(np.float32)


def jacobians(H: Array, pixels: Array) -> Array:
    """What it does to a small patch at each pixel: (n, 2, 2)."""
    depth = np.maximum(pixels @ H[2, :2] + H[2, 2], 1e-3)
    return (H[:2, :2] - moved(H, pixels)[:, :, None] * H[2, :2]) / depth[:, None, None]
