"""What lies over the ground: cloud shadows, traffic, water and grass."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array

_SIDE = 1024  # texels; every texture here repeats
_SHADOW_SPEED, _TRAFFIC_SPEED, _RIPPLE_SPEED = 9.0, 11.0, 1.0  # m/s
_IN_SIGHT = 11.0  # seconds
_LANE_SPACING = 128  # texels
_BLADE, _GRASS_SEEN = 0.01, 8.0  # metres: a texel of grass, and the widest view that shows any


@dataclass
class Layer:
    """A texture that slides over the ground, and hides as much of it as its ``cover`` says."""

    colour: Array
    cover: Array  # from 0 to 1, for each texel
    texel: float  # metres
    heading: float
    speed: float
    extent: Callable[[Array, float], Array] | None = None  # its share at (n, 2) points and a time

    def texels(self, xy: Array, time: float) -> Array:
        """Where (n, 2) points of the ground lie in the texture."""
        c, s = np.cos(self.heading), np.sin(self.heading)
        return (xy @ np.array([[c, -s], [s, c]]) - (self.speed * time, 0.0)) / self.texel


def _mottle(rng: np.random.Generator, *widths: float) -> Array:
    """Noise of unit deviation that repeats without a seam, with detail of each width in texels."""
    squared = np.fft.fftfreq(_SIDE)[:, None] ** 2 + np.fft.rfftfreq(_SIDE) ** 2
    gain = sum(width * np.exp(-2 * np.pi**2 * width**2 * squared) for width in widths)
    noise = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(_SIDE, _SIDE))) * gain)
    return (noise / noise.std()).astype(np.float32)


def shadows(texel: float, rng: np.random.Generator) -> Layer:
    """Ragged shadows over two fifths of the ground."""
    cover = 0.5 * np.clip(5.0 * (_mottle(rng, 30.0, 30.0, 6.0) - 0.2), 0.0, 1.0)
    black = np.zeros((_SIDE, _SIDE, 3), np.uint8)
    return Layer(black, cover, 3.0 * texel, rng.uniform(0, 2 * np.pi), _SHADOW_SPEED)


def grass(rng: np.random.Generator) -> Layer:
    """Still, and too fine to see but from near by, where the ground's own texture is a blur."""
    blades = np.clip(110.0 + 45.0 * _mottle(rng, 2.0, 8.0), 0, 255).astype(np.uint8)

    def extent(xy: Array, time: float) -> Array:
        return np.full(len(xy), np.clip(1.0 - np.ptp(xy, axis=0).min() / _GRASS_SEEN, 0.0, 1.0))

    cover = np.full((_SIDE, _SIDE), 0.5, np.float32)
    return Layer(cv2.merge([blades] * 3), cover, _BLADE, 0.0, 0.0, extent)


def traffic(texel: float, rng: np.random.Generator) -> list[Layer]:
    """Lanes of cars in both directions, brighter and darker than anything on the ground."""
    heading, layers = rng.uniform(0, 2 * np.pi), []
    for side, speed in ((20, _TRAFFIC_SPEED), (52, -_TRAFFIC_SPEED)):
        colour, cover = np.zeros((_SIDE, _SIDE, 3), np.uint8), np.zeros((_SIDE, _SIDE), np.float32)
        for y in range(side, _SIDE, _LANE_SPACING):
            for x in np.arange(0, _SIDE, 128) + rng.integers(2, 70, _SIDE // 128):
                colour[y - 2 : y + 20, x - 2 : x + 46] = rng.choice([25, 235]) + rng.integers(0, 20)
                colour[y + 3 : y + 15, x + 26 : x + 34] = 110
                cover[y : y + 18, x : x + 44] = 1.0
        soft = [cv2.GaussianBlur(image, (0, 0), 0.9) for image in (colour, cover)]
        layers.append(Layer(soft[0], soft[1], texel, heading, speed))
    return layers


def water(
    texel: float, times: Array, course: Array, reach: float, rng: np.random.Generator
) -> Layer:
    """Rippled water within ``reach`` of where the aircraft is at some times.

    Each stretch is there only around its own time, so that a route which loops crosses it once.
    """

    def extent(xy: Array, time: float) -> Array:
        near = course[np.abs(times - time) < _IN_SIGHT] @ (1, 1j)
        distance = np.abs(near - (xy @ (1, 1j))[:, None]).min(axis=1, initial=np.inf)
        return np.clip((reach - distance) / (0.05 * reach), 0.0, 1.0)

    colour = np.clip(14.0 * _mottle(rng, 1.5, 4.0)[..., None] + (140, 105, 60), 0, 255)
    cover = np.ones((_SIDE, _SIDE), np.float32)
    heading = rng.uniform(0, 2 * np.pi)
    return Layer(colour.astype(np.uint8), cover, texel, heading, _RIPPLE_SPEED, extent)
