"""CSV files as people save them, read a row at a time."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

from dateutil import parser as dates

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import MAX_LINE, read_lines
from vslam_observer_ros.measurements import SECOND

_MAX_PREAMBLE = 50  # lines above the header
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
_MISSING = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_MISSING |= {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)"}  # as C libraries print it
_TIME_UNITS = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds", "utc"), SECOND),
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "µs"), 10**3),
    "ns": 1,
}
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def split_heading(heading: str) -> tuple[str, str]:
    """`` Gyro X [deg/s]`` as ``gyrox`` and ``deg/s``."""
    name, *rest = re.split(r"[(\[]", heading.lower(), maxsplit=1)
    return re.sub(r"[\W_]", "", name), re.sub(r"[\s)\]]", "", "".join(rest))


class Table:
    """The first line whose names satisfy ``is_header`` gives the names and the delimiter."""

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> None:
        self.path = path
        self.notes: list[str] = []
        self._line = 0
        self._decimal_mark = ""
        for number, line in enumerate(itertools.islice(read_lines(self.path), _MAX_PREAMBLE), 1):
            for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
                headings = [split_heading(cell) for cell in self._split(line, delimiter)]
                if len(headings) > 1 and is_header([name for name, _ in headings]):
                    self.names, self.units = map(list, zip(*headings, strict=True))
                    self._header, self._delimiter = number, delimiter
                    self._take_units_row()
                    return
        raise InputError(f"{path}: no header with {wanted} in the first {_MAX_PREAMBLE} lines")

    def _take_units_row(self) -> None:
        """Takes the row under the header as units, if it has words and no number."""
        line = next(itertools.islice(read_lines(self.path), self._header, None), "")
        cells = [re.sub(r"[\s()\[\]]", "", c.lower()) for c in self._split(line, self._delimiter)]
        words = [cell for cell in cells if cell not in _MISSING]
        if (
            words
            and len(cells) == len(self.names)
            and not any(re.match(r"[-+.#\d]", w) for w in words)
        ):
            self.units = [
                unit or cell.strip("-") for unit, cell in zip(self.units, cells, strict=True)
            ]
            self._header += 1

    def rows(self) -> Iterator[list[str]]:
        """The cells of each row that is not empty, a comment or the header again."""
        width = max(k for k, name in enumerate(self.names) if name) + 1
        records = itertools.chain(self._records(), [None])
        for record, following in itertools.pairwise(records):
            assert record
            self._line, line = record
            cells = [cell.strip() for cell in self._split(line, self._delimiter)]
            is_comment = re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0])  # but not #DIV/0!
            if is_comment or all(cell.lower() in _MISSING for cell in cells):
                continue
            if cells[0][:1].isalpha() and [split_heading(cell)[0] for cell in cells] == self.names:
                continue
            if len(cells) < width and following is None and self._is_cut():
                self.note(f"the last row, line {self._line}, is cut off and was left out")
                return
            if len(cells) < width or any(cells[len(self.names) :]):
                raise self.error(f"{len(cells)} cells under a header of {width}")
            yield cells

    def _records(self) -> Iterator[tuple[int, str]]:
        """The lines under the header with their numbers, joined where a quoted cell runs on."""
        lines = itertools.islice(enumerate(read_lines(self.path), 1), self._header, None)
        opens = re.compile(rf'(?:^|{re.escape(self._delimiter)}) ?"')
        for self._line, line in lines:
            parts, size = [line], len(line)
            is_open = line.count('"') % 2 and opens.search(line) and not line.startswith("#")
            while is_open:
                if (more := next(lines, None)) is None and len(parts) == 1:
                    break
                if more is None or (size := size + len(more[1]) + 1) > MAX_LINE:
                    raise self.error("a quotation mark is never closed")
                parts.append(more[1])
                is_open = not more[1].count('"') % 2
            yield self._line, " ".join(parts)

    def _is_cut(self) -> bool:
        """Whether the file ends in the middle of a line, as it does when the power goes."""
        with self.path.open("rb") as file:
            file.seek(max(self.path.stat().st_size - MAX_LINE, 0))
            return not file.read().rstrip(b"\0").endswith((b"\n", b"\r"))

    def note(self, text: str) -> None:
        """Keeps a remark for the user, once."""
        if (text := f"{self.path.name}: {text}") not in self.notes:
            self.notes.append(text)

    def error(self, problem: str) -> InputError:
        """An error at the row being read."""
        return InputError(f"{self.path}, line {self._line}: {problem}")

    def number(self, cell: str) -> float:
        """A cell's value, or NaN if it is marked as missing."""
        return float("nan") if cell.lower() in _MISSING else float(self._plain(cell))

    def stamp(self, cell: str, unit: str) -> int:
        """Nanoseconds from a number in ``unit``, a time of day, or a date (UTC unless it says)."""
        if unit not in _TIME_UNITS:
            raise self.error(f"unknown unit of time {unit!r}; use s, ms, us or ns")
        if ":" not in cell:
            text = self._plain(cell)
            value = Decimal(text)
            if "e" in text.lower() and value > 10**8 and len(value.as_tuple().digits) < 12:
                raise self.error(f"the time {cell!r} has lost digits; save that column as text")
            stamp = int(value * _TIME_UNITS[unit])
        elif clock := re.fullmatch(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)", cell):
            hours, minutes, seconds = (
                Decimal(part.replace(",", ".")) for part in clock.groups("0")
            )
            stamp = int((3600 * hours + 60 * minutes + seconds) * SECOND)
        else:
            stamp = self._date(cell)
        if not abs(stamp) < 2**31 * SECOND:
            raise self.error(f"the time {cell!r} is out of range; name its unit, as in `time [ms]`")
        return stamp

    def _date(self, cell: str) -> int:
        # Only differences matter, so day and month may be taken either way round. A file that
        # crosses midnight with them swapped leaps by weeks, which its reader refuses.
        try:
            moment = dates.parse(re.sub(r"(?<=:\d\d),(?=\d)", ".", cell), default=_EPOCH)
            return (moment - _EPOCH) // timedelta(microseconds=1) * 1000
        except (ValueError, OverflowError):
            raise self.error(f"{cell[:40]!r} is not a time; write 2024-03-01T12:00:00.25") from None

    def _plain(self, cell: str) -> str:
        text = cell.replace("\N{MINUS SIGN}", "-")
        mark = "," if "," in text else "." if "." in text else ""
        text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{cell[:40]!r} is not a plain number")
        self._decimal_mark = self._decimal_mark or mark
        if mark and mark != self._decimal_mark:
            raise self.error(f"{cell!r} mixes decimal points and commas with the rows before it")
        return text

    @staticmethod
    def _split(line: str, delimiter: str) -> list[str]:
        if '"' not in line:
            return line.split(delimiter)
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
