"""What the suites share."""

import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

_T = TypeVar("_T")


@dataclass
class Setup:
    """The seeds to fly, where the real recordings are, and where logs go."""

    seeds: range
    data: Path
    out: Path
    copter: Path | None = None  # ArduPilot's simulators
    plane: Path | None = None
    px4: Path | None = None
    events: Sequence[str] = ()  # what goes wrong in their missions; all of it by default


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with floats to two or three figures."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if value != value else f"{value:.0f}" if value >= 10 else f"{value:#.2g}"

    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)


def in_parallel(function: Callable[[Any], _T], jobs: Sequence[Any], together: int = 1) -> list[_T]:
    """The results in order, computed on every core. So many jobs in a row stay ``together``."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        return list(
            tqdm(
                pool.imap(function, jobs, together), total=len(jobs), unit=" flights", disable=None
            )
        )
