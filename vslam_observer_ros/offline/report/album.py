"""Keeps small pictures of a flight for its report, within a limit on their size."""

from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.measurements import SECOND, Bearings, Estimate, Fix
from vslam_observer_ros.pipeline.pipeline import Pipeline

_MOST_BYTES = 6_000_000
_SIDE, _SIDE_IF_LONG, _LONG = 560, 320, 10_000  # pixels, and the frames of a long recording
_QUALITY = 50
_SPACING = 0.49 * SECOND  # twice a second, for stamps that jitter
_CHANGE_WEIGHT = 8.0  # times longer that a picture at a change of health is kept


@dataclass
class Picture:
    """A frame with its features drawn on it."""

    stamp: int  # on the common clock
    jpeg: bytes
    features: int
    weight: float


class Album:
    """Holds pictures that are spread evenly over a flight, and one at each change of health."""

    def __init__(self, frames: int | None) -> None:
        self._side = _SIDE_IF_LONG if (frames or 0) > _LONG else _SIDE
        self.clear()

    def clear(self) -> None:
        """Forgets the flight so far."""
        self.pictures: list[Picture] = []
        self._spacing, self._changed = _SPACING, False
        self._standing: tuple[object, ...] = ()

    def add(self, item: Bearings | Estimate | Fix, pipeline: Pipeline) -> None:
        """Takes the tracker's newest frame if one is due, and watches the health."""
        if isinstance(item, Estimate):
            standing = item.health.state, item.health.gps
            self._changed, self._standing = self._changed or standing != self._standing, standing
        elif isinstance(item, Bearings):
            stamp = item.stamp + pipeline.egomotion.clocks.camera
            wait = self._spacing / (_CHANGE_WEIGHT if self._changed else 1.0)
            if self.pictures and stamp - self.pictures[-1].stamp < wait:
                return
            if (image := pipeline.tracker.overlay(self._side)) is not None:
                jpeg = cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, _QUALITY))[1]
                weight, self._changed = _CHANGE_WEIGHT if self._changed else 1.0, False
                self.pictures.append(Picture(stamp, jpeg.tobytes(), len(item.ids), weight))
                self.thin(_MOST_BYTES)

    def thin(self, most: float, overhead: int = 0) -> None:
        """Drops the pictures that leave the smallest gaps, until the rest fit into ``most`` bytes.

        Each picture counts for its own bytes and ``overhead`` more.
        """
        pictures = self.pictures
        while len(pictures) > 2 and sum(len(each.jpeg) + overhead for each in pictures) > most:
            stamps, weights = np.array([(each.stamp, each.weight) for each in pictures]).T
            gaps = (stamps[2:] - stamps[:-2]) * weights[1:-1]
            del pictures[int(gaps.argmin()) + 1]
            self._spacing = max(_SPACING, (stamps[-1] - stamps[0]) / len(pictures))
