"""``paper``: the paper's simulation and its flight, with their figures."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import whole
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.simulation import circle, paper_flight

_FIGURES = "trajectories.png", "storage.png", "flight_track.png", "flight_map.png"


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    paths = [arguments.out / name for name in _FIGURES]
    if not arguments.force and any(path.exists() for path in paths):
        raise InputError(
            f"{arguments.out} already holds the figures; choose another folder, or add --force"
        )
    result = circle.simulate(arguments.seed)
    print(
        "range errors after 60 s:",
        ", ".join(f"{100 * abs(error):.4f} %" for error in result.range_errors),
    )
    with TemporaryDirectory() as folder:
        video = Path(folder, "flight.mp4")
        paper_flight.flight(arguments.seed, arguments.duration).write(video)
        flown = paper_flight.run(Disco(video).measurements())
    print(f"the simulated flight, fitted to GPS: scale {flown.scale:.4f}, {flown.rms:.2f} m RMS")
    figures = (
        circle.draw_trajectories(result),
        circle.draw_storage(result),
        paper_flight.draw_track(flown),
        paper_flight.draw_map(flown),
    )
    for path, figure in zip(paths, figures, strict=True):
        with whole(path) as scratch:
            figure.savefig(scratch, dpi=100)
        print(f"wrote {path}")
    return 0
