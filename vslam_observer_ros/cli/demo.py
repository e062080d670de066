"""``demo``: simulates, runs and reports."""

import argparse

from vslam_observer_ros.cli.run import run_into
from vslam_observer_ros.cli.simulate import scenario_of, write_flight
from vslam_observer_ros.offline.results import claim
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    parameters, outage = Parameters(), (arguments.duration / 2, arguments.duration)
    with claim(arguments.out, arguments.force):
        bag = write_flight(arguments.out / "flight", scenario_of(arguments), overwrite=True)
        recording = open_recording(bag, parameters, Choices())
        return run_into(arguments.out, recording, parameters, outage, None)
