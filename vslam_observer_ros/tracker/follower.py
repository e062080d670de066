"""The features in view, and how they are followed from one image to the next."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.tracker import features, homography
from vslam_observer_ros.tracker.features import Grey
from vslam_observer_ros.tracker.templates import Templates

QUICK, SLOW = SECOND // 18, SECOND * 15 // 100  # between frames: a few pixels, and changing patches
_USUAL_WIDTH = 640  # a narrower image moves fewer pixels, and so is quick at a lower rate
_MAX_EXTRAPOLATION = 4.0  # times a feature's last flow, after frames were lost
_NEAR_GUESS, _WITHIN_REACH = 3.0, 0.9  # pixels, and the share so near, for a shallow search to do
_FOLLOWED, _LOST = 0.7, 0.25  # shares of the features: enough in a large step, and too few in any
_EASY_FLOW, _EASY_MISS = 24.0, 5.0  # pixels of an easy step, and by which its guess may miss
_EASY_LOSS = 0.07  # the share of the features that it loses
_EASY_EXTRAPOLATION = 2.5  # its length over the last step's
_MATCH_PERIOD = SECOND // 2  # descriptors are slow, and are tried no more often than this
_TOLERANCE = 1.0  # pixels off the epipolar line; at 30 Hz, the edge of a shadow moves about two


@dataclass
class Image:
    """A frame at the size at which it is tracked, with the camera and the mask of that size."""

    stamp: int
    grey: Grey
    camera: Camera
    mask: Array | None


class _Attempt(NamedTuple):
    """Where LK found the features after a homography, and how many it should have."""

    H: Array
    moved: Array
    good: Array
    expected: int


class Follower:
    """A row for each feature, in order of id."""

    def __init__(self, window: int) -> None:
        self.margin = window // 2 + 1
        self.ids = np.zeros(0, np.uint32)
        self.colours = np.zeros(0, np.uint32)
        self.pixels: Array = np.zeros((0, 2), np.float32)
        self.flow: Array = np.zeros((0, 2), np.float32)  # since the image before
        self.directions = np.zeros((0, 3))
        self._templates = Templates()
        self._window = window
        self._matched = 0  # when descriptors were last tried

    def __len__(self) -> int:
        return len(self.ids)

    def add(self, image: Image, pixels: Array, ids: Array, colours: Array) -> None:
        """Appends new features. Each is taken to move like its nearest neighbour."""
        flow = self.flow[features.nearest(pixels, self.pixels)] if len(self) else 0.0 * pixels
        self._templates.add(image.grey.full, pixels)
        self.ids = np.concatenate([self.ids, ids])
        self.colours = np.concatenate([self.colours, colours])
        self.pixels = np.concatenate([self.pixels, pixels])
        self.flow = np.concatenate([self.flow, flow])
        self.directions = np.concatenate([self.directions, image.camera.bearings(pixels)])

    def keep(self, which: Array) -> None:
        """Forgets the features that are not marked."""
        if len(rows := which.nonzero()[0]) < len(self):
            self.ids, self.colours = self.ids[rows], self.colours[rows]
            self.pixels, self.flow = self.pixels.take(rows, 0), self.flow.take(rows, 0)
            self.directions = self.directions.take(rows, 0)
            self._templates.keep(rows)

    def follow(self, old: Image, new: Image, last_interval: int, period: int) -> float:
        """Moves the features on to a new image, and drops those that are lost or that move.

        The camera's frames are a ``period`` apart. Returns by how many times the step could have
        been longer, and still an easy one.
        """
        interval, width = new.stamp - old.stamp, new.grey.full.shape[1]
        guess = self.pixels + self.flow * min(interval / max(last_interval, 1), _MAX_EXTRAPOLATION)
        expected = int(np.count_nonzero(features.in_view(guess, new.grey.full, self.margin)))
        shallow = period < min(QUICK * max(_USUAL_WIDTH / width, 1.0), SLOW) and self.flow.any()
        if shallow:
            moved, good = self._search(old, new, guess, 0)
            misses = (moved - guess)[good]
            scatter = features.scatter(misses)
            shallow = np.count_nonzero(scatter < _NEAR_GUESS) >= _WITHIN_REACH * expected
        if not shallow:
            moved, good = self._search_deep(old, new, guess, expected, period)
        if new.mask is not None:
            column, row = moved[good].astype(int).T
            good[good] = new.mask[row, column] > 0
        # Across skipped frames, one step of the templates' fit would lag behind a turning patch.
        leaps = shallow and interval > period
        if leaps and (H := homography.of_all(self.pixels[good], moved[good])) is not None:
            self._templates.deform(homography.jacobians(H, self.pixels))
        self.flow, self.pixels = moved - self.pixels, moved
        self.keep(good)
        if not len(self):
            return 0.0
        self.pixels, good = self._templates.refine(new.grey.full, self.pixels, bool(shallow))
        before, self.directions = self.directions, new.camera.bearings(self.pixels)
        # Features that all kept their flow fit one geometry as well as they did before.
        if shallow and scatter.max() > _TOLERANCE:
            good &= features.rigid(before, self.directions, _TOLERANCE * new.camera.pixel_angle)
        self.keep(good)
        if not (shallow and len(self)):
            return 0.0
        return 1.0 / max(
            median(np.hypot(*self.flow.T)) / _EASY_FLOW,
            math.sqrt(median(np.hypot(*misses.T)) / _EASY_MISS),  # which goes as the step squared
            (1.0 - len(self) / max(expected, 1)) / _EASY_LOSS,
            1.0 / _EASY_EXTRAPOLATION,
        )

    def _search(self, old: Image, new: Image, guess: Array, levels: int) -> tuple[Array, Array]:
        moved, good = features.follow(old.grey, new.grey, self.pixels, guess, self._window, levels)
        return moved, good & features.in_view(moved, new.grey.full, self.margin)

    def _search_deep(
        self, old: Image, new: Image, guess: Array, expected: int, period: int
    ) -> tuple[Array, Array]:
        """LK with a pyramid. In a large step, again after the homography of those that it found.

        If that finds too few, the homography comes from descriptors.
        """
        moved, good = self._search(old, new, guess, features.DEEP)
        good, interval = self._rigid(new, moved, good), new.stamp - old.stamp
        if period <= SLOW and good.sum() >= _LOST * expected:
            return moved, good
        H = homography.of_step(self.pixels[good], moved[good], new.grey.full)
        attempts = [] if H is None else [self._search_after(old, new, H)]
        enough = attempts and attempts[0].good.sum() >= _FOLLOWED * attempts[0].expected
        if not enough and abs(new.stamp - self._matched) >= _MATCH_PERIOD:
            self._matched = new.stamp
            H = homography.by_descriptors(old.grey.full, new.grey.full)
            attempts += [] if H is None else [self._search_after(old, new, H)]
        if not attempts:  # across a long gap, LK alone matches the wrong patches
            return moved, good & (interval < _MATCH_PERIOD)
        best = max(attempts, key=lambda attempt: attempt.good.sum())
        self._templates.deform(homography.jacobians(best.H, self.pixels))
        return best.moved, best.good

    def _search_after(self, old: Image, new: Image, H: Array) -> _Attempt:
        guess = homography.moved(H, self.pixels)
        inside = features.in_view(guess, new.grey.full, self.margin)
        moved, good = features.follow_warped(old.grey, new.grey, H, guess, self._window)
        good &= inside & features.in_view(moved, new.grey.full, self.margin)
        return _Attempt(H, moved, self._rigid(new, moved, good), int(inside.sum()))

    def _rigid(self, new: Image, moved: Array, good: Array) -> Array:
        """Unmarks the features that do not share the epipolar geometry of the others."""
        before, after = self.directions[good], new.camera.bearings(moved[good])
        good[good] = features.rigid(before, after, _TOLERANCE * new.camera.pixel_angle)
        return good
