"""``bench``: measures the figures in the docs."""

import argparse

from vslam_observer_ros.bench import (
    campaign,
    cost,
    imagery,
    integrity,
    live,
    paper,
    real,
    recognition,
    rough,
    simulated,
)
from vslam_observer_ros.bench.common import Setup
from vslam_observer_ros.bench.sitl.suite import sitl
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import write_text

_SUITES = {
    suite.__name__: suite
    for suite in (
        simulated.outage,
        simulated.envelope,
        rough.rough,
        rough.ablation,
        rough.random,
        integrity.integrity,
        campaign.campaign,
        campaign.far,
        rough.visual,
        recognition.recognition,
        recognition.repeats,
        imagery.imagery,
        campaign.imagery_campaign,
        imagery.imagery_size,
        simulated.disco,
        paper.paper,
        real.real,
        cost.cost,
        recognition.map_size,
        cost.scaling,
        recognition.length,
        live.live,
        sitl,
    )
}


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    setup = Setup(
        range(arguments.first_seed, arguments.first_seed + arguments.seeds),
        arguments.data,
        arguments.out,
        arguments.copter,
        arguments.plane,
        arguments.px4,
    )
    paths = {name: setup.out / f"{name}.md" for name in arguments.suite}
    if not arguments.force and any(path.exists() for path in paths.values()):
        raise InputError(
            f"{setup.out} already holds results; choose another folder, or add --force"
        )
    for name, path in paths.items():
        text = f"## {name}\n\n{_SUITES[name].__doc__}\n\n{_SUITES[name](setup)}"
        write_text(path, text)
        print(text, flush=True)
    return 0
