"""Pictures of the ground as users have them, read a window at a time."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array

_RASTERS = {".tif": "GTiff", ".tiff": "GTiff", ".mbtiles": "MBTiles"}  # none reaches a network
_TILES = ".jpg", ".jpeg", ".png", ".webp"
_GDAL_CACHE = 32 << 20  # bytes
_EQUATOR = 40_075_016.686  # metres
_MOST_ZOOM = 24
_MOST_TILES = 400  # in one window; a wider one is not read
_PERCENTILES = 1.0, 99.0  # that are stretched to black and white, in data of over eight bits


class Source(ABC):
    """One grid of pixels on the Earth."""

    resolution: float  # metres a pixel
    bounds: tuple[float, float, float, float]  # south, west, north and east

    @abstractmethod
    def pixels(self, places: Array, resolution: float) -> Array:
        """(n, 2) columns and rows of geodetic points, in the grid that suits a resolution."""

    @abstractmethod
    def read(self, low: Array, high: Array, size: Array, resolution: float) -> Array:
        """The grey of that grid between two corners, at about a size; zero where there is none."""

    def overlaps(self, places: Array) -> bool:
        """Whether it may hold some of the ground between some points."""
        (south, west, north, east), (latitude, longitude) = self.bounds, places.T[:2]
        if latitude.max() < south or latitude.min() > north:
            return False
        middle, half = west + (east - west) % 360.0 / 2.0, (east - west) % 360.0 / 2.0
        across = (longitude - middle + 180.0) % 360.0 - 180.0
        return bool(across.min() <= half and across.max() >= -half) or not half


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import rasterio
    except ImportError:
        raise InputError(f"{path} needs rasterio: sudo apt install python3-rasterio") from None
    try:
        with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE):
            warnings.simplefilter("ignore")
            with rasterio.open(path, driver=_RASTERS[path.suffix.lower()]) as dataset:
                yield dataset
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, OSError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"{path} is damaged, or is not imagery: {cause}") from None


class Raster(Source):
    """A GeoTIFF in any coordinate system, or an MBTiles file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _opened(path) as dataset:
            from rasterio.warp import transform, transform_bounds

            crs = dataset.crs
            if (
                not (crs and (crs.is_projected or crs.is_geographic))
                or dataset.transform.is_identity
            ):
                raise InputError(
                    f"{path} has no coordinate system, so it has no place on the Earth"
                )
            self._crs, self._to_pixels = crs, np.reshape(tuple(~dataset.transform), (3, 3))[:2]
            width, height = self._size = dataset.width, dataset.height
            x, y = dataset.transform * (
                np.array([0, width, 0, width]),
                np.array([0, 0, height, height]),
            )
            west, south, east, north = transform_bounds(
                crs, "EPSG:4326", min(x), min(y), max(x), max(y)
            )
            step = dataset.transform * (width / 2 + np.arange(2), height / 2 + np.arange(2))
            longitude, latitude = transform(crs, "EPSG:4326", *step)
            if not np.isfinite([west, south, east, north]).all() or max(-south, north) > 90.0:
                raise InputError(f"{path} has coordinates that are not on the Earth")
            dataset.read(1, window=((height - 1, height), (width - 1, width)))  # is it all there?
        self.bounds = south, west, north, east
        self.resolution = geodesy.rough_distance(*np.array([latitude, longitude]).T) / math.sqrt(2)

    def pixels(self, places: Array, resolution: float) -> Array:
        """By PROJ."""
        from rasterio.warp import transform

        x, y = transform("EPSG:4326", self._crs, places[:, 1], places[:, 0])
        return np.column_stack([x, y, np.ones(len(x))]) @ self._to_pixels.T

    def read(self, low: Array, high: Array, size: Array, resolution: float) -> Array:
        """From its overviews, if it has them."""
        from rasterio.enums import ColorInterp, Resampling

        grey, step = np.zeros(size[::-1], np.uint8), (high - low) / size
        first = np.ceil((np.maximum(low, 0) - low) / step).astype(int)
        last = np.floor((np.minimum(high, self._size) - low) / step + 1e-6).astype(int)
        if (last <= first).any():
            return grey
        window = tuple(zip((low + first * step)[::-1], (low + last * step)[::-1], strict=True))
        where = {"window": window, "out_shape": tuple((last - first)[::-1].tolist())}
        with _opened(self._path) as dataset:
            kinds = dataset.colorinterp
            bands = [k + 1 for k, kind in enumerate(kinds) if kind != ColorInterp.alpha][:3]
            if kinds[0] == ColorInterp.palette:
                colours, table = dataset.colormap(1), np.zeros(1 << 16)
                table[list(colours)] = [np.mean(colour[:3]) for colour in colours.values()]
                values = table[dataset.read(1, **where)]
            else:
                planes = [dataset.read(k, resampling=Resampling.average, **where) for k in bands]
                values = np.mean(planes, axis=0, dtype=np.float32)
            valid = (dataset.read_masks(1, **where) > 0) & np.isfinite(values) & (values != 0)
            if dataset.dtypes[0] != "uint8" and valid.any():
                black, white = np.percentile(values[valid], _PERCENTILES)
                values = (values - black) * (255.0 / (white - black + 1e-9))
        grey[first[1] : last[1], first[0] : last[0]] = np.where(valid, values.clip(1, 255), 0)
        return grey


