"""Hilly textured ground, and what a camera sees of it."""

from pathlib import Path

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera

_TEXTURE_SIDE = 2048
_CELL = 8  # pixels between the rays that are cast; texture coordinates are interpolated between
_SKY = (235, 206, 170)


class Ground:
    """A height field under a repeating texture, both sized for a flight at ``height``."""

    def __init__(self, height: float, rng: np.random.Generator, photo: Path | None = None) -> None:
        self.flying_height = height
        self.texel = height / 400.0
        directions = rng.uniform(0, 2 * np.pi, 5)
        wavelengths = height * np.array([7.0, 4.5, 3.1, 2.0, 1.3])
        self._waves = 2 * np.pi / wavelengths * np.array([np.cos(directions), np.sin(directions)])
        self._phases = rng.uniform(0, 2 * np.pi, 5)
        self._amplitudes = 0.2 * height * np.array([0.5, 0.3, 0.17, 0.08, 0.04])
        self.texture = _photograph(photo) if photo else _fields(rng)

    def height(self, xy: Array) -> Array:
        """The ground's z under (..., 2) points."""
        return np.sin(xy @ self._waves + self._phases) @ self._amplitudes

    def distance(self, eye: Array, rays: Array) -> Array:
        """How far unit rays (n, 3) run from ``eye`` to the ground; far for those that miss it."""
        rays = rays.astype(np.float32)
        descent = np.maximum(-rays[:, 2], 0.03)
        phases = ((eye[:2] @ self._waves + self._phases) % (2 * np.pi)).astype(np.float32)
        rates = rays[:, :2] @ self._waves.astype(np.float32)
        amplitudes = self._amplitudes.astype(np.float32)
        z = np.float32(eye[2])
        reach = z / descent
        # Newton's method, held back where a ray grazes a slope.
        for _ in range(6 if descent.min() > 0.5 else 20):
            angle = phases + reach[:, None] * rates
            slope = np.maximum(descent + (np.cos(angle) * rates) @ amplitudes, 0.6 * descent)
            reach = reach + (z - reach * descent - np.sin(angle) @ amplitudes) / slope
        return reach


class Renderer:
    """Draws the ground through a camera, with haze in the distance and sensor noise."""

    def __init__(
        self, ground: Ground, camera: Camera, colour: bool, rng: np.random.Generator
    ) -> None:
        self._ground, self._camera, self._rng = ground, camera, rng
        # One ring of cells beyond the image, so that resizing never extrapolates.
        x, y = (
            (np.arange(-1, -(-side // _CELL) + 1) + 0.5) * _CELL - 0.5
            for side in (camera.width, camera.height)
        )
        self._grid = (len(y), len(x))
        self._rays = camera.bearings(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
        sharp = ground.texture if colour else cv2.cvtColor(ground.texture, cv2.COLOR_BGR2GRAY)
        self._sharp = cv2.repeat(sharp, 2, 2)  # remap is slow wherever it has to wrap
        self._soft = cv2.repeat(cv2.GaussianBlur(sharp, (0, 0), 3.0), 2, 2)
        shape = (camera.height, camera.width, *sharp.shape[2:])
        self._sky = np.full(shape, _SKY if colour else 200, np.uint8)
        self._noise = np.clip(rng.normal(8.5, 2.0, 2 * self._sky.size), 0, 16).astype(np.uint8)

    def render(self, T_world_camera: Array) -> Array:
        """The grey or BGR image from a pose."""
        ground, eye = self._ground, T_world_camera[:3, 3]
        rays = self._rays @ T_world_camera[:3, :3].T
        reach = ground.distance(eye, rays)
        descent = np.maximum(-rays[:, 2], 0.03)
        texels = (eye[:2] + reach[:, None] * rays[:, :2]) / ground.texel
        period = np.array(ground.texture.shape[1::-1])
        texels -= period * np.round(np.median(texels, axis=0) / period - 1.0)
        image = self._sample(self._sharp, texels, _CELL)
        footprint = reach * self._camera.pixel_angle / ground.texel / np.sqrt(descent)
        if footprint.max() > 2.5:  # far ground would alias
            soft = self._sample(self._soft, texels, _CELL // 2)
            soft = cv2.resize(soft, image.shape[1::-1])
            image = self._blend(image, soft, (footprint - 2.5) / 3.0)
        if descent.min() < 0.3:
            image = self._blend(image, self._sky, (0.3 - descent) / 0.17)
        start = self._rng.integers(image.size)
        noise = self._noise[start : start + image.size].reshape(image.shape)
        return cv2.addWeighted(image, 1.0, noise, 1.0, -8.0)

    def _sample(self, texture: Array, texels: Array, cell: int) -> Array:
        x, y = (self._enlarge(values, cell) for values in texels.T)
        return cv2.remap(texture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)

    def _enlarge(self, values: Array, cell: int = _CELL) -> Array:
        grid = values.astype(np.float32).reshape(self._grid)
        full = cv2.resize(grid, None, fx=cell, fy=cell, interpolation=cv2.INTER_LINEAR)
        width, height = self._camera.width * cell // _CELL, self._camera.height * cell // _CELL
        return full[cell : cell + height, cell : cell + width]

    def _blend(self, near: Array, far: Array, share: Array) -> Array:
        weight = self._enlarge(np.clip(share, 0.0, 1.0))
        return cv2.blendLinear(near, far, 1.0 - weight, weight)


def _fields(rng: np.random.Generator) -> Array:
    """Farmland: plots of colour, mottled at every scale, with bushes and roofs."""
    side = _TEXTURE_SIDE
    palette = np.array(
        [(60, 125, 85), (80, 150, 150), (70, 105, 125), (55, 105, 60), (105, 160, 175)]
    )
    plots = palette[rng.integers(len(palette), size=(12, 9))].astype(np.float32)
    image: Array = cv2.resize(plots, (side, side), interpolation=cv2.INTER_NEAREST)
    for cells in (16, 64, 180, 450):
        mottle = rng.normal(0.0, 8.0, (cells, cells)).astype(np.float32)
        image += cv2.resize(mottle, (side, side), interpolation=cv2.INTER_CUBIC)[..., None]
    picture = np.clip(image, 0, 255).astype(np.uint8)
    for x, y, radius in rng.integers((10, 10, 2), (side - 10, side - 10, 9), (1500, 3)).tolist():
        cv2.circle(picture, (x, y), radius, (35, 50 + 4 * radius, 35), -1, cv2.LINE_AA)
    for x, y, w, h in rng.integers((0, 0, 8, 8), (side - 40, side - 40, 36, 36), (150, 4)).tolist():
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
