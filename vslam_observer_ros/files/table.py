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
from vslam_observer_ros.files.text import read_lines
from vslam_observer_ros.measurements import SECOND

_MAX_PREAMBLE = 50  # lines above the header
_MAX_COLUMNS = 2000
_MAX_ROW_LINES = 50  # that a row may take, with line breaks in its quoted cells
_SNIFFED = 1000  # characters of the header, from which the delimiter is found
_SNIFFER = csv.Sniffer()
_SNIFFER.preferred = ["\t", ";", ",", "|"]  # a heading may hold a comma, but hardly a tab
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]?\s*([,;\t|]|$))")  # but not a cell such as #DIV/0!
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
_MISSING = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_MISSING |= {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)"}  # as C libraries print it
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def split_heading(heading: str) -> tuple[str, str]:
    """Splits `` Gyro X [deg/s]`` into the name ``gyrox`` and the unit ``deg/s``."""
    name, *rest = re.split(r"[(\[]", heading.lower(), maxsplit=1)
    return re.sub(r"[\W_]", "", name), re.sub(r"[\s()\[\]]", "", "".join(rest))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or has a mark such as NaN in place of a value."""
    return cell.lower() in _MISSING


def date_stamp(text: str) -> int:
    """Nanoseconds from a date or a time of day, in UTC unless it says. Raises ValueError."""
    try:
        moment = dates.parse(text, default=_EPOCH)
    except OverflowError:
        raise ValueError(text) from None
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


class Table:
    """The header is the first line whose cells satisfy ``is_header``."""

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> None:
        self.path = path
        self.notes: list[str] = []
        self._line = 0
        self._decimal_mark = ""
        for self._header, line in enumerate(itertools.islice(read_lines(path), _MAX_PREAMBLE), 1):
            try:
                sniffed = _SNIFFER.sniff(line[:_SNIFFED], "".join(_SNIFFER.preferred))
            except csv.Error:
                continue
            self._delimiter = sniffed.delimiter
            cells = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True))
            if len(cells) > _MAX_COLUMNS:
                raise InputError(f"{path} is over the limit of {_MAX_COLUMNS} columns")
            self.headings = [cell.strip() for cell in cells]
            if is_header(self.headings):
                self.names = [split_heading(heading)[0] for heading in self.headings]
                self._take_units_row()
                return
        raise InputError(f"{path}: its first {_MAX_PREAMBLE} lines have no header with {wanted}")

    def _take_units_row(self) -> None:
        """Adds the row under the header to the headings, if it has words and no number."""
        cells = next(self._records(), ([], False))[0]
        words = [cell for cell in cells if not is_missing(cell)]
        if len(cells) == len(self.names) and not any(re.match(r"[-+.#\d]", w) for w in words):
            self.headings = [
                heading if is_missing(cell) or split_heading(heading)[1] else f"{heading} [{cell}]"
                for heading, cell in zip(self.headings, cells, strict=True)
            ]
            self._header = self._line

    def rows(self) -> Iterator[list[str]]:
        """The cells of each row that is not empty, a comment or the header again."""
        width = max(k for k, name in enumerate(self.names) if name) + 1
        longest = 0  # of the cells in the last column
        for cells, is_ended in self._records():
            if cells[0][:1].isalpha() and [split_heading(cell)[0] for cell in cells] == self.names:
                continue
            # A number that was cut is still a number, so only its length gives it away.
            is_short = _NUMBER.match(cells[-1]) and len(cells[-1]) < longest
            if not is_ended and (len(cells) < width or is_short):
                self.note(f"the last row, line {self._line}, seems to be cut off and was left out")
                return
            if len(cells) < width or any(cells[len(self.names) :]):
                raise self.error(f"{len(cells)} cells under a header of {width}")
            longest = max(longest, len(cells[-1]))
            yield cells

    def _records(self) -> Iterator[tuple[list[str], bool]]:
        """The cells of each row that has a value, and whether a line break ends the row."""
        self._line = number = ended = self._header
        line = "\n"

        def lines() -> Iterator[str]:
            nonlocal number, line
            for line in itertools.islice(read_lines(self.path), self._header, None):
                self._line, number = ended + 1, number + 1
                if number - ended > _MAX_ROW_LINES:
                    raise self.error(f"a quotation mark is not closed in {_MAX_ROW_LINES} lines")
                yield "" if number == self._line and _COMMENT.match(line) else line

        reader = csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            for record in reader:
                cells, ended = [cell.strip() for cell in record], number
                if not all(map(is_missing, cells)):
                    yield cells, line.endswith("\n")
        except csv.Error as error:
            if line.endswith("\n") or number > self._line:
                raise self.error(f"a quotation mark is out of place: {error}") from None
            yield [""], False

    def note(self, text: str) -> None:
        """Keeps a remark for the user, once."""
        if (text := f"{self.path.name}: {text}") not in self.notes:
            self.notes.append(text)

    def error(self, problem: str) -> InputError:
        """An error at the row being read."""
        return InputError(f"{self.path}, line {self._line}: {problem}")

    def number(self, cell: str) -> float:
        """A cell's value, or NaN if it is marked as missing."""
        return float("nan") if is_missing(cell) else float(self._plain(cell))

    def stamp(self, cell: str, unit: int) -> int:
        """Nanoseconds from a date, a time of day, or a count of ``unit`` nanoseconds."""
        if ":" in cell:
            stamp = self._date(cell)
        else:
            value = Decimal(text := self._plain(cell))
            if "e" in text.lower() and value > 10**8 and len(value.as_tuple().digits) < 12:
                raise self.error(f"the time {cell!r} has lost digits; save that column as text")
            stamp = int(value * unit)
        if not abs(stamp) < 2**31 * SECOND:
            raise self.error(
                f"the time {cell[:40]!r} is out of range; name its unit, as in `time [ms]`"
            )
        return stamp

    def _date(self, cell: str) -> int:
        # Only differences matter, so day and month may be taken either way round. A file that
        # crosses midnight with them swapped leaps by weeks, which its reader refuses.
        hours = "0:" if re.fullmatch(r"\d+:[\d.,]+", cell) else ""  # a spreadsheet shows mm:ss.0
        try:
            return date_stamp(hours + cell)
        except ValueError:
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
