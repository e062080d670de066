"""``bench``: runs benchmark suites, and writes their sections of the page of figures."""

import argparse
import inspect
import shlex
from pathlib import Path

from vslam_observer_ros.bench import (
    calibration,
    campaign,
    cost,
    disco,
    endurance,
    imagery,
    integrity,
    live,
    paper,
    real,
    recognition,
    rough,
    scorecard,
    solve,
    viewing,
)
from vslam_observer_ros.bench.common import Setup
from vslam_observer_ros.bench.sitl.suite import sitl, takeoffs
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files import provenance
from vslam_observer_ros.files.figures_page import read_page, section, write_section

_SUITES = {
    suite.__name__: suite
    for suite in (
        scorecard.scorecard,
        real.real,
        rough.rough,
        endurance.endurance,
        rough.random,
        rough.visual,
        disco.disco,
        calibration.calibration,
        solve.solve,
        recognition.recognition,
        imagery.imagery,
        integrity.integrity,
        campaign.honest,
        campaign.campaign,
        paper.paper,
        paper.paper_real,
        rough.ablation,
        cost.cost,
        viewing.viewing,
        live.live,
        recognition.length,
        takeoffs,
        sitl,
    )
}
# These arguments say what to run and where files lie. They do not change a figure.
_UNRECORDED = "command", "suites", "suite", "data", "page", "out", "default_of"


def _command(name: str, arguments: argparse.Namespace) -> str:
    """Returns the command that repeats one suite. Of a path it keeps only the last part."""
    words = ["vslam-observer", "bench", name]
    for key, value in vars(arguments).items():
        if key not in _UNRECORDED and value != arguments.default_of(key):
            words.append(f"--{key.replace('_', '-')}")
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [each.name if isinstance(each, Path) else str(each) for each in values]
    return shlex.join(words)


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    names = [*arguments.suites, *arguments.suite]
    if not names or not _SUITES.keys() >= set(names):
        raise InputError(f"name one or more of these suites: {', '.join(_SUITES)}")
    setup = Setup(
        range(arguments.first_seed, arguments.first_seed + arguments.seeds),
        arguments.data,
        arguments.out,
        arguments.copter,
        arguments.plane,
        arguments.px4,
        arguments.events,
    )
    read_page(arguments.page)  # refuses a page that cannot be read before any time is spent
    source = provenance.commit(), provenance.machine()
    for name in names:
        suite = _SUITES[name]
        description = inspect.getdoc(suite) or name
        text = section(description, suite(setup), _command(name, arguments), *source)
        print(text, flush=True)
        write_section(arguments.page, name, text)
    return 0
