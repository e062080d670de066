"""Rows of a rosbag2's messages table, straight from the pages of a damaged SQLite file.

SQLite itself finds nothing once an inner page of the table's tree is lost, though the leaves are
whole. The layout is that of sqlite.org/fileformat2.html.
"""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_LEAF = 0x0D
# By serial type; 8 and 9 are the constants 0 and 1.
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}


def _varint(data: bytes | mmap.mmap, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("no row of ours has a number this long")


def salvage(path: Path) -> Iterator[tuple[int, int, bytes]]:
    """The topic id, time and data of each message that is whole, in the order written."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:

        def number(at: int, size: int) -> int:
            return int.from_bytes(data[at : at + size], "big")

        size = 65536 if number(16, 2) == 1 else number(16, 2)
        usable, leaves = size - data[20], []
        for page in range(size, len(data) - size + 1, size):
            if data[page] == _LEAF:
                with suppress(IndexError, ValueError):
                    first_row, _ = _varint(data, _varint(data, page + number(page + 8, 2))[1])
                    leaves.append((first_row, page))
        for _, page in sorted(leaves):
            for cell in range(number(page + 3, 2)):
                with suppress(IndexError, KeyError, ValueError):
                    yield _message(
                        _payload(data, page + number(page + 8 + 2 * cell, 2), size, usable)
                    )


def _payload(data: mmap.mmap, cell: int, size: int, usable: int) -> bytes:
    length, at = _varint(data, cell)
    at, local = _varint(data, at)[1], length
    if length > len(data):
        raise ValueError("longer than the file")
    if length > usable - 35:
        least = (usable - 12) * 32 // 255 - 23
        local = least + (length - least) % (usable - 4)
        local = local if local <= usable - 35 else least
    parts, link = [data[at : at + local]], at + local
    for left in range(length - local, 0, 4 - usable):
        link = (int.from_bytes(data[link : link + 4], "big") - 1) * size
        if not 0 < link <= len(data) - size:
            raise ValueError("the rest was never written")
        parts.append(data[link + 4 : link + 4 + min(left, usable - 4)])
    return b"".join(parts)


def _message(record: bytes) -> tuple[int, int, bytes]:
    """A record of (NULL, integer, integer, blob). Those of the other tables raise."""
    body, key, *integers = record[:4]
    blob, end = _varint(record, 4)
    if key or end != body or blob < 12 or blob % 2:
        raise ValueError("not a message")
    values = []
    for kind in integers:
        values.append(
            int.from_bytes(record[body : body + _INTEGER_BYTES[kind]], "big") + (kind == 9)
        )
        body += _INTEGER_BYTES[kind]
    return values[0], values[1], record[body:]
