"""Frames from a folder of image files."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from vslam_observer_ros.measurements import Frame

MAX_IMAGE_BYTES = 256 << 20


def read_frames(files: Iterable[tuple[int, Path]], drops: Counter[str]) -> Iterator[Frame]:
    """A frame for each stamped file that can be read."""
    for stamp, path in files:
        try:
            if path.stat().st_size > MAX_IMAGE_BYTES:
                drops[f"image: file is over the limit of {MAX_IMAGE_BYTES >> 20} MiB"] += 1
            else:
                yield Frame(stamp, path.read_bytes())
        except OSError as error:
            drops[f"image: {error.strerror}"] += 1
