"""Finds a zoom that nothing states: the view starts to grow more suddenly than travel can make it.

No turn changes the angles between features. Travel does, by about the way over the range.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.turns import FRAME_PERIOD
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array, median, norm
from vslam_observer_ros.health import Concern
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Estimate,
    Frame,
    Measurement,
)
from vslam_observer_ros.tracker.images import Picture

# How fast the speed along the camera's axis may change: by turning, in rad/s, and in m/s².
_TURN_RATE, _ACCELERATION = 0.7, 3.0
_LEAST_STEP, _NOISE = 0.3, 0.02  # seconds that are allowed for that; and a share a second
_RELIEF = 0.6  # a share of the growth by travel, which changes as near things pass
_LONGEST_ZOOM = 10 * SECOND  # a change that lasts longer is of the flight
_LEAST_ZOOM = 0.12  # as a logarithm
_LEAST_RANGE = 10.0  # metres; nearer, the range changes too quickly to judge by
_LONGEST_STEP = 2 * SECOND
_KEPT_SHARE = 0.3  # of the features; with fewer the two pictures are matched anew
_MATCH_WIDTH, _KEYPOINTS, _LEAST_MATCHES = 480, 500, 25
_MATCH_PERIOD = SECOND  # at least between two of those, as each costs several frames


@dataclass
class _Growth:
    """A run of steps in which the view grew, or shrank, too fast."""

    start: int
    size: float = 0.0  # the logarithm of the factor


class Zooms:
    """Takes each frame, then its bearings and its estimate."""

    def __init__(self) -> None:
        self._found: list[_Growth] = []
        self._growth: _Growth | None = None
        self._frame: Frame | None = None
        self._last: tuple[Bearings, Frame | None] | None = None
        self._matched = 0
        self._speed = self._inverse_range = self._usual = 0.0

    def add(self, item: Measurement | Estimate) -> None:
        """Takes any measurement, or an estimate."""
        if isinstance(item, Frame):
            self._frame = item
        elif isinstance(item, Calibration):
            self._last = None
        elif isinstance(item, Bearings):
            self._see(item)
        elif isinstance(item, Estimate) and item.motion and not self._growth:  # a zoom misleads it
            motion = item.motion
            known = motion.confirmed and Concern.NO_SCALE not in motion.concerns
            self._speed, self._inverse_range = motion.speed, motion.inverse_range * known

    def findings(self, start: int) -> list[Finding]:
        """With times from the stamp ``start``."""
        zooms = [
            f"by about {math.exp(zoom.size):.1f} at {(zoom.start - start) / SECOND:.0f} s"
            for zoom in self._found
        ]
        seen = (
            f"The picture is zoomed {' and '.join(zooms[:3])}, and nothing states it. The estimate "
            "is wrong from then on. Fly without zooming, or run each part by itself."
        )
        return [Finding("zoom", seen)] if zooms else []

    def _see(self, bearings: Bearings) -> None:
        last = self._last
        if last and 0 <= bearings.stamp - last[0].stamp < FRAME_PERIOD:
            return
        self._last = bearings, self._frame
        if not (last and 0 < bearings.stamp - last[0].stamp < _LONGEST_STEP):
            self._growth = None
            return
        dt = (bearings.stamp - last[0].stamp) / SECOND
        if (size := self._growth_since(*last, bearings)) is None:
            return
        change = (_TURN_RATE * self._speed + _ACCELERATION) * max(dt, _LEAST_STEP)
        allowed = math.hypot(change * self._inverse_range, _RELIEF * self._usual) + _NOISE
        sudden = abs(size / dt - self._usual) > allowed
        growth = self._growth or _Growth(last[0].stamp)
        if not (sudden and 0.0 < self._inverse_range < 1.0 / _LEAST_RANGE):
            if abs(growth.size) > _LEAST_ZOOM:
                self._found.append(growth)
        elif bearings.stamp - growth.start < _LONGEST_ZOOM:
            self._growth, growth.size = growth, growth.size + size - self._usual * dt
            return
        self._growth, self._usual = None, size / dt

    def _growth_since(self, first: Bearings, frame: Frame | None, last: Bearings) -> float | None:
        """The logarithm of the factor, if it can be told."""
        before, after = flow.pairs(first, last)
        if len(before) >= max(_KEPT_SHARE * len(first.ids), flow.MIN_PAIRS):
            return math.log(median(_spans(after) / _spans(before)))
        is_due = self._inverse_range and abs(last.stamp - self._matched) >= _MATCH_PERIOD
        if not (is_due and frame and self._frame):
            return None
        self._matched = last.stamp
        try:
            return _matched_growth(frame, self._frame)
        except InputError:  # the tracker counts a frame that cannot be read
            return None


def _spans(directions: Array) -> Array:
    return norm(directions - np.roll(directions, len(directions) // 2, axis=0)) + 1e-9


def _matched_growth(first: Frame, last: Frame) -> float | None:
    """By descriptors, which outlast a leap of the zoom that tracks do not."""
    orb, found = cv2.ORB_create(_KEYPOINTS), []  # type: ignore[attr-defined]
    for grey in (Picture(first).grey, Picture(last).grey):
        size = _MATCH_WIDTH, max(_MATCH_WIDTH * len(grey) // grey.shape[1], 1)
        small = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
        found.append(orb.detectAndCompute(small, None))
    (a, of_a), (b, of_b) = found
    if min(len(a), len(b)) < _LEAST_MATCHES:
        return None
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(of_a, of_b)
    if len(matches) < _LEAST_MATCHES:
        return None
    places = np.array([(a[m.queryIdx].pt, b[m.trainIdx].pt) for m in matches], np.float32)
    similarity, inliers = cv2.estimateAffinePartial2D(places[:, 0].copy(), places[:, 1].copy())
    if similarity is None or inliers.sum() < _LEAST_MATCHES:
        return None
    return math.log(math.hypot(*similarity[:, 0]) + 1e-9)
