"""When each row of a telemetry CSV was measured, from a time column as loggers write it."""

from array import array
from collections.abc import Sequence

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.table import Table, is_missing
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.recordings.columns import Column, advice

MAX_RATE = 20_000  # rows a second
_MAX_LEAP, _DAY = 3600 * SECOND, 86_400 * SECOND
_TOO_FAST = f"the rows are over the limit of {MAX_RATE} a second; is the time in days?"
_ZONES = "utc", "gmt", "local"  # these stand in a heading's brackets, but are no units
_BUNCHED = 0.25  # of the mean step, below which two rows count as stamped together
_BURSTS = 0.3  # the share of such steps from which a sensor is stamped in bursts; pairs have half
_SLOWEST = 1.5  # periods between the rows of a bunch; what is left before the next is a gap


def row_stamps(table: Table, clock: Column, sensor: Sequence[int], slowest: float) -> Array:
    """The stamp of each row that has a time.

    ``sensor`` has the columns of the quickest sensor, which is of no use if its samples are
    ``slowest`` seconds apart.
    """
    clock = clock._replace(unit="") if clock.unit in _ZONES else clock
    stamps, samples, is_count = _read(table, clock, sensor)
    steps = np.diff(stamps[samples])
    if not steps.size:
        return stamps
    if not (steps > 0).any():
        raise InputError(
            f"{table.path}: every row has the same time in the column {clock.heading!r}; export "
            f"the log with fractions of a second, or choose a clock with {advice('HEADING=time')}"
        )
    if steps.size * SECOND > MAX_RATE * np.ptp(stamps):
        raise InputError(f"{table.path}: {_TOO_FAST}")
    usual = np.median(steps[steps > 0]) / SECOND
    if is_count and not clock.unit:
        _check_seconds(table, clock, stamps // SECOND, usual if usual >= slowest else 0.0)
    if (spread := _spread(table, stamps[samples])) is None:
        return stamps
    # The other sensors' rows keep their places among these.
    zero = spread[0]
    return zero + np.interp(np.arange(len(stamps)), samples, spread - zero).round().astype(np.int64)


def _read(table: Table, clock: Column, sensor: Sequence[int]) -> tuple[Array, Array, bool]:
    """The times as written, the rows that have a new sample, and whether the times are numbers."""
    stamps, samples = array("q"), array("q")
    days = newest = untimed = 0
    unit, last = None, None
    for row in table.rows():
        if is_missing(cell := row[clock.position]):
            untimed += 1
            continue
        if clock.unit == "hhmmss":
            digits = len(cell.replace(",", ".").partition(".")[0])
            cell = "0" * (6 - digits) + cell
            cell = f"{cell[:2]}:{cell[2:4]}:{cell[4:]}"
        if unit is None and ":" not in cell:
            unit = round(clock.scale())
        stamp = table.stamp(cell, unit or 0) + days
        if stamps and ":" in cell and 0 < stamp + _DAY - newest < _MAX_LEAP:
            stamp, days = stamp + _DAY, days + _DAY  # a time of day has passed midnight
        if stamps and not -SECOND < stamp - newest < _MAX_LEAP:
            raise table.error(
                "the time goes back or leaps; sort the rows, write dates as 2024-03-01, and "
                f"give a number's unit if it is not seconds, as in {advice(clock.example('us'))}"
            )
        if len(stamps) > MAX_RATE and stamp - stamps[-MAX_RATE - 1] < SECOND:
            raise table.error(_TOO_FAST)
        values = [row[position] for position in sensor]
        if not any(map(is_missing, values)) and (stamp, values) != last:
            samples.append(len(stamps))
            last = stamp, values
        newest = max(newest, stamp) if stamps else stamp
        stamps.append(stamp)
    if untimed:
        table.note(f"{untimed} of {untimed + len(stamps)} rows have no time, and were left out")
    return np.array(stamps, np.int64), np.array(samples, np.int64), unit is not None


def _check_seconds(table: Table, clock: Column, seconds: Array, too_slow: float) -> None:
    """Refuses numbers with no unit that are unlikely to count seconds."""
    fits_a_clock = (seconds >= 0) & (seconds < 240_000) & (seconds % 100 < 60)
    if too_slow:
        seen, unit = f"as seconds, its rows would be {too_slow:g} s apart", "ms"
    elif fits_a_clock.all() and np.ptp(seconds // 100):
        seen, unit = "its numbers skip from 59 to 00, as a time of day does", "hhmmss"
    else:
        return
    raise InputError(
        f"{table.path}: the column {clock.heading!r} states no unit, and {seen}; "
        f"say its unit, as in {advice(clock.example(unit))}"
    )


def _spread(table: Table, stamps: Array) -> Array | None:
    """Even stamps for samples that were stamped in bunches; None if they were not.

    A clock of whole seconds is right at the first sample of each second. A computer that stamps
    a burst of samples on arrival is right at the last sample of each burst.
    """
    steps, rows = np.diff(stamps), np.arange(len(stamps))
    together = np.abs(steps) < _BUNCHED * np.minimum(steps, SECOND).mean()
    is_whole = not (stamps % SECOND).any()
    if not (together.any() if is_whole else together.mean() > _BURSTS):
        return None
    right = np.flatnonzero(~together) + is_whole
    if len(right) < 2 or (together.mean() > _BURSTS and np.median(steps[~together]) > SECOND):
        raise InputError(
            f"{table.path}: many rows share each time, which is too coarse to tell when they were "
            "measured; export the log with fractions of a second"
        )
    periods = np.diff(stamps[right]) / np.diff(right)
    usual = np.median(periods)
    periods = np.r_[usual, np.where(periods > _SLOWEST * usual, usual, periods), usual]
    bunch = right.searchsorted(rows, "right" if is_whole else "left")
    known = right[np.clip(bunch - is_whole, 0, len(right) - 1)]
    how = "in whole seconds" if is_whole else "in bursts"
    table.note(f"the rows are stamped {how}, and were spaced evenly at {SECOND / usual:.4g} Hz")
    spread: Array = stamps[known] + ((rows - known) * periods[bunch]).round().astype(np.int64)
    return spread
