"""Grids of pixels on the Earth, read a window at a time: a file, or one zoom level of tiles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery.opening import check_links, opened

_TILES = ".jpg", ".jpeg", ".png", ".webp"
_EQUATOR = 40_075_016.686  # metres
_MAX_TILE_SIDE = 2048  # pixels
_MOST_PIXELS = 400 * 256**2  # of the tiles in one window; a wider one is not read
_PERCENTILES = 1.0, 99.0  # that are stretched to black and white, in data of over eight bits
_BLANK = 4  # levels of grey by which lossy compression moves a collar from white or black
_PATCH = np.ones((5, 5), np.uint8)  # the smallest part of a collar, and the width of its fringe


class Grid(ABC):
    """One grid of pixels on the Earth."""

    resolution: float  # metres a pixel
    finest: float  # the resolution of the picture that it was made from
    bounds: tuple[float, float, float, float]  # south, west, north and east
    holds_heights = False  # whether its pixels are numbers such as an elevation model has

    @abstractmethod
    def pixels(self, places: Array) -> Array:
        """Returns the (n, 2) columns and rows of geodetic points."""

    @abstractmethod
    def read(self, low: Array, high: Array, size: Array, resolution: float) -> Array:
        """Returns the grey between two corners at a size, with zero where there is none."""

    def overlaps(self, places: Array) -> bool:
        """Whether it may hold some of the ground between some points."""
        (south, west, north, east), (latitude, longitude) = self.bounds, places.T[:2]
        if latitude.max() < south or latitude.min() > north:
            return False
        middle, half = west + (east - west) % 360.0 / 2.0, (east - west) % 360.0 / 2.0
        across = (longitude - middle + 180.0) % 360.0 - 180.0
        return bool(across.min() <= half and across.max() >= -half) or not half


def _brightness(dataset: Any, **where: Any) -> Array:
    """Reads the mean of a dataset's colours in a window, with zero where it has no data."""
    from rasterio.enums import ColorInterp, Resampling

    kinds = dataset.colorinterp
    if kinds[0] == ColorInterp.palette:
        colours, table = dataset.colormap(1), np.zeros(1 << 16)
        table[list(colours)] = [np.mean(colour[:3]) for colour in colours.values()]
        values = table[dataset.read(1, **where)]
    else:
        bands = [k + 1 for k, kind in enumerate(kinds) if kind != ColorInterp.alpha][:3]
        planes = dataset.read(bands, resampling=Resampling.average, **where)
        values = planes.mean(axis=0, dtype=np.float32)
    return np.where((dataset.read_masks(1, **where) > 0) & np.isfinite(values), values, 0)


def _without_collar(values: Array, white: int) -> Array:
    """Clears the white or black margin that pads a picture to a rectangle.

    A collar reaches the edge of any window that holds some of it, and a white roof seldom does.
    """
    blank = ((values >= white - _BLANK) | (values <= _BLANK)).astype(np.uint8)
    patches = cv2.connectedComponents(cv2.morphologyEx(blank, cv2.MORPH_OPEN, _PATCH))[1]
    at_edge = np.concatenate([patches[0], patches[-1], patches[:, 0], patches[:, -1]])
    collar = np.isin(patches, at_edge[at_edge > 0]) & (values != 0)
    return values * (cv2.dilate(collar.astype(np.uint8), _PATCH) == 0)


def _as_grey(values: Array, kind: "np.dtype[Any]") -> Array:
    """Converts the brightness of pixels of some type to eight bits, and keeps zero for no data."""
    valid = values != 0
    if kind != np.uint8 and valid.any():
        black, white = np.percentile(values[valid], _PERCENTILES)
        values = (values - black) * (255.0 / (white - black + 1e-9))
    return np.where(valid, values.clip(1, 255), 0).astype(np.uint8)


