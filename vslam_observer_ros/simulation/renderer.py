"""What a camera sees of the ground."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array, transpose
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.simulation.ground import LEAST_DESCENT, Ground
from vslam_observer_ros.simulation.movers import Layer

_CELL = 8  # pixels between the rays that are cast; texture coordinates are interpolated between
_SKY = (235, 206, 170)

Poses = Callable[[Array], tuple[Array, Array]]  # times to R_world_camera and the camera's position


class Renderer:
    """Draws the ground through a camera, with haze in the distance and sensor noise."""

    def __init__(
        self,
        ground: Ground,
        camera: Camera,
        colour: bool,
        rng: np.random.Generator,
        layers: Sequence[Layer] = (),
    ) -> None:
        self._ground, self._camera, self._rng = ground, camera, rng
        # One ring of cells beyond the image, so that resizing never extrapolates.
        x, y = (
            (np.arange(-1, -(-side // _CELL) + 1) + 0.5) * _CELL - 0.5
            for side in (camera.width, camera.height)
        )
        self._grid = (len(y), len(x))
        self._rows = y / camera.height - 0.5
        pixels = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        self._rays = camera.bearings(pixels).reshape(*self._grid, 3)

        def tiled(texture: Array) -> Array:  # remap is slow wherever it has to wrap
            grey = texture.ndim == 3 and not colour
            return cv2.repeat(cv2.cvtColor(texture, cv2.COLOR_BGR2GRAY) if grey else texture, 2, 2)

        self._sharp = tiled(ground.texture)
        self._soft = tiled(cv2.GaussianBlur(ground.texture, (0, 0), 3.0))
        self._layers = [(layer, tiled(layer.colour), tiled(layer.cover)) for layer in layers]
        shape = (camera.height, camera.width, *self._sharp.shape[2:])
        self._sky = np.full(shape, _SKY if colour else 200, np.uint8)
        self._noise = np.clip(rng.normal(8.5, 2.0, 2 * self._sky.size), 0, 16).astype(np.uint8)

    def render(self, poses: Poses, time: float, readout: float = 0.0, blur: float = 0.0) -> Array:
        """The grey or BGR image whose middle row is exposed around ``time``."""
        times = time + readout * self._rows if readout else np.array([time])
        # Blur is two instants with the variance of the whole exposure.
        xy, reach, descent = self._cast(poses, times - blur / 12**0.5)
        image = self._sample(self._sharp, xy / self._ground.texel)
        if blur:
            later = self._cast(poses, times + blur / 12**0.5, reach)[0]
            second = self._sample(self._sharp, later / self._ground.texel)
            image, xy = cv2.addWeighted(image, 0.5, second, 0.5, 0.0), 0.5 * (xy + later)
        footprint = reach * self._camera.pixel_angle / self._ground.texel / np.sqrt(descent)
        if footprint.max() > 2.5:  # far ground would alias
            soft = self._sample(self._soft, xy / self._ground.texel, _CELL // 2)
            image = self._blend(image, soft, self._enlarge(np.clip((footprint - 2.5) / 3.0, 0, 1)))
        for layer, colour, cover in self._layers:
            share = layer.extent(xy, time) if layer.extent else np.ones(len(xy))
            if share.any():
                texels = layer.texels(xy, time)
                weight = self._sample(cover, texels, _CELL // 2) * self._enlarge(share, _CELL // 2)
                image = self._blend(image, self._sample(colour, texels, _CELL // 2), weight)
        if descent.min() < 0.3:
            image = self._blend(
                image, self._sky, self._enlarge(np.clip((0.3 - descent) / 0.17, 0, 1))
            )
        start = self._rng.integers(image.size)
        noise = self._noise[start : start + image.size].reshape(image.shape)
        return cv2.addWeighted(image, 1.0, noise, 1.0, -8.0)

    def _cast(self, poses: Poses, times: Array, guess: Array | None = None) -> tuple[Array, ...]:
        """Where each ray meets the ground, how far it runs and how steeply. Each row has a time."""
        R, places = poses(times)
        rays = (self._rays @ transpose(R)).reshape(-1, 3)
        eyes = places.repeat(self._grid[1], axis=0) if len(times) > 1 else places
        reach = self._ground.distance(eyes, rays, guess)
        xy = eyes[:, :2] + reach[:, None] * rays[:, :2]
        return xy, reach, np.maximum(-rays[:, 2], LEAST_DESCENT)

    def _sample(self, tiled: Array, texels: Array, cell: int = _CELL) -> Array:
        period = np.array(tiled.shape[1::-1]) // 2
        texels = texels - period * np.round(texels[3 * len(texels) // 4] / period - 1.0)
        x, y = (self._enlarge(values, cell) for values in texels.T)
        return cv2.remap(tiled, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)

    def _enlarge(self, values: Array, cell: int = _CELL) -> Array:
        grid = values.astype(np.float32).reshape(self._grid)
        full = cv2.resize(grid, None, fx=cell, fy=cell, interpolation=cv2.INTER_LINEAR)
        width, height = self._camera.width * cell // _CELL, self._camera.height * cell // _CELL
        return full[cell : cell + height, cell : cell + width]

    def _blend(self, near: Array, far: Array, weight: Array) -> Array:
        """``far`` and its weight may be at half size."""
        far, weight = (cv2.resize(image, near.shape[1::-1]) for image in (far, weight))
        return cv2.blendLinear(near, far, 1.0 - weight, weight)
