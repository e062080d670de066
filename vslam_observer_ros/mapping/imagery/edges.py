"""What is compared: the directions of edges, which outlast seasons, light and sensors.

A gradient's angle is doubled, so that the sign of the contrast does not count. Places across the
ground are complex numbers, east and north; so are the two channels of an image.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array

_BLUR = 0.8  # pixels
_ALIAS_BLUR = 0.4  # steps between samples
_LEAST_CONTRAST = 8.0  # of Sobel's gradient, which is a grey level a pixel
_BORDER = np.ones((7, 7), np.uint8)  # next to a hole, the gradient is the hole's
_GRAIN = 21, 21  # pixels over which one prevailing direction, as of furrows, is taken out


@dataclass
class Edges:
    """A square of (side, side, 2), whose rows run north."""

    image: Array
    centre: complex
    resolution: float  # metres a pixel

    @classmethod
    def of(cls, grey: Array, centre: complex, resolution: float) -> "Edges":
        """From a picture that is zero where nothing is known."""
        valid = cv2.erode((grey > 0).astype(np.uint8), _BORDER) > 0
        smooth = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), _BLUR)
        x, y = cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)
        size: Array = cv2.magnitude(x, y)
        usual = max(float(cv2.mean(size, valid.astype(np.uint8))[0]), _LEAST_CONTRAST)
        # In place, as a wide window has megabytes in each of these.
        size *= size + usual
        root = cv2.sqrt(size + np.float32(1e-6), smooth)
        image: Array = cv2.merge([cv2.divide(x, root, x), cv2.divide(y, root, y)])
        del x, y, size, root, smooth
        image *= valid[..., None]
        np.square(doubled := image.view(np.complex64), out=doubled)
        image -= cv2.blur(image, _GRAIN)
        image *= valid[..., None]
        return cls(image, centre, resolution)

    def drawn(self, factor: complex, centre: complex, side: int, resolution: float) -> Array:
        """Another square about a ``centre``, turned and scaled about it by a ``factor``."""
        a, image = factor * self.resolution / resolution, self.image
        if abs(a) < 0.7:  # or it would alias
            image = anti_aliased(image, 1.0 / abs(a))
        middle = 0.5 * (len(image) - 1) * (1 + 1j)
        b = 0.5 * (side - 1) * (1 + 1j) + factor * (self.centre - centre) / resolution - a * middle
        M = np.array([[a.real, -a.imag, b.real], [a.imag, a.real, b.imag]])
        turn = (a / abs(a)) ** 2
        R = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
        return cv2.transform(cv2.warpAffine(image, M, (side, side)), R)

    def around(self, centre: complex, side: int) -> "Edges":
        """The part nearest to a centre, on the same pixels."""
        side = min(side, len(self.image))
        offset = (centre - self.centre) / self.resolution + 0.5 * (len(self.image) - side) * (
            1 + 1j
        )
        x, y = (min(max(round(v), 0), len(self.image) - side) for v in (offset.real, offset.imag))
        moved = (complex(x, y) - 0.5 * (len(self.image) - side) * (1 + 1j)) * self.resolution
        return Edges(self.image[y : y + side, x : x + side], self.centre + moved, self.resolution)


def anti_aliased(image: Array, step: float) -> Array:
    """Fit to be sampled every so many pixels.

    The work grows with the step, which a wrong pose can make millions. One that is longer than the
    image has nothing left to blur.
    """
    return cv2.GaussianBlur(image, (0, 0), _ALIAS_BLUR * min(step, len(image)))


def scores(ground: Array, template: Array) -> Array:
    """The correlation at each shift, for a template of unit length."""
    return cv2.matchTemplate(ground, template, cv2.TM_CCORR) / (cv2.norm(template) + 1e-9)


def scores_by_spectrum(ground: Array, template: Array) -> Array:
    """The same from the ground's Fourier transform, which many templates can share."""
    side, spare = len(template), len(ground) - len(template)
    padded = cv2.copyMakeBorder(template, 0, spare, 0, spare, cv2.BORDER_CONSTANT)
    product = cv2.mulSpectrums(ground, cv2.dft(padded, nonzeroRows=side), 0, conjB=True)
    surface = cv2.idft(product, flags=cv2.DFT_SCALE)[: spare + 1, : spare + 1, 0]
    return surface / np.float32(cv2.norm(template) + 1e-9)


def vertex(less: float, here: float, more: float, most: float) -> float:
    """Where the parabola through three even samples is highest, in steps and at ``most``."""
    curve = 2.0 * here - less - more
    if curve <= 0.0:
        return math.copysign(most, more - less)
    return min(max(0.5 * (more - less) / curve, -most), most)


def peak(surface: Array) -> tuple[complex, float]:
    """The best score's place from the middle, to a part of a pixel; and its height."""
    _, score, _, (x, y) = cv2.minMaxLoc(surface)
    offset = complex(x, y) - 0.5 * (len(surface) - 1) * (1 + 1j)
    if min(x, y) > 0 and max(x, y) < len(surface) - 1:
        across, along = surface[y, x - 1 : x + 2].tolist(), surface[y - 1 : y + 2, x].tolist()
        offset += complex(vertex(*across, 0.5), vertex(*along, 0.5))  # type: ignore[call-arg]
    return offset, score
