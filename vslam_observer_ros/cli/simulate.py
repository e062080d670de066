"""``simulate``: writes a rendered flight with its truth."""

import argparse
import shutil
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

from vslam_observer_ros.cli.common import progress, say
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import write_tum
from vslam_observer_ros.files.writing import whole
from vslam_observer_ros.measurements import Frame
from vslam_observer_ros.recordings.bag_writer import write_bag
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    path = write_flight(arguments.out, scenario_of(arguments), arguments.format, arguments.force)
    say(f"wrote {path}")
    return 0


def scenario_of(arguments: argparse.Namespace) -> Scenario:
    """The flight that the command line describes."""
    values = {f.name: getattr(arguments, f.name) for f in fields(Scenario)}
    values["faults"] = faults(arguments.faults)
    return Scenario(**values)


def write_flight(
    folder: Path, scenario: Scenario, kind: str = "mcap", overwrite: bool = False
) -> Path:
    """Writes a folder with the recording and truth.tum, and returns what to give to ``run``."""
    folder = folder.resolve()
    earlier = list(folder.iterdir()) if folder.is_dir() else []
    ours = {
        "truth.tum",
        "metadata.yaml",
        "flight.mp4",
        *(f"{folder.name}.{end}" for end in ("mcap", "db3")),
    }
    if (earlier and not (folder / "truth.tum").exists()) or any(
        path.name not in ours for path in earlier
    ):
        raise InputError(f"{folder} holds other files; choose an empty folder")
    if earlier and not overwrite:
        raise InputError(f"{folder} already holds a flight; choose another folder, or add --force")
    simulation = Simulation(scenario)
    with whole(folder) as scratch:
        if kind == "disco":
            from vslam_observer_ros.simulation.disco import DiscoFlight

            flight = DiscoFlight(simulation)
            write_tum(scratch / "truth.tum", flight.truth())
            flight.write(scratch / "flight.mp4")
        else:
            write_bag(scratch, _with_progress(simulation), kind)
            write_tum(scratch / "truth.tum", simulation.truth())
        if earlier:
            shutil.rmtree(folder)
    return folder / "flight.mp4" if kind == "disco" else folder


def _with_progress(simulation: Simulation) -> Iterator[Arrival]:
    with progress(
        round(simulation.scenario.duration * simulation.scenario.rate), "rendering"
    ) as bar:
        for arrival in simulation.arrivals():
            if isinstance(arrival[1], Frame):
                bar.update()
            yield arrival
