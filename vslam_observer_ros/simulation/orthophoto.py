"""A GeoTIFF of a simulated flight's ground, as another season had it."""

import math
from itertools import product
from pathlib import Path

import cv2
import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.simulation.ground import Ground
from vslam_observer_ros.simulation.sensors import Simulation

_PIXEL = 0.6  # metres, as public orthophotos have
_BLOCK = 512  # pixels; only blocks near the track are written
_CORRIDOR = 450.0  # metres on each side of it
_CHANGED = 0.3  # share of the ground on which nothing is as it was
_GRAIN = 7  # texels, below which nothing outlasts a season
_FADE, _SHADOW = 0.4, 5  # the shadows' share of the picture, and their length in texels


def write_orthophoto(
    simulation: Simulation,
    path: Path,
    offset: tuple[float, float],
    ground: Ground | None = None,
    route: Array | None = None,
) -> None:
    """In UTM, lying an ``offset`` east and north of the truth.

    It may be of another ``ground``, or along another ``route`` than the simulation's own.
    """
    import rasterio  # all but imagery runs without it
    from rasterio.transform import xy
    from rasterio.warp import transform

    origin, ground = simulation.origin, ground or simulation.ground
    crs = geodesy.utm_zone(origin)
    route = simulation.flight.position(simulation.times(1.0)[0]) if route is None else route
    places = geodesy.from_level(route, origin)
    track = np.transpose(transform("EPSG:4326", crs, places[:, 1], places[:, 0]))
    (west, south), (east, north) = track.min(axis=0) - _CORRIDOR, track.max(axis=0) + _CORRIDOR
    across, down = (math.ceil(span / _PIXEL / _BLOCK) for span in (east - west, north - south))
    to_crs = rasterio.Affine(_PIXEL, 0.0, west, 0.0, -_PIXEL, north)
    texture = _other_season(ground, simulation.rng(20))
    corners = np.array([(0, 0), (_BLOCK, 0), (0, _BLOCK)], np.float32)
    layout = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "sparse_ok": True}
    with rasterio.open(
        path, "w", "GTiff", across * _BLOCK, down * _BLOCK, 1, crs, to_crs, "uint8", **layout
    ) as file:
        for left, top in product(range(0, file.width, _BLOCK), range(0, file.height, _BLOCK)):
            x, y = xy(to_crs, *(corners[:, ::-1].astype(float) + (top, left)).T)
            if np.hypot(*(track - (np.mean(x[1:]), np.mean(y[1:]))).T).min() > _CORRIDOR:
                continue
            longitude, latitude = transform(crs, "EPSG:4326", x, y)
            at = geodesy.to_level(np.column_stack([latitude, longitude, [origin[2]] * 3]), origin)
            texels = (at[:, :2] - offset) / ground.texel
            texels -= texels[0] // texture.shape[::-1] * texture.shape[::-1]
            M = cv2.getAffineTransform(texels.astype(np.float32), corners)
            block = cv2.warpAffine(texture, M, (_BLOCK, _BLOCK), borderMode=cv2.BORDER_WRAP)
            file.write(block, 1, window=((top, top + _BLOCK), (left, left + _BLOCK)))


def _other_season(ground: Ground, rng: np.random.Generator) -> Array:
    """Other colours, another fine texture, long shadows, and much that was built or cleared."""
    size = ground.texture.shape[1::-1]
    other = cv2.resize(Ground(1.0, rng, side=size[0]).texture, size)
    ours, new = (
        picture.astype(np.float32) @ (0.9, -0.5, 0.6) for picture in (ground.texture, other)
    )
    lasting, grain = (cv2.blur(picture, (_GRAIN, _GRAIN)) for picture in (ours, new))
    blotches = cv2.resize(rng.random((32, 32)), size, interpolation=cv2.INTER_CUBIC)
    picture = np.where(blotches < np.quantile(blotches[::16], _CHANGED), new, lasting + new - grain)
    picture -= _FADE * np.maximum(np.roll(picture, _SHADOW, (0, 1)) - picture, 0.0)
    smooth = cv2.GaussianBlur(picture, (0, 0), 0.4 * _PIXEL / ground.texel)
    return np.clip(smooth + 30.0, 1, 255).astype(np.uint8)
