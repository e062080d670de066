"""Writes files whole or not at all."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array

_VERTEX = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3)])


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """A scratch path for a file or folder, which takes the real name once it is complete."""
    scratch = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(mkdtemp(prefix=".partial-", dir=path.parent))
        yield scratch / path.name
        os.replace(scratch / path.name, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if scratch:
            rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """A scratch folder whose files take the place of those ``names`` once all are complete.

    The first name goes first and comes last, so it never stands beside files of another set.
    """
    with whole(folder / names[0]) as first:
        yield first.parent
        (folder / names[0]).unlink(missing_ok=True)
        for name in names[1:]:
            if (first.parent / name).exists():
                os.replace(first.parent / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Writes UTF-8."""
    with whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def rgb(colours: Array) -> Array:
    """0xRRGGBB as rows of three bytes."""
    return (colours[:, None] >> np.array([16, 8, 0], np.uint32)).astype(np.uint8)


def write_ply(path: Path, positions: Array, colours: Array) -> None:
    """Writes coloured points as binary PLY."""
    vertices = np.empty(len(positions), _VERTEX)
    vertices["xyz"], vertices["rgb"] = positions, rgb(colours)
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"]
    header += [f"property float {axis}" for axis in "xyz"]
    header += [f"property uchar {colour}" for colour in ("red", "green", "blue")]
    with whole(path) as scratch:
        scratch.write_bytes("\n".join([*header, "end_header", ""]).encode() + vertices.tobytes())
