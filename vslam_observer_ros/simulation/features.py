"""Bearings without images, for when many flights matter more than the tracker does."""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, apply, transpose, unit
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.simulation.ground import Ground
from vslam_observer_ros.simulation.renderer import Poses

_FEATURES = 140
_NOISE, _SLIDE = 0.12, 0.01  # pixels, and pixels for each root of a pixel moved
_LIFETIME = 12.0  # seconds on average, if a feature stays in view
_WARP_WAVES = 2.0 * np.pi * np.array([1.0, 1.5])  # radians across the image, as of a poor window
_MARGIN = 9  # pixels


class Features:
    """Points of the ground, as a tracker with the ``stated`` calibration would report them."""

    def __init__(
        self,
        ground: Ground,
        true: Camera,
        stated: Camera,
        rng: np.random.Generator,
        warp: float = 0.0,
    ) -> None:
        self._ground, self._rng, self._warp = ground, rng, warp
        self._true, self._stated = true, stated
        self._size = np.array([true.width, true.height])
        self._ids, self._count, self._time = np.zeros(0, np.uint32), 0, 0.0
        self._points, self._pixels, self._slid = np.zeros((0, 3)), *np.zeros((2, 0, 2))

    def see(self, poses: Poses, time: float, readout: float, stamp: int) -> Bearings:
        """The bearings of the frame whose middle row is exposed at ``time``."""
        rng, true = self._rng, self._true
        knots = np.linspace(-0.5, 0.5, 25) if readout else np.zeros(1)
        R, p = poses(time + readout * knots)
        self._refill(R[len(R) // 2], p[len(p) // 2])
        before = pixels = self._pixels
        for _ in range(2):  # a feature's row decides its time, and that moves its row
            place = np.clip(pixels[:, 1] / self._size[1], 0.0, 1.0) * (len(R) - 1)
            low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
            q, beyond = (apply(transpose(R[k]), self._points - p[k]) for k in (low, high))
            q += (place - low)[:, None] * (beyond - q)
            pixels = true.pixels(q) if len(q) else pixels
        moved = np.sqrt(np.linalg.norm(pixels - before, axis=1, keepdims=True))
        slid = self._slid + _SLIDE * moved * rng.normal(size=pixels.shape)
        keep = ((pixels > _MARGIN) & (pixels < self._size - _MARGIN)).all(axis=1)
        keep &= rng.random(len(keep)) > (time - self._time) / _LIFETIME
        self._ids, self._points, self._time = self._ids[keep], self._points[keep], time
        self._pixels, self._slid = pixels[keep], slid[keep]
        seen = self._pixels + self._slid + rng.normal(0.0, _NOISE, self._slid.shape)
        seen += self._warp * np.sin(_WARP_WAVES * seen[:, ::-1] / self._size[::-1])
        colours, rows = np.full_like(self._ids, 0x808080), seen[:, 1] / self._size[1] - 0.5
        return Bearings(
            stamp, self._ids, self._stated.bearings(seen), colours, true.pixel_angle, rows
        )

    def _refill(self, R: Array, p: Array) -> None:
        if (count := _FEATURES - len(self._ids)) < _FEATURES // 10:
            return
        pixels = self._rng.uniform(_MARGIN, self._size - _MARGIN, (count, 2))
        rays = unit(self._true.bearings(pixels) @ R.T)
        pixels, rays = pixels[rays[:, 2] < -0.2], rays[rays[:, 2] < -0.2]  # not in the haze
        if len(rays):
            points = p + self._ground.distance(p[None], rays)[:, None] * rays
            ids = np.arange(self._count, self._count + len(rays), dtype=np.uint32)
            self._count += len(rays)
            self._ids, self._points = np.append(self._ids, ids), np.vstack([self._points, points])
            self._pixels = np.vstack([self._pixels, pixels])
            self._slid = np.vstack([self._slid, np.zeros_like(pixels)])
