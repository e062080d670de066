"""Finds features that stand still in the image while the scene behind them moves."""

from contextlib import suppress

import cv2
import numpy as np

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.measurements import SECOND, Bearings, Frame, Measurement
from vslam_observer_ros.tracker.images import Picture

_STILL, _MANY = 1.5, 0.4  # pixels that a feature moves in a second, and a share of the features
_THUMBNAIL, _CHANGED = (32, 24), 3.0  # its size, and the grey levels by which most of it changes
_LEAST_SECONDS, _LEAST_SHARE = 3, 0.3  # of the flight, for which that is seen


class FixedPattern:
    """Takes each frame and then its bearings, and compares one with the last each second."""

    def __init__(self) -> None:
        self._frame: Frame | None = None
        self._last: tuple[Bearings, Frame] | None = None
        self._seconds = self._fixed = 0

    def add(self, item: Measurement) -> None:
        """Takes any measurement."""
        if isinstance(item, Frame):
            self._frame = item
        elif isinstance(item, Bearings) and self._frame:
            first, frame = self._last = self._last or (item, self._frame)
            if abs(item.stamp - first.stamp) >= SECOND:
                before, after = flow.pairs(first, item)
                still = np.count_nonzero(norm(after - before) < _STILL * item.pixel_angle)
                if still > max(_MANY * len(before), flow.MIN_PAIRS):
                    with suppress(InputError):  # the tracker counts a frame that cannot be read
                        self._fixed += _change(frame, self._frame) > _CHANGED
                self._last, self._seconds = (item, self._frame), self._seconds + 1

    def findings(self) -> list[Finding]:
        """Returns the fault, if it was seen for long."""
        if self._fixed < max(_LEAST_SECONDS, _LEAST_SHARE * self._seconds):
            return []
        seen = (
            "Many features stand still in the image while the scene behind them moves. Turn off a "
            "depth camera's projector and any on-screen display, clean the lens, and cover any "
            "part of the aircraft with camera.mask."
        )
        return [Finding("fixed pattern in the image", seen)]


def _change(*frames: Frame) -> float:
    """Returns the grey levels by which two pictures differ coarsely, beyond their exposure."""
    a, b = (cv2.resize(Picture(f).grey, _THUMBNAIL, interpolation=cv2.INTER_AREA) for f in frames)
    difference = a - b * (a.mean() / (b.mean() + 1e-9))
    return float(np.median(np.abs(difference)))
