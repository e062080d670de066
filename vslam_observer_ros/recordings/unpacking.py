"""Unpacks the compressed parts of a bag within limits, whatever sizes their headers state."""

import bz2
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

import lz4.frame
import zstandard

from vslam_observer_ros.errors import InputError

MAX_RECORD_BYTES = 1 << 30
_MOST_RATIO = 1000  # of a whole file's unpacked size to its own; a sensor's noise allows far less
_BLOCK = 8 << 20  # bytes that are unpacked at a time
ZSTD = b"\x28\xb5\x2f\xfd"
_CODECS: dict[bytes, Callable[[BytesIO], Any]] = {
    ZSTD: lambda source: zstandard.ZstdDecompressor().stream_reader(source),
    b"\x04\x22\x4d\x18": lz4.frame.open,
    b"BZh": bz2.open,
}


def check_size(size: int, name: str) -> None:
    """Refuses the file of this name if a message or a chunk of it has so many bytes."""
    if size > MAX_RECORD_BYTES:
        raise InputError(
            f"{name} has a message or a chunk over the limit of {MAX_RECORD_BYTES >> 30} GiB; "
            "convert the bag with a smaller chunk size, or without that topic"
        )


def unpack(data: bytes, name: str) -> bytes:
    """Returns the contents of a zstd, LZ4 or bzip2 frame. Other bytes are returned as they are."""
    opener = next((codec for magic, codec in _CODECS.items() if data.startswith(magic)), None)
    if opener is None:
        return data
    stream = opener(BytesIO(data))
    first = stream.read(_BLOCK)
    size = len(first)
    while block := stream.read(_BLOCK):  # A large one is measured before it is held in memory.
        check_size(size := size + len(block), name)
    return first if size == len(first) else opener(BytesIO(data)).read(size)


def unpack_file(path: Path, target: Path) -> None:
    """Writes the contents of a .zstd file, as far as it is sound."""
    limit = max(MAX_RECORD_BYTES, _MOST_RATIO * path.stat().st_size)
    with path.open("rb") as packed, target.open("wb") as unpacked:
        for block in zstandard.ZstdDecompressor().read_to_iter(packed):
            unpacked.write(block)
            if unpacked.tell() > limit:
                raise InputError(
                    f"{path} unpacks to over the limit of {MAX_RECORD_BYTES >> 30} GiB and "
                    f"{_MOST_RATIO} times its own size; unpack it first with `zstd -d`"
                )
