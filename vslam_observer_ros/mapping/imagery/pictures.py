"""Pictures of the ground that a flight has taken itself, offered to the search as imagery is."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery.edges import anti_aliased

_SHARP_ENOUGH = 0.7  # a picture that is shrunk by less needs no blur first
_FEATHER = 2  # the power of a pixel's distance from the rim, by which it counts


@dataclass(frozen=True)
class Picture:
    """A square that is zero where nothing is known. Places are complex: east and north."""

    grey: Array
    centre: complex
    step: complex  # from one column to the next; the rows follow a quarter turn to the left

    def moved(self, factor: complex, shift: complex = 0j) -> "Picture":
        """The same in a frame that is turned and scaled by a factor, and then shifted."""
        return Picture(self.grey, factor * self.centre + shift, factor * self.step)


class Collage:
    """Several pictures as one, with no seam between them that could pass for an edge."""

    def __init__(self, pictures: Sequence[Picture]) -> None:
        self._pictures = pictures
        self.resolution = float(np.median([abs(picture.step) for picture in pictures]))

    def window(self, origin: Array, corner: complex, side: int, resolution: float) -> Array:
        """As :meth:`Imagery.window`. The pictures already lie about that origin."""
        total = np.zeros((side, side, 2), np.float32)  # weighted grey, and weight
        for picture in self._pictures:
            grey, a = picture.grey, picture.step / resolution
            middle, half = (picture.centre - corner) / resolution, 0.75 * abs(a) * len(grey)
            left, bottom = (max(int(v - half), 0) for v in (middle.real, middle.imag))
            right, top = (min(int(v + half), side) for v in (middle.real, middle.imag))
            if left >= right or bottom >= top:
                continue
            known = np.pad((grey > 0).astype(np.uint8), 1)
            weight = cv2.distanceTransform(known, cv2.DIST_L2, 3)[1:-1, 1:-1] ** _FEATHER
            both: Array = np.dstack([weight * grey, weight])
            both = both if abs(a) > _SHARP_ENOUGH else anti_aliased(both, 1.0 / abs(a))
            b = middle - complex(left, bottom) - a * 0.5 * (len(grey) - 1) * (1 + 1j)
            M = np.array([[a.real, -a.imag, b.real], [a.imag, a.real, b.imag]])
            total[bottom:top, left:right] += cv2.warpAffine(both, M, (right - left, top - bottom))
        shown = total[..., 1] >= 1.0
        return np.where(shown, total[..., 0] / np.maximum(total[..., 1], 1.0), 0).astype(np.uint8)
