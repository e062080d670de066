"""The text of subtitles with its times: from SubRip and ASS files, or from inside a video."""

import re
from collections.abc import Iterator
from pathlib import Path

from vslam_observer_ros.files.text import read_lines
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.recordings.video import Video

CUE_SLACK = SECOND // 100  # cues are timed to the millisecond, or more coarsely
_MAX_CUE = 1 << 14  # characters
_CLOCK = r"(\d{1,3}):(\d\d):(\d\d)[,.](\d{1,3})"
_START = re.compile(rf"{_CLOCK}\s{{0,9}}-->|^Dialogue:[^,]{{0,20}},{_CLOCK}")


def cues(source: Path | Video) -> Iterator[tuple[int, str]]:
    """The start and the text of each."""
    if isinstance(source, Video):
        for stamp, data in source.samples(source.subtitle_tracks[0]):
            yield stamp, data[:_MAX_CUE].decode(errors="replace") + "\n"
        return
    start, text = None, ""
    for line in read_lines(source):
        if time := _START.search(line):
            if start is not None:
                yield start, text[:_MAX_CUE]
            *whole, fraction = filter(None, time.groups())
            hours, minutes, seconds = map(int, whole)
            start = (3600 * hours + 60 * minutes + seconds) * SECOND
            start, text = start + int(fraction.ljust(9, "0")), line[time.end() :]
        elif len(text) < _MAX_CUE:
            text += line
    if start is not None:
        yield start, text[:_MAX_CUE]