class Tiles(Source):
    """Web-map tiles, as Z/X/Y.jpg or .png."""

    def __init__(self, folder: Path, zooms: list[int]) -> None:
        self._folder, self._zooms = folder, zooms
        self._tile = lru_cache(maxsize=64)(self._read_tile)
        tiles = list(_tiles_in(folder / str(zooms[-1])))
        if (first := self._tile(zooms[-1], *tiles[0])) is None:
            raise InputError(f"{folder} is damaged: its first tile is not a square picture")
        self._side = len(first)
        corners = np.array([np.min(tiles, axis=0), np.max(tiles, axis=0) + 1]) / 2.0 ** zooms[-1]
        west, east = 360.0 * corners[:, 0] - 180.0
        north, south = np.degrees(np.arctan(np.sinh(np.pi * (1.0 - 2.0 * corners[:, 1]))))
        self.bounds = south, west, north, east
        self._widest = _EQUATOR * math.cos(math.radians(0.5 * (south + north))) / self._side
        self.resolution = self._widest / 2 ** zooms[-1]

    def _zoom(self, resolution: float) -> int:
        """The coarsest that is fine enough."""
        return next((z for z in self._zooms if self._widest / 2**z <= resolution), self._zooms[-1])

    def pixels(self, places: Array, resolution: float) -> Array:
        """By Web Mercator."""
        x = np.unwrap(np.radians(places[:, 1])) / (2.0 * np.pi) + 0.5
        y = 0.5 - np.arcsinh(np.tan(np.radians(places[:, 0]))) / (2.0 * np.pi)
        return np.column_stack([x, y]) * self._side * 2.0 ** self._zoom(resolution)

    def read(self, low: Array, high: Array, size: Array, resolution: float) -> Array:
        """A tile that is missing or damaged leaves a hole."""
        side, zoom = self._side, self._zoom(resolution)
        first, count = low // side, (high - 1) // side - low // side + 1
        if count.prod() > _MOST_TILES:
            return np.zeros(size[::-1], np.uint8)
        whole = np.zeros(count[::-1] * side, np.uint8)
        for x, y in product(range(count[0]), range(count[1])):
            tile = self._tile(zoom, int(first[0] + x) % 2**zoom, int(first[1] + y))
            if tile is not None and len(tile) == side:
                whole[y * side : (y + 1) * side, x * side : (x + 1) * side] = tile
        (left, top), (right, bottom) = low - first * side, high - first * side
        return cv2.resize(
            whole[top:bottom, left:right], size.tolist(), interpolation=cv2.INTER_AREA
        )

    def _read_tile(self, zoom: int, x: int, y: int) -> Array | None:
        for suffix in (*_TILES, *map(str.upper, _TILES)):
            if (path := self._folder / str(zoom) / str(x) / f"{y}{suffix}").is_file():
                tile = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
                return tile if tile is not None and len(set(tile.shape)) == 1 else None
        return None


def _tiles_in(folder: Path) -> Iterator[tuple[int, int]]:
    for path in folder.glob("*/*"):
        if path.suffix.lower() in _TILES and path.stem.isdecimal() and path.parent.name.isdecimal():
            yield int(path.parent.name), int(path.stem)


class Imagery:
    """A file, a folder of them, or a folder of tiles. Where they overlap, the finest counts."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"the imagery {path} does not exist")
        zooms = [z for z in range(_MOST_ZOOM + 1) if next(_tiles_in(path / str(z)), None)]
        files = sorted(path.rglob("*")) if path.is_dir() and not zooms else [path]
        rasters = [f for f in files if f.suffix.lower() in _RASTERS and not f.name.startswith(".")]
        sources: list[Source] = [Tiles(path, zooms)] if zooms else [*map(Raster, rasters)]
        if not sources:
            raise InputError(f"{path} holds no GeoTIFF, no MBTiles file and no tiles as Z/X/Y.jpg")
        self._sources = sorted(sources, key=lambda source: source.resolution)
        self.resolution = self._sources[0].resolution

    def __str__(self) -> str:
        bounds = np.array([source.bounds for source in self._sources])
        (south, west), (north, east) = bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)
        return (
            f"{self.resolution:.2f} m a pixel, from latitude {south:.5f} to {north:.5f} "
            f"and longitude {west:.5f} to {east:.5f}"
        )

    def window(self, origin: Array, corner: complex, side: int, resolution: float) -> Array:
        """A grey square in ``map``, zero where nothing is known.

        Its rows run north and its columns east, from the centre of the pixel at ``corner``.
        """
        steps = np.array([(0, 0), (side, 0), (0, side), (side, side)], float)
        level = np.column_stack([(corner.real, corner.imag) + resolution * steps, np.zeros(4)])
        places, result = geodesy.from_level(level, origin), np.zeros((side, side), np.uint8)
        for source in self._sources:
            if not source.overlaps(places) or result.all():
                continue
            if not np.isfinite(pixels := source.pixels(places, resolution)).all():
                continue
            low, high = (
                np.floor(pixels.min(axis=0)).astype(int),
                np.ceil(pixels.max(axis=0)).astype(int),
            )
            shrink = max(math.dist(*pixels[:2]) / side, 1.0)
            size = np.maximum(np.round((high - low) / shrink).astype(int), 1)
            grey = source.read(low, high, size, resolution)
            ends = (pixels[:3] - low) * size / (high - low) - 0.5
            M = cv2.getAffineTransform(ends.astype(np.float32), steps[:3].astype(np.float32))
            valid = cv2.warpAffine((grey > 0).astype(np.float32), M, (side, side)) > 0.99
            warped = cv2.warpAffine(grey, M, (side, side))
            result = np.where(result > 0, result, warped * valid)
        return result
