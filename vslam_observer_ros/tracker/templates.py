"""Holds each feature to the patch it was born with.

Frame-to-frame LK fits a shift alone, so a feature slides steadily as its patch turns and grows.
One inverse-compositional step of an affine fit a frame (Baker and Matthews, IJCV 2004) stops that.
"""

import math

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array, transpose

_HALF = 6
_SIDE = 2 * _HALF + 1
_SAMPLES = _SIDE**2
_DAMPING = np.diag([1.0, 1.0, *[300.0] * 4, 1.0, 1e-3])  # where a patch says little
_MAX_SHIFT = 1.0  # pixels by which the fit may disagree with LK
_CROSSED_RATIO = 3.0  # times the usual misfit: a shadow or a car has come over it
_CROSSED_MARGIN = 3.0  # grey levels on top of that
_CHANGED, _UNLIKE = 0.5, 0.9  # misfits over the contrast: to capture it again, and to give it up
_LEAST_GAIN = 0.3  # of the exposure, against that of the capture
_MAX_GROWTH = 1.5
_BATCH = 8  # patches that have outgrown that, which may wait for each other to share the work


def _grid(half: int) -> Array:
    """Rows x, y and 1 of a square of pixels."""
    x, y = np.meshgrid(*[np.arange(-half, half + 1)] * 2)
    return np.array([x.ravel(), y.ravel(), np.ones(x.size)], np.float32)


_PATCH, _PADDED = _grid(_HALF), _grid(_HALF + 1)
_MEAN = np.full(_SAMPLES, 1.0 / _SAMPLES, np.float32)


class Templates:
    """A patch and its affine warp for each feature, in the tracker's order."""

    def __init__(self) -> None:
        self._warps: Array = np.zeros((0, 2, 3), np.float32)
        self._slots = np.zeros(0, int)  # rows of the two large arrays, which are never compacted
        self._patches = np.zeros((0, _SAMPLES), np.float32)
        self._solvers = np.zeros((0, 8, _SAMPLES), np.float32)

    def keep(self, which: Array) -> None:
        """Forgets all features but these."""
        self._warps, self._slots = self._warps[which], self._slots[which]

    def add(self, grey: Array, pixels: Array) -> None:
        """Appends new features."""
        old, total = len(self._slots), len(self._slots) + len(pixels)
        if total > len(self._patches):
            self._patches = np.resize(self._patches, (total, _SAMPLES))
            self._solvers = np.resize(self._solvers, (total, 8, _SAMPLES))
        free = np.ones(len(self._patches), bool)
        free[self._slots] = False
        self._slots = np.concatenate([self._slots, free.nonzero()[0][: len(pixels)]])
        self._warps = np.concatenate([self._warps, np.zeros((len(pixels), 2, 3), np.float32)])
        self._capture(grey, np.arange(old, total), pixels)

    def deform(self, jacobians: Array) -> None:
        """Turns and stretches each patch, as a step is known to have done."""
        self._warps[:, :, :2] = jacobians @ self._warps[:, :, :2]

    def refine(self, grey: Array, pixels: Array, patient: bool) -> tuple[Array, Array]:
        """LK's pixels, corrected, and which of them show their patch rather than noise.

        A patch that has changed too much is captured again. ``patient`` is for frames so close that
        a patch hardly grows between them.
        """
        warps = self._warps
        warps[:, :, 2] = pixels
        error = np.zeros_like(self._patches)
        seen = _sample(grey, warps, _PATCH)
        error[self._slots] = seen - self._patches[self._slots]
        step = (self._solvers @ error[:, :, None])[self._slots, :, 0]
        step /= np.maximum(1.0 + step[:, 6:7], _LEAST_GAIN)
        shift = (warps[:, :, :2] @ step[:, :2, None])[:, :, 0]
        warps[:, :, :2] -= warps[:, :, :2] @ step[:, 2:6].reshape(-1, 2, 2) / _HALF

        misfit, contrast = _deviation(error)[self._slots], _deviation(seen)
        usual = np.partition(misfit, len(misfit) // 3)[len(misfit) // 3]
        crossed = misfit > _CROSSED_RATIO * usual + _CROSSED_MARGIN
        stale = (_larger(np.abs(shift)) > _MAX_SHIFT) | (misfit > _CHANGED * contrast)
        alike = (misfit < _UNLIKE * contrast) & ~crossed
        growth = np.log(np.hypot(warps[:, 0, :2], warps[:, 1, :2]) + 1e-9)
        outgrown = _larger(np.abs(growth)) > math.log(_MAX_GROWTH)
        if not patient or (stale & alike).any() or np.count_nonzero(outgrown) >= _BATCH:
            stale |= outgrown
            if len(due := stale.nonzero()[0]):
                self._capture(grey, due, pixels[due])
        shift[stale] = 0.0
        return pixels - shift, alike

    def _capture(self, grey: Array, which: Array, pixels: Array) -> None:
        self._warps[which, :, :2] = np.eye(2)
        self._warps[which, :, 2] = pixels
        padded = _sample(grey, self._warps[which], _PADDED).reshape(-1, _SIDE + 2, _SIDE + 2)
        patch = padded[:, 1:-1, 1:-1].reshape(len(which), -1)
        gx = 0.5 * (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]).reshape(patch.shape)
        gy = 0.5 * (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]).reshape(patch.shape)
        x, y = _PATCH[:2] / _HALF
        contrast = patch - patch.mean(axis=1, keepdims=True)
        # Shift, the four entries of the linear part, gain and offset.
        J = np.stack(
            [gx, gy, gx * x, gx * y, gy * x, gy * y, contrast, np.ones_like(patch)], axis=1
        )
        self._patches[self._slots[which]] = patch
        self._solvers[self._slots[which]] = np.linalg.inv(J @ transpose(J) + _DAMPING) @ J


def _larger(pairs: Array) -> Array:
    """Of each row's two entries. NumPy's ``max`` is slow along so short an axis."""
    return np.maximum(pairs[:, 0], pairs[:, 1])


def _deviation(rows: Array) -> Array:
    return np.sqrt(np.abs((rows * rows) @ _MEAN - (rows @ _MEAN) ** 2))


def _sample(grey: Array, warps: Array, grid: Array) -> Array:
    x, y = warps[:, 0] @ grid, warps[:, 1] @ grid
    return cv2.remap(grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(
        np.float32
    )
