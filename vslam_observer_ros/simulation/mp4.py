"""A small MP4 writer (ISO 14496-12), because FFmpeg cannot write Parrot's timed-metadata track."""

import re
import struct
from collections.abc import Iterable
from pathlib import Path

TIMESCALE = 90_000
_MATRIX = struct.pack(">9I", 1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
_IDR, _SPS, _PPS = 5, 7, 8


def nal_units(annex_b: bytes) -> list[bytes]:
    """The NAL units of an H.264 byte stream."""
    return re.split(b"\0\0\0?\1", annex_b)[1:]


def _box(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack(">I4s", 8 + len(body), kind) + body


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _track(
    number: int, handler: bytes, entry: bytes, samples: list[tuple[int, int]], tick: int,
    size: tuple[int, int] = (0, 0), keys: list[int] | None = None, name: str = "",
) -> bytes:  # fmt: skip
    """One chunk for each sample, given as (offset, length). A track with ``keys`` is the video."""
    count, duration = len(samples), len(samples) * tick
    tables = _box(
        b"stbl",
        _box(b"stsd", _words(0, 1), entry),
        _box(b"stts", _words(0, 1, count, tick)),
        _box(b"stss", _words(0, len(keys), *keys)) if keys else b"",
        _box(b"stsc", _words(0, 1, 1, 1, 1)),
        _box(b"stsz", _words(0, 0, count, *(length for _, length in samples))),
        _box(b"co64", _words(0, count), *(struct.pack(">Q", offset) for offset, _ in samples)),
    )
    kind = _box(b"vmhd", _words(1, 0, 0)) if keys else _box(b"nmhd", _words(0))
    where = _box(b"dinf", _box(b"dref", _words(0, 1), _box(b"url ", _words(1))))
    return _box(
        b"trak",
        _box(
            b"tkhd",
            _words(3, 0, 0, number, 0, duration, 0, 0, 0, 0),
            _MATRIX,
            _words(size[0] << 16, size[1] << 16),
        ),
        b"" if keys else _box(b"tref", _box(b"cdsc", _words(1))),
        _box(
            b"mdia",
            _box(b"mdhd", _words(0, 0, 0, TIMESCALE, duration, 0x55C4 << 16)),
            _box(b"hdlr", _words(0, 0), handler, bytes(12), name.encode(), b"\0"),
            _box(b"minf", kind, where, tables),
        ),
    )


def _tags(tags: dict[str, str]) -> bytes:
    items = (
        _box(_words(k), _box(b"data", _words(1, 0), text.encode()))
        for k, text in enumerate(tags.values(), 1)
    )
    return _box(
        b"meta",
        _box(b"hdlr", _words(0, 0), b"mdta", bytes(13)),
        _box(b"keys", _words(0, len(tags)), *(_box(b"mdta", key.encode()) for key in tags)),
        _box(b"ilst", *items),
    )


def write_mp4(
    path: Path, frames: Iterable[tuple[bytes, bytes]], size: tuple[int, int], rate: float,
    mime_type: str, tags: dict[str, str], track_name: str = "",
) -> None:  # fmt: skip
    """Writes (Annex B picture, metadata) pairs. The pictures must be in display order."""
    video, data, keys = [], [], []
    sets: dict[int, bytes] = {}
    with path.open("wb") as file:
        file.write(_box(b"ftyp", b"isom", _words(0), b"isomavc1"))
        start = file.tell()
        file.write(bytes(16))
        for picture, record in frames:
            units = [(unit[0] & 0x1F, unit) for unit in nal_units(picture)]
            sets |= {kind: unit for kind, unit in units if kind in (_SPS, _PPS)}
            sample = b"".join(
                _words(len(unit)) + unit for kind, unit in units if kind not in (_SPS, _PPS)
            )
            video.append((file.tell(), file.write(sample)))
            data.append((file.tell(), file.write(record)))
            if any(kind == _IDR for kind, _ in units):
                keys.append(len(video))
        end = file.tell()

        sps, pps, tick = sets[_SPS], sets[_PPS], round(TIMESCALE / rate)
        setup = _box(
            b"avcC",
            b"\1",
            sps[1:4],
            struct.pack(">BBH", 0xFF, 0xE1, len(sps)),
            sps,
            struct.pack(">BH", 1, len(pps)),
            pps,
        )
        avc1 = _box(
            b"avc1",
            struct.pack(">6xH16xHHII4xH32xHh", 1, *size, 72 << 16, 72 << 16, 1, 24, -1),
            setup,
        )
        mett = _box(b"mett", struct.pack(">6xH", 1), b"\0", mime_type.encode(), b"\0")
        header = _box(
            b"mvhd",
            _words(0, 0, 0, TIMESCALE, len(video) * tick, 1 << 16, 1 << 24, 0, 0),
            _MATRIX,
            bytes(24),
            _words(3),
        )
        tracks = _track(1, b"vide", avc1, video, tick, size, keys) + _track(
            2, b"meta", mett, data, tick, name=track_name
        )
        file.write(_box(b"moov", header, tracks, _tags(tags)))
        file.seek(start)
        file.write(struct.pack(">I4sQ", 1, b"mdat", end - start))
