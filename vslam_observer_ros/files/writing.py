"""Writes files whole or not at all."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array

_VERTEX = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3)])
_PARTIAL = ".partial-"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Holds a folder, or raises BlockingIOError if another process holds it.

    The kernel releases the lock when the process ends, even by SIGKILL.
    """
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """Gives a hidden folder for unfinished files, and clears those that killed processes left."""
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(f"{_PARTIAL}*"):
        with suppress(OSError), locked(left):
            rmtree(left)
    new = Path(mkdtemp(prefix=".", dir=folder))
    with locked(new):  # It gets its name only now, so that no other process clears it.
        scratch = new.rename(folder / f"{_PARTIAL}{new.name[1:]}")
        try:
            yield scratch
        finally:
            rmtree(scratch, ignore_errors=True)


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """Gives a scratch path for a file or folder, which takes the real name once it is complete."""
    try:
        with scratch_in(path.parent) as scratch:
            yield scratch / path.name
            os.replace(scratch / path.name, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def move_set(scratch: Path, folder: Path, names: Sequence[str]) -> None:
    """Replaces a set of files in a folder by those of them that the scratch folder has.

    The first name is removed first and arrives last, so it never stands beside another set's files.
    """
    folder.mkdir(exist_ok=True)
    (folder / names[0]).unlink(missing_ok=True)
    for name in reversed(names):
        if (scratch / name).exists():
            os.replace(scratch / name, folder / name)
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
