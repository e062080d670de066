"""Judges a set-up from a few seconds of its messages, and from the autopilot's parameters."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_text
from vslam_observer_ros.measurements import SECOND

_MOST_AGE, _MOST_EARLY = 0.25, 0.05  # seconds by which a stamp may trail our clock, and lead it
_MOST_ROUND_TRIP = 10.0  # milliseconds; MAVROS does not use a slower exchange
_QGC_COLUMNS = 5


@dataclass
class Stream:
    """One topic, as it was heard."""

    name: str
    topic: str
    least_rate: float  # zero if the set-up works without it
    longest_gap: float  # seconds
    remedy: str
    most_age: float = _MOST_AGE
    stamps: list[int] = field(default_factory=list)
    ages: list[float] = field(default_factory=list)  # seconds from each stamp to its arrival

    @property
    def age(self) -> float | None:
        """The median."""
        return statistics.median(self.ages) if self.ages else None

    def summary(self, seconds: float) -> str:
        """Returns its rate and its delay."""
        late = "" if self.age is None else f", {1e3 * self.age:.0f} ms after its stamp"
        return f"{self.name} on {self.topic}: {len(self.ages) / seconds:.1f} Hz{late}"

    def faults(self, seconds: float) -> list[str]:
        """Returns what is wrong with it, after listening for so long."""
        if self.age is None:
            return [f"no {self.name} on {self.topic}. {self.remedy}"] if self.least_rate else []
        faults, rate = [], len(self.ages) / seconds
        gap = np.diff(self.stamps).max(initial=0) / SECOND
        if rate < self.least_rate:
            slow = f"{self.name} comes at {rate:.1f} Hz, and needs {self.least_rate:g}"
            faults.append(f"{slow}. {self.remedy}")
        elif gap > self.longest_gap:
            faults.append(
                f"{self.name} paused for {gap:.2f} s, and may for {self.longest_gap:g} s at most. "
                "Check the link to the autopilot, and the load on this computer."
            )
        if not -_MOST_EARLY < self.age < self.most_age:
            faults.append(
                f"the stamps of {self.name} are {self.age:+.2f} s from this computer's clock. "
                "Synchronise the clocks, or lighten the load with preset:=light."
            )
        return faults


@dataclass
class Timesync:
    """What MAVROS has said of its estimate of the autopilot's clock."""

    offsets: list[int] = field(default_factory=list)  # nanoseconds
    round_trips: list[float] = field(default_factory=list)  # milliseconds

    def faults(self, stamps: list[int]) -> list[str]:
        """Returns why the IMU's ``stamps`` are still times of arrival, if they are.

        MAVROS does not say when it has locked. From then on, though, each stamp is its offset plus
        a whole number of the autopilot's microseconds.
        """
        remainders = {offset % 1000 for offset in self.offsets}
        if not stamps or 2 * sum(stamp % 1000 in remainders for stamp in stamps) > len(stamps):
            return []
        if not self.round_trips:
            cause = "MAVROS exchanges no times with it. Is its sys_time plugin loaded?"
        elif (trip := statistics.median(self.round_trips)) >= _MOST_ROUND_TRIP:
            cause = (
                f"A round trip takes {trip:.0f} ms, and must take under {_MOST_ROUND_TRIP:g}. "
                "Use a faster link, such as a serial port at 921600 baud."
            )
        else:
            cause = "That takes about a minute after the nodes start; wait, and try again."
        return [f"MAVROS has not locked on to the autopilot's clock. {cause}"]


def read_autopilot_parameters(path: Path) -> dict[str, float]:
    """A file that Mission Planner, MAVProxy or QGroundControl has saved."""
    parameters = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not (cells := line.partition("#")[0].replace(",", " ").split()):
            continue
        name, *values = cells[2:] if len(cells) == _QGC_COLUMNS and cells[0].isdigit() else cells
        if len(values) > 1 and len(cells) != _QGC_COLUMNS:  # as a decimal comma would make it
            values = []
        try:
            parameters[name] = float(values[0])
        except (IndexError, ValueError):
            parameters[name] = math.nan
        if not math.isfinite(parameters[name]):
            raise InputError(f"{path}, line {number}: this is not a parameter and its value")
    if not parameters:
        raise InputError(f"{path} holds no parameters")
    return parameters
