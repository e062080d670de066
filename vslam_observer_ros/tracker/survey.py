"""Many more corners than the pose needs, each followed across one long step, for the map alone."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, match
from vslam_observer_ros.measurements import SECOND, Bearings
from vslam_observer_ros.tracker import features, homography
from vslam_observer_ros.tracker.features import Grey
from vslam_observer_ros.tracker.follower import Image

_SOONEST, _PERIOD, _LONGEST = SECOND * 3 // 10, SECOND * 9 // 10, 8 * SECOND
_PAUSE = SECOND * 9 // 100  # between looks at the tracks
_PLENTY = 250  # corners found again for each second, beyond which the period is longer
_FIRST = 12_000  # corners before that applies, so that a short flight has a map to look at
_SURVIVORS = 0.5  # the share of the tracks below which the period is not waited for
_CORNERS, _SPACING = 700, 3  # the last in pixels at half size
_LEAST_FLOW = 15.0  # pixels; a hover has nothing new to show
_NEAREST, _NEAR = 3, 25  # the fastest tracks are on near ground, even if half the view is sky
_WINDOW, _MARGIN = 12, 8  # pixels


@dataclass
class _Reference:
    stamp: int
    grey: Grey
    track_ids: Array
    track_pixels: Array
    corners: Array
    ids: Array
    colours: Array


class Surveyor:
    """Each of its frames holds the corners of the one before, found again, and as many new ones."""

    def __init__(self) -> None:
        self._reference: _Reference | None = None
        self._next_id = 0
        self._period, self._asked = _PERIOD, 0

    def is_due(self, stamp: int, ids: Array, pixels: Array) -> bool:
        """Whether the tracker's features have moved far enough since the last survey."""
        if (old := self._reference) is None or not 0 < stamp - old.stamp < _LONGEST:
            return True
        if stamp - old.stamp < _SOONEST or 0 < stamp - self._asked < _PAUSE:
            return False
        self._asked = stamp
        now, then = match(ids, old.track_ids)
        if len(now) < homography.LEAST_PAIRS:
            return stamp - old.stamp >= _PERIOD
        flow = np.hypot(*(pixels[now] - old.track_pixels[then]).T)
        fading = len(now) < _SURVIVORS * len(old.track_ids)
        fastest = np.partition(flow, -_NEAREST)[-_NEAREST]
        return fastest > _LEAST_FLOW and (fading or stamp - old.stamp >= self._period)

    def survey(self, image: Image, track_ids: Array, pixels: Array, colour: Array) -> Bearings:
        """Takes a frame in which the tracker has its features at ``pixels``."""
        stamp, grey, camera = image.stamp, image.grey, image.camera
        corners = features.strongest(grey, pixels, _CORNERS, _SPACING, image.mask, _MARGIN)
        ids = ((self._next_id + np.arange(len(corners))) % 2**32).astype(np.uint32)
        self._next_id += len(corners)
        colours = features.colours(colour, grey, corners)
        old = self._reference
        self._reference = _Reference(stamp, grey, track_ids, pixels, corners, ids, colours)
        if old and (found := _found_again(old, track_ids, pixels, grey)):
            moved, good = found
            if self._next_id > _FIRST:
                self._period = max(_PERIOD, SECOND * int(good.sum()) // _PLENTY)
            corners, ids = np.vstack([moved[good], corners]), np.append(old.ids[good], ids)
            colours = np.append(old.colours[good], colours)
        rows = corners[:, 1] / len(grey.full) - 0.5
        return Bearings(stamp, ids, camera.bearings(corners), colours, camera.pixel_angle, rows)


def _found_again(
    old: _Reference, ids: Array, pixels: Array, grey: Grey
) -> tuple[Array, Array] | None:
    """The tracks give the step's homography, and the nearest one each corner's relief."""
    now, then = match(ids, old.track_ids)
    before, after = old.track_pixels[then], pixels[now]
    near = np.argsort(-np.hypot(*(after - before).T))[:_NEAR]
    H = homography.of_step(before[near], after[near], grey.full)
    if H is None or not len(old.corners):
        return None
    flat, relief = homography.moved(H, old.corners), after - homography.moved(H, before)
    guess = flat + relief[features.nearest(old.corners, before)]
    inside = features.in_view(guess, grey.full, _MARGIN)
    if inside.any():
        warped = features.warped(old.grey, H, grey)
        guess[inside], inside[inside] = features.follow(
            warped, grey, flat[inside], guess[inside], _WINDOW, levels=2
        )
    return guess, inside & features.in_view(guess, grey.full, _MARGIN)
