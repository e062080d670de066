"""Where a recording was stopped and started again, which a video's own time does not show."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.table import date_stamp
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.recordings.cues import CUE_SLACK, cues
from vslam_observer_ros.recordings.video import Video, path_of

_DATE = re.compile(r"\b(\d{4}[-./]\d\d?[-./]\d\d? \d\d?:\d\d):(\d\d)(?:[.,](\d{3}))?\D")
# The dates of cues wander against their times, by a second if they have no fractions.
_WANDER, _COARSE_WANDER = SECOND // 2, 3 * SECOND // 2
_minute = lru_cache(maxsize=1)(date_stamp)


class Pauses:
    """Each pause, as its place in the video's own time and its length."""

    def __init__(self, pauses: Iterable[tuple[int, int]] = ()) -> None:
        self.pauses = list(pauses)
        self._totals = [*accumulate((length for _, length in self.pauses), initial=0)]
        self.total = self._totals[-1]

    def stamp(self, time: int) -> int:
        """The time that had really passed at a time of the video."""
        return time + self._totals[bisect_right(self.pauses, time + CUE_SLACK, key=lambda p: p[0])]


def by_dates(sources: Sequence[Path | Video], starts: Sequence[int]) -> Pauses:
    """Finds where the dates in the subtitles advance by more than the video does."""
    pauses, last = [], None  # the last cue's date, less its time
    for source, start in zip(sources, starts, strict=True):
        opens_file = True
        for time, text in cues(source):
            if not (found := _DATE.search(text)):
                continue
            try:
                date = _minute(found[1]) + int(found[2]) * SECOND + int(found[3] or 0) * 10**6
            except ValueError:  # the clock was never set
                continue
            lead = date - start - time
            step, wander = lead - (last or lead), _WANDER if found[3] else _COARSE_WANDER
            if step > wander:
                pauses.append((start if opens_file else start + time, step))
            elif step < -_COARSE_WANDER and opens_file:
                raise InputError(
                    f"by its subtitles, {path_of(source)} begins {-step / SECOND:.0f} s before "
                    "the file before it ends; give the files of one flight, in their order"
                )
            last, opens_file = lead, False
    return Pauses(pauses)


def by_spans(spans: Sequence[tuple[int, int]], lengths: Sequence[int], slack: int) -> Pauses:
    """Finds the pauses between files in the spans that a log marks as filmed, one for each file."""
    runs = [spans[k : k + len(lengths)] for k in range(len(spans) - len(lengths) + 1)]
    fitting = [
        run
        for run in runs
        if all(abs(b - a - length) < slack for (a, b), length in zip(run, lengths, strict=True))
    ]
    if len(fitting) != 1:
        return Pauses()
    (run,) = fitting
    return Pauses(
        (end, max(run[k + 1][0] - run[k][0] - lengths[k], 0))
        for k, end in enumerate(accumulate(lengths[:-1]))
    )