def rasters_in(path: Path) -> list["Raster"]:
    """Returns the picture in a file, or each of its layers if it has several."""
    check_links(path)
    with opened(path) as dataset:
        names = [path] if dataset.count else [*map(Path, dataset.subdatasets)]
    if not names:
        raise InputError(f"{path} holds no picture")
    return [Raster(name, path.with_suffix(".prj")) for name in names]


class Raster(Grid):
    """A picture that GDAL places, in any coordinate system. A .prj file may state that system."""

    def __init__(self, name: Path, prj: Path) -> None:
        from rasterio.crs import CRS
        from rasterio.warp import transform, transform_bounds

        self._name = name
        with self._opened() as dataset:
            if dataset.transform.is_identity:
                raise InputError(f"{name} has no coordinate system or place on the Earth")
            crs = dataset.crs
            if not crs and prj.is_file():
                with prj.open(errors="replace") as file:
                    crs = CRS.from_wkt(file.read(1 << 16))
            if not (crs and (crs.is_projected or crs.is_geographic)):
                raise InputError(
                    f"{name} has no coordinate system; put a .prj file beside it, or state one "
                    "with `gdal_edit.py -a_srs EPSG:CODE`"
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
            if not np.isfinite([west, south, east, north]).all() or max(-south, north) > 90.0:
                raise InputError(f"{name} has coordinates that are not on the Earth")
            step = dataset.transform * (width / 2 + np.arange(2), height / 2 + np.arange(2))
            longitude, latitude = transform(crs, "EPSG:4326", *step)
            dataset.read(1, window=((height - 1, height), (width - 1, width)))  # is it all there?
            self._kind = np.dtype(dataset.dtypes[0])
            self.holds_heights = dataset.count < 3 and self._kind.kind in "if"
            self.files = {prj, *map(Path, dataset.files)}  # with its world file and overviews
        self.bounds = south, west, north, east
        diagonal = geodesy.rough_distance(*np.array([latitude, longitude]).T)
        self.resolution = self.finest = diagonal / math.sqrt(2)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """GDAL warps a picture that has only ground control points onto a grid."""
        from rasterio.vrt import WarpedVRT

        with opened(self._name) as dataset:
            points, crs = dataset.gcps
            if points and crs and dataset.transform.is_identity:
                with WarpedVRT(dataset, src_crs=crs, crs=crs) as warped:
                    yield warped
            else:
                yield dataset

    def pixels(self, places: Array) -> Array:
        """Projects them with PROJ."""
        from rasterio.warp import transform

        x, y = transform("EPSG:4326", self._crs, places[:, 1], places[:, 0])
        return np.column_stack([x, y, np.ones(len(x))]) @ self._to_pixels.T

    def read(self, low: Array, high: Array, size: Array, resolution: float) -> Array:
        """Reads from the file's overviews, if it has them."""
        grey, step = np.zeros(size[::-1], np.uint8), (high - low) / size
        first = np.ceil((np.maximum(low, 0) - low) / step).astype(int)
        last = np.floor((np.minimum(high, self._size) - low) / step + 1e-6).astype(int)
        if (last <= first).any():
            return grey
        window = tuple(zip((low + first * step)[::-1], (low + last * step)[::-1], strict=True))
        with self._opened() as dataset:
            shape = tuple((last - first)[::-1].tolist())
            values = _brightness(dataset, window=window, out_shape=shape)
        if self._kind.kind == "u":
            values = _without_collar(values, np.iinfo(self._kind).max)
        grey[first[1] : last[1], first[0] : last[0]] = _as_grey(values, self._kind)
        return grey


def tiles_in(level: Path) -> Iterator[Path]:
    """Yields the files X/Y.jpg, or of another type, in the folder of a zoom level."""
    for path in level.glob("*/*"):
        if path.suffix.lower() in _TILES and path.stem.isdecimal() and path.parent.name.isdecimal():
            yield path


def _read_tile(path: Path) -> Array:
    check_links(path)
    with opened(path) as dataset:
        if dataset.width != dataset.height or dataset.width > _MAX_TILE_SIDE:
            raise InputError(
                f"{path} is not square, or is over the limit of {_MAX_TILE_SIDE} pixels a side"
            )
        return _as_grey(_brightness(dataset), np.dtype(dataset.dtypes[0]))


class Tiles(Grid):
    """One zoom level of Web Mercator tiles, whose rows are counted from the north or the south."""

    def __init__(self, level: Path, from_south: bool, coarser: "Tiles | None") -> None:
        self._level, self._from_south, self._coarser = level, from_south, coarser
        self._count = 2 ** int(level.name)  # of tiles around the Earth
        self._tile = lru_cache(maxsize=64)(self._load)
        tiles = [(int(path.parent.name), self._row(int(path.stem))) for path in tiles_in(level)]
        corners = np.array([np.min(tiles, axis=0), np.max(tiles, axis=0) + 1]) / self._count
        if corners.min() < 0.0 or corners.max() > 1.0:
            raise InputError(f"{level} holds tiles that are not numbered as Z/X/Y in Web Mercator")
        self._side = next((len(t) for at in tiles if (t := self._tile(*at)) is not None), 0)
        self._side = self._side or len(_read_tile(next(tiles_in(level))))  # which names the cause
        west, east = 360.0 * corners[:, 0] - 180.0
        north, south = np.degrees(np.arctan(np.sinh(np.pi * (1.0 - 2.0 * corners[:, 1]))))
        self.bounds = south, west, north, east
        parallel = _EQUATOR * math.cos(math.radians(0.5 * (south + north)))
        self.resolution = self.finest = parallel / (self._side * self._count)

    def pixels(self, places: Array) -> Array:
        """Projects them by Web Mercator."""
        x = np.unwrap(np.radians(places[:, 1])) / (2.0 * np.pi) + 0.5
        y = 0.5 - np.arcsinh(np.tan(np.radians(places[:, 0]))) / (2.0 * np.pi)
        return np.column_stack([x, y]) * self._side * self._count

    def read(self, low: Array, high: Array, size: Array, resolution: float) -> Array:
        """Leaves a hole for a tile that is missing or damaged, or that a coarser level shows."""
        side = self._side
        first, count = low // side, (high - 1) // side - low // side + 1
        if count.prod() * side**2 > _MOST_PIXELS:
            return np.zeros(size[::-1], np.uint8)
        whole = np.zeros(count[::-1] * side, np.uint8)
        for i, j in product(range(count[0]), range(count[1])):
            x, y = int(first[0] + i) % self._count, int(first[1] + j)
            tile = None if self._is_shown_coarser(x, y, resolution) else self._tile(x, y)
            if tile is not None and len(tile) == side:
                whole[j * side : (j + 1) * side, i * side : (i + 1) * side] = tile
        (left, top), (right, bottom) = low - first * side, high - first * side
        part = whole[top:bottom, left:right]
        return _without_collar(cv2.resize(part, size.tolist(), interpolation=cv2.INTER_AREA), 255)

    def _is_shown_coarser(self, x: int, y: int, resolution: float) -> bool:
        if not (coarser := self._coarser) or coarser.resolution > resolution:
            return False
        ratio = self._count // coarser._count
        return coarser._file(x // ratio, y // ratio) is not None

    def _row(self, y: int) -> int:
        """Converts between a row from the north and the name of its files."""
        return self._count - 1 - y if self._from_south else y

    def _file(self, x: int, y: int) -> Path | None:
        stem = f"{self._level}/{x}/{self._row(y)}"
        paths = (Path(stem + suffix) for suffix in (*_TILES, *map(str.upper, _TILES)))
        return next((path for path in paths if path.is_file()), None)

    def _load(self, x: int, y: int) -> Array | None:
        with suppress(InputError):
            return _read_tile(path) if (path := self._file(x, y)) else None
        return None
