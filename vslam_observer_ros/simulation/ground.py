"""Hilly textured ground."""

from functools import cached_property
from pathlib import Path

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array

_TEXTURE_SIDE = 2048
LEAST_DESCENT = 0.03  # of a ray; one that is more level is taken to have this


class Ground:
    """A height field under a repeating texture, both sized for a flight at ``height``."""

    def __init__(
        self,
        height: float,
        rng: np.random.Generator,
        photo: Path | None = None,
        side: int = _TEXTURE_SIDE,
    ) -> None:
        self.flying_height = height
        self.texel = height / 400.0
        directions = rng.uniform(0, 2 * np.pi, 5)
        wavelengths = height * np.array([7.0, 4.5, 3.1, 2.0, 1.3])
        self._waves = 2 * np.pi / wavelengths * np.array([np.cos(directions), np.sin(directions)])
        self._phases = rng.uniform(0, 2 * np.pi, 5)
        self._amplitudes = 0.2 * height * np.array([0.5, 0.3, 0.17, 0.08, 0.04])
        self._rng, self._side = rng, side
        self._photograph = _photograph(photo) if photo else None

    @cached_property
    def texture(self) -> Array:
        """Drawn on first use, as a flight with simulated bearings needs none."""
        return _fields(self._rng, self._side) if self._photograph is None else self._photograph

    def height(self, xy: Array) -> Array:
        """The ground's z under (..., 2) points."""
        return np.sin(xy @ self._waves + self._phases) @ self._amplitudes

    def distance(self, eyes: Array, rays: Array, guess: Array | None = None) -> Array:
        """How far unit rays (n, 3) run from ``eyes`` (n, 3), or one, to the ground."""
        eyes = np.atleast_2d(eyes)
        rays = np.ascontiguousarray(rays.T, np.float32)
        descent, z = np.maximum(-rays[2], LEAST_DESCENT), eyes[:, 2].astype(np.float32)
        under_eyes = (eyes[:, :2] @ self._waves + self._phases) % (2 * np.pi)
        phases = under_eyes.T.astype(np.float32, "C")
        rates = self._waves.T.astype(np.float32) @ rays[:2]
        amplitudes = self._amplitudes.astype(np.float32)
        reach = z / descent if guess is None else guess
        # Newton's method, held back where a ray grazes a slope.
        for _ in range(1 if guess is not None else 6 if descent.min() > 0.5 else 20):
            angle = phases + reach * rates
            slope = np.maximum(descent + amplitudes @ (np.cos(angle) * rates), 0.6 * descent)
            step = (z - reach * descent - amplitudes @ np.sin(angle)) / slope
            reach = reach + step
            if np.abs(step).max() < 0.1 * self.texel:
                break
        return reach


def _fields(rng: np.random.Generator, side: int) -> Array:
    """Farmland: plots of colour, mottled at every scale, with bushes and roofs."""
    n = max(side // _TEXTURE_SIDE, 1)
    palette = np.array(
        [(60, 125, 85), (80, 150, 150), (70, 105, 125), (55, 105, 60), (105, 160, 175)]
    )
    plots = palette[rng.integers(len(palette), size=(12 * n, 9 * n))].astype(np.float32)
    image: Array = cv2.resize(plots, (side, side), interpolation=cv2.INTER_NEAREST)
    for cells in (16, 64, 180, 450):
        mottle = rng.normal(0.0, 8.0, (n * cells,) * 2).astype(np.float32)
        image += cv2.resize(mottle, (side, side), interpolation=cv2.INTER_CUBIC)[..., None]
    picture = np.clip(image, 0, 255).astype(np.uint8)
    bushes = rng.integers((10, 10, 2), (side - 10, side - 10, 9), (1500 * n * n, 3))
    for x, y, radius in bushes.tolist():
        cv2.circle(picture, (x, y), radius, (35, 50 + 4 * radius, 35), -1, cv2.LINE_AA)
    roofs = rng.integers((0, 0, 8, 8), (side - 40, side - 40, 36, 36), (150 * n * n, 4))
    for x, y, w, h in roofs.tolist():
        cv2.rectangle(picture, (x, y), (x + w, y + h), (70 + 3 * w, 80 + 2 * w, 190), -1)
    return cv2.GaussianBlur(picture, (0, 0), 0.9)


def _photograph(path: Path) -> Array:
    """A photograph, mirrored so that it repeats without a seam."""
    image = cv2.imread(str(path)) if path.is_file() else None
    if image is None:
        raise InputError(f"cannot read {path} as an image")
    scale = 0.75 * _TEXTURE_SIDE / max(image.shape)
    image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    image = cv2.copyMakeBorder(image, 0, image.shape[0], 0, image.shape[1], cv2.BORDER_REFLECT)
    return cv2.GaussianBlur(image, (0, 0), 0.7)
