"""``paper``: the paper's simulation and its flight, with their figures and data."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.cli.common import chosen_parameters, open_input, say
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import rgb, whole
from vslam_observer_ros.offline.run import for_recording
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.simulation import circle, paper_flight

_NAMES = "trajectories", "storage", "flight_track", "flight_map"


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    paths = [(arguments.out / f"{name}.png", arguments.out / f"{name}.csv") for name in _NAMES]
    if not arguments.force and any(path.exists() for pair in paths for path in pair):
        raise InputError(
            f"{arguments.out} already holds the figures; choose another folder, or add --force"
        )
    result = circle.simulate(arguments.seed, arguments.k, arguments.alpha, arguments.first_depth)
    errors = ", ".join(f"{100 * abs(error):.4f} %" for error in result.range_errors)
    say(f"range errors after 60 s: {errors}")
    flown = _flight(arguments)
    name = arguments.recording or "the simulated flight"
    say(f"{name}, fitted to GPS: scale {flown.scale:.4f}, {flown.rms:.2f} m RMS")

    numbers = range(1, len(result.true_landmarks) + 1)
    places = _axes("true_camera", "camera", *(f"{p}{i}" for p in ("p", "true_p") for i in numbers))
    steps = len(result.times)
    landmarks = (
        result.landmarks.reshape(steps, -1),
        np.tile(result.true_landmarks.ravel(), (steps, 1)),
    )
    outputs = (
        (circle.draw_trajectories(result), ["time_s", *places],
         (result.times, result.true_path, result.path, *landmarks)),
        (circle.draw_storage(result), ["time_s", *(f"l{i}" for i in numbers)],
         (result.times, result.storage)),
        (paper_flight.draw_track(flown), ["time_s", *_axes("observer", "gps")],
         (flown.seconds, flown.track, flown.gps)),
        (paper_flight.draw_map(flown), [*_axes("p"), "red", "green", "blue"],
         (flown.points, rgb(flown.colours))),
    )  # fmt: skip
    for (picture, table), (figure, headings, columns) in zip(paths, outputs, strict=True):
        with whole(picture) as scratch:
            figure.savefig(scratch, dpi=100)
        with whole(table) as scratch:
            rows = np.column_stack(columns)
            np.savetxt(scratch, rows, "%.9g", ",", header=",".join(headings), comments="")
        say(f"wrote {picture} and {table.name}")
    return 0


def _axes(*names: str) -> list[str]:
    return [f"{name}_{axis}_m" for name in names for axis in "xyz"]


def _flight(arguments: argparse.Namespace) -> paper_flight.Experiment:
    """Runs the recording that the command names, or else a simulated Disco."""
    arguments.preset = ",".join(filter(None, ["paper", arguments.preset]))
    if arguments.recording:
        recording, parameters = open_input(arguments)
        return paper_flight.run(recording.measurements(), for_recording(parameters, recording))
    with TemporaryDirectory() as folder:
        video = Path(folder, "flight.mp4")
        paper_flight.flight(arguments.seed, arguments.duration).write(video)
        return paper_flight.run(Disco(video).measurements(), chosen_parameters(arguments))
