"""What several commands share."""

import argparse
import sys
from contextlib import suppress
from dataclasses import fields
from inspect import signature
from typing import Any, NoReturn

import cv2
from tqdm import tqdm

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.errors import printable
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices, Recording

cv2.setNumThreads(1)  # on images this small, more threads cost more CPU than they save time
# So that an early error stands alone. Ubuntu 22.04 has a tqdm that cannot do this.
_QUIET_START: dict[str, Any] = (
    {"delay": 0.5} if "delay" in signature(tqdm.__init__).parameters else {}
)
_OPTIONS = {
    "calibration": "camera.calibration",
    "columns": "telemetry.columns",
    "map": "map.load",
    "imagery": "map.imagery",
    "start": "map.start",
}


def chosen_parameters(arguments: argparse.Namespace) -> Parameters:
    """Returns the parameters that the command line names."""
    parameters = files.load(arguments.preset, arguments.params, arguments.namespace)
    if arguments.params and (warning := files.unmatched(arguments.params, arguments.namespace)):
        say(f"note: {warning}")
    given = {name: getattr(arguments, option, None) for option, name in _OPTIONS.items()}
    return updated(parameters, {name: value for name, value in given.items() if value})


def open_input(arguments: argparse.Namespace) -> tuple[Recording, Parameters]:
    """The recording and the parameters that the command line names."""
    parameters = chosen_parameters(arguments)
    choices = Choices(**{field.name: getattr(arguments, field.name) for field in fields(Choices)})
    return open_recording(arguments.recording, parameters, choices), parameters


class _Bar(tqdm):  # type: ignore[type-arg]
    """A bar that outlives its terminal or pipe. Ctrl-C ends a `tee` before the run has ended."""

    def display(self, *arguments: Any, **options: Any) -> None:
        with suppress(OSError):
            super().display(*arguments, **options)

    def close(self) -> None:
        with suppress(OSError):
            super().close()


def progress(total: int | None, description: str, unit: str = " frames") -> "tqdm[NoReturn]":
    """A bar on standard error, drawn seldom if that is a file."""
    return _Bar(
        total=total,
        desc=description,
        unit=unit,
        **_QUIET_START,
        mininterval=0.2 if sys.stderr.isatty() else 20.0,
    )


def say(line: str) -> None:
    """Prints a line that may hold names from the user's files."""
    print(printable(line))


def warn(line: str) -> None:
    """Prints a warning at once, above any progress bar."""
    with suppress(OSError):
        tqdm.write(f"warning: {printable(line)}", sys.stderr)


def say_findings(findings: list[Finding]) -> None:
    """Prints each finding, with its parameter lines indented below it."""
    for finding in findings:
        say(f"FAULT {finding.name}: {finding.seen}")
        for line in finding.lines():
            say(f"    {line}")
