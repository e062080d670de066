"""The user's imagery: finds the pictures in a file or a folder, and shows any window of them."""

import math
import os
import re
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery.grids import Grid, Tiles, rasters_in, tiles_in

_MOST_ZOOM = 24
_MOST_BLUR = 4.0  # times as coarse as a window, beyond which a grid shows nothing of use in it
_MOST_NAMED = 5  # files for each cause
_ELEVATION = re.compile(r"(?<![a-z])(dsm|dtm|dem)(?![a-z])", re.IGNORECASE)
_ELEVATION_CAUSE = "is an elevation model, by its name or its type of pixel"
SOUTH_FIRST = "tilemapresource.xml"  # gdal2tiles writes it only for rows counted from the south


class _Contents:
    """The grids that a file or a folder holds, and the cause for each file that gives none."""

    def __init__(self, path: Path) -> None:
        self.grids: dict[Path, list[Grid]] = {}
        self.causes: dict[Path, str] = {}
        self._used: set[Path] = set()
        if not path.is_dir():
            self.grids[path] = [*rasters_in(path)]
        for folder, subfolders, names in os.walk(path):
            subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
            if levels := self._add_tiles(Path(folder)):
                subfolders[:] = [name for name in subfolders if name not in levels]
            for file in (Path(folder, name) for name in sorted(names)):
                if file.is_file() and not file.name.startswith(".") and file.name != SOUTH_FIRST:
                    self._add_file(file)
        self.causes = {file: cause for file, cause in self.causes.items() if file not in self._used}
        heights = [
            file
            for file, grids in self.grids.items()
            if grids[0].holds_heights or _ELEVATION.search(str(file.relative_to(path)))
        ]
        self.only_heights = len(heights) == len(self.grids)
        for file in () if self.only_heights else heights:
            del self.grids[file]
            self.causes[file] = _ELEVATION_CAUSE

    def _add_file(self, file: Path) -> None:
        try:
            rasters = rasters_in(file)
        except InputError as error:
            self.causes[file] = str(error).removeprefix(f"{file} ")
        else:
            self.grids[file] = [*rasters]
            self._used.update(*(raster.files for raster in rasters))

    def _add_tiles(self, folder: Path) -> list[str]:
        """Adds the tiles Z/X/Y that a folder has, and returns the names of their zoom levels."""
        names = [str(z) for z in range(_MOST_ZOOM + 1) if next(tiles_in(folder / str(z)), None)]
        levels: list[Tiles] = []
        for name in names:
            try:
                coarser = levels[-1] if levels else None
                levels.append(Tiles(folder / name, _counts_from_south(folder), coarser))
            except InputError as error:
                self.causes[folder / name] = f"cannot be used, as {error}"
        for level in levels:
            level.finest = levels[-1].resolution
        if levels:
            self.grids[folder] = [*levels]
        return names


def _counts_from_south(folder: Path) -> bool:
    try:
        with (folder / SOUTH_FIRST).open("rb") as file:
            description = file.read(1 << 16)
    except OSError:
        return False
    if re.search(rb'profile="(?!(global-)?mercator)', description):
        raise InputError(
            "its tiles are not in Web Mercator; make them with `gdal2tiles -p mercator`"
        )
    return True


def _left_out(causes: dict[Path, str], root: Path) -> list[str]:
    """Returns a sentence for each cause, which names the first files that it holds for."""
    by_cause = defaultdict(list)
    for file, cause in causes.items():
        by_cause[cause].append(str(file.relative_to(root)))
    sentences = []
    for cause, names in by_cause.items():
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        subject = "each" if len(names) > 1 else "it"
        sentences.append(f"{', '.join(names[:_MOST_NAMED])}{more}: {subject} {cause}")
    return sentences


class Imagery:
    """A file, or a folder of files and tiles. Where pictures overlap, the finest counts.

    Its ``notes`` name what was left out of a folder, and why.
    """

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"the imagery {path} does not exist")
        if not find_spec("rasterio"):
            raise InputError(f"{path} needs rasterio: sudo apt install python3-rasterio")
        contents = _Contents(path.absolute())
        left_out = _left_out(contents.causes, path.absolute())
        self._grids = [grid for grids in contents.grids.values() for grid in grids]
        if not self._grids:
            problem = f"{path} holds no GeoTIFF, other picture on the Earth, or tiles as Z/X/Y.jpg"
            raise InputError(". ".join([problem, *left_out]))
        self.notes = [f"the imagery leaves out {sentence}" for sentence in left_out]
        if contents.only_heights:
            self.notes.append(f"the imagery {_ELEVATION_CAUSE}; views match only an orthophoto")
        self.resolution = min(grid.resolution for grid in self._grids)
        self.has_tiles = any(isinstance(grid, Tiles) for grid in self._grids)

    def __str__(self) -> str:
        bounds = np.array([grid.bounds for grid in self._grids if grid.resolution == grid.finest])
        (south, west), (north, east) = bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)
        return (
            f"{self.resolution:.2f} m a pixel, from latitude {south:.5f} to {north:.5f} "
            f"and longitude {west:.5f} to {east:.5f}"
            + ", and coarser zoom levels"
            * (len(bounds) < len(self._grids))
        )

    def overlaps(self, places: Array) -> bool:
        """Whether it may hold some of the ground between some geodetic points."""
        return any(grid.overlaps(places) for grid in self._grids)

    def _best_first(self, resolution: float) -> list[Grid]:
        """Orders the grids that are of use. Of a picture's zoom levels the coarsest will do."""
        fine = [grid for grid in self._grids if grid.resolution <= resolution]
        coarse = [
            grid
            for grid in self._grids
            if grid.resolution > resolution
            and (grid.resolution == grid.finest or grid.resolution < _MOST_BLUR * resolution)
        ]
        fine.sort(key=lambda grid: (grid.finest, -grid.resolution))
        return fine + sorted(coarse, key=lambda grid: grid.resolution)

    def window(self, origin: Array, corner: complex, side: int, resolution: float) -> Array:
        """A grey square in ``map``, zero where nothing is known.

        Its rows run north and its columns east, from the centre of the pixel at ``corner``.
        """
        steps = np.array([(0, 0), (side, 0), (0, side), (side, side)], float)
        level = np.column_stack([(corner.real, corner.imag) + resolution * steps, np.zeros(4)])
        places, result = geodesy.from_level(level, origin), np.zeros((side, side), np.uint8)
        for grid in self._best_first(resolution):
            if not grid.overlaps(places) or result.all():
                continue
            if not np.isfinite(pixels := grid.pixels(places)).all():
                continue
            low, high = (
                np.floor(pixels.min(axis=0)).astype(int),
                np.ceil(pixels.max(axis=0)).astype(int),
            )
            shrink = max(math.dist(*pixels[:2]) / side, 1.0)
            size = np.maximum(np.round((high - low) / shrink).astype(int), 1)
            grey = grid.read(low, high, size, resolution)
            ends = (pixels[:3] - low) * size / (high - low) - 0.5
            M = cv2.getAffineTransform(ends.astype(np.float32), steps[:3].astype(np.float32))
            valid = cv2.warpAffine((grey > 0).astype(np.float32), M, (side, side)) > 0.99
            warped = cv2.warpAffine(grey, M, (side, side))
            result = np.where(result > 0, result, warped * valid)
        return result
