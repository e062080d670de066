"""Reads NumPy's .npz files, within a limit on what they unpack to."""

import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array

MAX_BYTES = 768 << 20  # unpacked
_SMALL, _MOST_PACKED = 32 << 20, 4  # bytes, and a ratio: descriptors and points hardly compress
# NumPy writes only these. zipfile unpacks the others past the size that the archive states.
_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
# What NumPy and zipfile raise for an .npz with wrong bytes in it.
_DAMAGE = (
    OSError, EOFError, KeyError, ValueError, TypeError, OverflowError, MemoryError, RuntimeError,
    SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


@contextmanager
def open_arrays(path: Path, what: str) -> Iterator[Mapping[str, Array]]:
    """Gives the arrays by name. If one is missing or malformed, the file is not ``what``."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        size = sum(member.file_size for member in members)
        if size > MAX_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB when unpacked")
        if size > max(_SMALL, _MOST_PACKED * path.stat().st_size):
            raise InputError(
                f"{path} unpacks to {size >> 20} MiB, which is over the limit of "
                f"{_MOST_PACKED} times its own size"
            )
        if any(member.compress_type not in _METHODS for member in members):
            raise ValueError("NumPy did not compress it")
        with np.load(path, allow_pickle=False) as arrays:
            yield arrays
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not {what}: {error}") from None
