"""Finding corners, and following them from one grey image to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array, median

_LK_UNTIL = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.02)
_MIN_CORNER = 2e-4  # LK's least eigenvalue; sensor noise on a blank surface stays below it
_CELLS = 4  # a side of the grid over which features are spread
_QUALITY = 0.004  # of the strongest corner, which may be a white car on dull ground
_MOSTLY_STILL = 0.9  # of the chosen corners, or else all the candidates are looked at
_GLANCE_WINDOW = 8  # pixels at half size; no window is smaller
_SAME_EXPOSURE, _ROW_STRIDE = 0.04, 8  # a share of the brightness, measured on so few rows
_UNLIKE_RATIO = 3.0  # times the usual difference of a patch
_UNLIKE_MARGIN, _MOST_UNLIKE = 2.0, 30.0  # grey levels: on top of that, and in all
_ROUND_TRIP = 0.6  # pixels by which LK may miss its start when it is run backward
DEEP = 4  # levels of a pyramid that needs no good guess
_LEAST_COSINE = 0.25  # of a bearing to the axis, as the image plane ends before 90°
_LEAST_PAIRS = 16  # twice what fixes an epipolar geometry
_SMALL, _LARGE = 100_000, 250_000  # pixels: about 320x240, and from about 640x480


@dataclass
class Grey:
    """A grey image, and its half-size copy once that is asked for."""

    full: Array

    @cached_property
    def half(self) -> Array:
        """Pixel (x, y) here is pixel (2x, 2y) of the full image."""
        return cv2.pyrDown(self.full)

    def repeats(self, other: "Grey") -> bool:
        """Whether it is another image again. A few rows nearly always show that it is not."""
        return all(self.full[::step].tobytes() == other.full[::step].tobytes() for step in (64, 4))


def detect(
    grey: Grey,
    have: Array,
    total: int,
    mask: Array | None,
    margin: int,
    is_still: Callable[[Array], Array] | None = None,
) -> Array:
    """New corners (n, 2) that bring ``have`` up to ``total``, the emptiest cells first.

    Within a cell the strongest come first, but for those that ``is_still`` finds to be moving.
    """
    spacing = max(3, int(0.2 * np.sqrt(grey.full.size / total)))
    corners = strongest(grey, have, 4 * total, spacing, mask, margin)
    if not len(corners):
        return corners
    wanted = total - len(have)
    chosen = _spread(corners, have, grey.full)[:wanted]
    if is_still and is_still(corners[chosen]).mean() < _MOSTLY_STILL:
        corners = corners[np.argsort(~is_still(corners), kind="stable")]
        chosen = _spread(corners, have, grey.full)[:wanted]
    return corners[chosen]


def strongest(
    grey: Grey, have: Array, count: int, spacing: int, mask: Array | None, margin: int
) -> Array:
    """Corners, the strongest first, that are ``spacing`` from each other and from ``have``.

    That is at half size, where detection runs: LK follows the patch, so its place matters little.
    """
    free, edge = np.zeros_like(grey.half), margin // 2 + 1
    free[edge:-edge, edge:-edge] = 255 if mask is None else mask[::2, ::2][edge:-edge, edge:-edge]
    taken = np.zeros_like(free)
    taken[(have[:, 1] / 2).astype(int), (have[:, 0] / 2).astype(int)] = 255
    free = cv2.subtract(free, cv2.dilate(taken, np.ones((2 * spacing - 1,) * 2, np.uint8)))
    found = cv2.goodFeaturesToTrack(grey.half, count, _QUALITY, spacing, mask=free)
    return np.zeros((0, 2), np.float32) if found is None else 2 * found[:, 0]


def _spread(corners: Array, have: Array, image: Array) -> Array:
    """An order for corners that fills the emptiest cells first, and keeps theirs within a cell."""
    cells = _cell(corners, image)
    rank = np.cumsum(cells[:, None] == np.arange(_CELLS**2), axis=0)[np.arange(len(cells)), cells]
    crowd = rank + np.bincount(_cell(have, image), minlength=_CELLS**2)[cells]
    return np.argsort(crowd, kind="stable")


def _cell(pixels: Array, image: Array) -> Array:
    column, row = (pixels * _CELLS / image.shape[::-1]).astype(int).T
    return row * _CELLS + column


def _exposed_like(before: Array, after: Array) -> Array:
    """``before`` at the brightness of ``after``. LK takes brightness to be constant."""
    old, new = (cv2.sumElems(image[::_ROW_STRIDE])[0] + 1.0 for image in (before, after))
    gain = new / old
    return before if abs(gain - 1.0) < _SAME_EXPOSURE else cv2.convertScaleAbs(before, alpha=gain)


def follow(
    before: Grey, after: Grey, pixels: Array, guess: Array, window: int, levels: int
) -> tuple[Array, Array]:
    """Where pixels went, and which of them still look as they did.

    With no ``levels`` of pyramid the search reaches about a window from the guess. In a large image
    it then stops at half size, and leaves the last fraction of a pixel to the templates.
    """
    if levels or after.full.size < _LARGE:
        old, new, shrink = before.full, after.full, 1
        levels = max(levels, int(after.full.size > _SMALL))
    else:
        old, new, shrink, window = before.half, after.half, 2, max(window // 2, _GLANCE_WINDOW)
    moved, status, difference = cv2.calcOpticalFlowPyrLK(
        _exposed_like(old, new), new, pixels / shrink, (guess / shrink).astype(np.float32),
        winSize=(window, window), maxLevel=levels, criteria=_LK_UNTIL,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW, minEigThreshold=_MIN_CORNER,
    )  # fmt: skip
    good = status.ravel() == 1
    if good.any():
        difference = difference.ravel()
        unlike = _UNLIKE_RATIO * median(difference[good]) + _UNLIKE_MARGIN
        good &= difference < min(unlike, _MOST_UNLIKE)
    return moved * shrink, good


def glance(
    before: Grey, after: Grey, pixels: Array, guess: Array, levels: int
) -> tuple[Array, Array]:
    """A quick, rough :func:`follow` at half size."""
    moved, status, _ = cv2.calcOpticalFlowPyrLK(
        before.half, after.half, pixels / 2, guess / 2, winSize=(_GLANCE_WINDOW,) * 2,
        maxLevel=levels, criteria=_LK_UNTIL, flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )  # fmt: skip
    return 2 * moved, status.ravel() == 1


def warped(grey: Grey, H: Array, like: Grey) -> Grey:
    """An image under a homography, as bright as another, which fills what it does not cover.

    Only the ground that they share tells the exposure: the rest may be sand where it was trees.
    """
    size = like.full.shape[::-1]
    image = cv2.warpPerspective(grey.full, H, size, borderMode=cv2.BORDER_REPLICATE)
    shared = cv2.warpPerspective(np.ones_like(grey.full), H, size, flags=cv2.INTER_NEAREST)
    old, new = (cv2.mean(pixels, shared)[0] + 1.0 for pixels in (image, like.full))
    return Grey(np.where(shared, cv2.convertScaleAbs(image, alpha=new / old), like.full))


def follow_warped(
    before: Grey, after: Grey, H: Array, guess: Array, window: int
) -> tuple[Array, Array]:
    """:func:`follow` across a large step, once a homography has taken out most of it."""
    earlier = warped(before, H, after)
    moved, good = follow(earlier, after, guess, guess, window, DEEP)
    back, returned = follow(after, earlier, moved, moved, window, DEEP)
    return moved, good & returned & (np.hypot(*(back - guess).T) < _ROUND_TRIP)


def nearest(pixels: Array, others: Array) -> Array:
    """For each pixel, the index of the nearest of some others."""
    return ((others**2).sum(axis=1) - 2.0 * pixels @ others.T).argmin(axis=1)


def colours(image: Array, grey: Grey, pixels: Array) -> Array:
    """0xRRGGBB of some pixels of a grey image, from the BGR one that it was shrunk from."""
    column, row = (pixels * round(len(image) / len(grey.full))).astype(int).T
    return image[row, column] @ np.array([1, 1 << 8, 1 << 16], np.uint32)


def in_view(pixels: Array, image: Array, margin: int) -> Array:
    """Which pixels have their whole window inside the image."""
    (height, width), (x, y) = image.shape, pixels.T
    return (np.minimum(x, y) >= margin) & (x < width - margin) & (y < height - margin)


def scatter(shifts: Array) -> Array:
    """The distance of each of (n, 2) shifts from their mean."""
    as_complex = shifts[:, 0] + 1j * shifts[:, 1]
    return np.abs(as_complex - as_complex.sum() / max(len(shifts), 1))


def rigid(before: Array, after: Array, tolerance: float) -> Array:
    """Which pairs of bearings fit one epipolar geometry, to ``tolerance`` radians."""
    good = np.ones(len(before), bool)
    ahead = np.minimum(before[:, 2], after[:, 2]) > _LEAST_COSINE
    if ahead.sum() < _LEAST_PAIRS:
        return good
    a, b = (y[ahead, :2] / y[ahead, 2:] / tolerance for y in (before, after))
    F, inliers = cv2.findFundamentalMat(a, b, cv2.FM_RANSAC, 1.0, 0.99, 100)
    if F is not None:  # a still camera has no such geometry
        good[ahead] = inliers.ravel() == 1
    return good
