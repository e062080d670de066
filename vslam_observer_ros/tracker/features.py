"""Finding corners, and following them from one grey image to the next."""

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array, median

_LK_UNTIL = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.02)
_MIN_CORNER = 2e-4  # LK's least eigenvalue; sensor noise on a blank surface stays below it
_CELLS = 4  # a side of the grid over which features are spread


def detect(grey: Array, have: Array, total: int, mask: Array | None, margin: int) -> Array:
    """New corners (n, 2) that bring ``have`` up to ``total``, the emptiest cells first.

    Detection runs at half size: LK follows the patch, so the exact place matters little.
    """
    small = cv2.pyrDown(grey)
    spacing = max(3, int(0.2 * np.sqrt(grey.size / total)))
    free = np.zeros_like(small)
    edge = margin // 2 + 1
    free[edge:-edge, edge:-edge] = 255 if mask is None else mask[::2, ::2][edge:-edge, edge:-edge]
    taken = np.zeros_like(small)
    taken[(have[:, 1] / 2).astype(int), (have[:, 0] / 2).astype(int)] = 255
    free = cv2.subtract(free, cv2.dilate(taken, np.ones((2 * spacing - 1,) * 2, np.uint8)))
    found = cv2.goodFeaturesToTrack(small, 4 * total, 0.01, spacing, mask=free)
    if found is None:
        return np.zeros((0, 2), np.float32)
    corners = 2 * found[:, 0]  # strongest first

    cells = _cell(corners, grey)
    rank = np.cumsum(cells[:, None] == np.arange(_CELLS**2), axis=0)[np.arange(len(cells)), cells]
    crowd = rank + np.bincount(_cell(have, grey), minlength=_CELLS**2)[cells]
    return corners[np.argsort(crowd, kind="stable")[: total - len(have)]]


def _cell(pixels: Array, image: Array) -> Array:
    column, row = (pixels * _CELLS / image.shape[::-1]).astype(int).T
    return row * _CELLS + column


def exposed_like(before: Array, after: Array) -> Array:
    """``before`` at the brightness of ``after``. LK takes brightness to be constant."""
    gain = (after[::8, ::8].sum() + 1.0) / (before[::8, ::8].sum() + 1.0)
    return before if abs(gain - 1.0) < 0.04 else cv2.convertScaleAbs(before, alpha=gain)


def follow(
    before: Array, after: Array, pixels: Array, guess: Array, window: int, levels: int
) -> tuple[Array, Array]:
    """Where pixels went, and which of them still look as they did."""
    moved, status, difference = cv2.calcOpticalFlowPyrLK(
        before, after, pixels, guess.astype(np.float32),
        winSize=(window, window), maxLevel=levels, criteria=_LK_UNTIL,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW, minEigThreshold=_MIN_CORNER,
    )  # fmt: skip
    good = status.ravel() == 1
    if good.any():
        difference = difference.ravel()
        good &= difference < min(3.0 * median(difference[good]) + 2.0, 30.0)
    return moved, good


def in_view(pixels: Array, image: Array, margin: int) -> Array:
    """Which pixels have their whole window inside the image."""
    height, width = image.shape
    inside = (pixels >= margin) & (pixels < (width - margin, height - margin))
    return inside[:, 0] & inside[:, 1]


def rigid(before: Array, after: Array, tolerance: float) -> Array:
    """Which pairs of bearings fit one epipolar geometry, to ``tolerance`` radians."""
    good = np.ones(len(before), bool)
    ahead = np.minimum(before[:, 2], after[:, 2]) > 0.25  # the image plane ends before 90°
    if ahead.sum() < 16:
        return good
    a, b = (y[ahead, :2] / y[ahead, 2:] / tolerance for y in (before, after))
    F, inliers = cv2.findFundamentalMat(a, b, cv2.FM_RANSAC, 1.0, 0.99, 100)
    if F is not None:  # a still camera has no such geometry
        good[ahead] = inliers.ravel() == 1
    return good
