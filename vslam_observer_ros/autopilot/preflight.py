"""Judges a set-up from a few seconds of its messages, and from the autopilot's parameters."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import MAX_YAML_BYTES, open_text

_MOST_AGE, _MOST_EARLY = 0.25, 0.05  # seconds by which a stamp may trail our clock, and lead it
_QGC_COLUMNS = 5


@dataclass
class Stream:
    """One topic, as it was heard."""

    name: str
    topic: str
    least_rate: float
    remedy: str
    ages: list[float] = field(default_factory=list)  # seconds from each stamp to its arrival

    @property
    def age(self) -> float | None:
        """The median."""
        return sorted(self.ages)[len(self.ages) // 2] if self.ages else None

    def summary(self, seconds: float) -> str:
        """Its rate and its delay."""
        late = "" if self.age is None else f", {1e3 * self.age:.0f} ms after its stamp"
        return f"{self.name} on {self.topic}: {len(self.ages) / seconds:.1f} Hz{late}"

    def faults(self, seconds: float) -> list[str]:
        """What is wrong with it, after so long."""
        if self.age is None:
            return [f"no {self.name} on {self.topic}. {self.remedy}"]
        faults, rate = [], len(self.ages) / seconds
        if rate < self.least_rate:
            slow = f"{self.name} comes at {rate:.1f} Hz, and needs {self.least_rate:g}"
            faults.append(f"{slow}. {self.remedy}")
        if not -_MOST_EARLY < self.age < _MOST_AGE:
            faults.append(
                f"the stamps of {self.name} are {self.age:+.2f} s from this computer's clock. "
                "Synchronise the clocks, or lighten the load with preset:=light."
            )
        return faults


def read_autopilot_parameters(path: Path) -> dict[str, float]:
    """A file that Mission Planner, MAVProxy or QGroundControl has saved."""
    parameters = {}
    with open_text(path) as file:
        lines = file.read(MAX_YAML_BYTES).splitlines()
    for number, line in enumerate(lines, 1):
        if not (cells := line.partition("#")[0].replace(",", " ").split()):
            continue
        name, *values = cells[2:] if len(cells) == _QGC_COLUMNS and cells[0].isdigit() else cells
        try:
            parameters[name] = float(values[0])
        except (IndexError, ValueError):
            parameters[name] = math.nan
        if not math.isfinite(parameters[name]):
            raise InputError(f"{path}, line {number}: this is not a parameter and its value")
    if not parameters:
        raise InputError(f"{path} holds no parameters")
    return parameters
