"""Accuracy on a simulated Parrot Disco's video."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.simulation import paper_flight
from vslam_observer_ros.simulation.flying import fly, tracked

_GPS_ENDS, _GPS_RETURNS = _OUTAGE = 30.0, 90.0  # seconds


def _flight(seed: int) -> list[float]:
    flight = paper_flight.flight(seed, _GPS_RETURNS)
    simulation = flight.simulation
    with TemporaryDirectory() as folder:
        flight.write(Path(folder, "flight.mp4"))
        items = tracked(Disco(Path(folder, "flight.mp4")).measurements(), Parameters())
    whole, cut = (
        fly(simulation, items, Parameters(), gap, flight.truth()) for gap in (None, _OUTAGE)
    )
    worst, distance = cut.drift(*_OUTAGE)
    return [
        whole.position_rms(),
        100 * float(np.median(whole.map_errors())),
        100 * worst / distance,
    ]


def disco(setup: Setup) -> str:
    """A Parrot Disco's video (simulated).

    A flight of 90 s is written as a Disco's MP4 and run twice. The position and map errors are
    from the run with GPS throughout. The drift is from the other run, which has neither position
    nor velocity for the last 60 s.
    """
    results = np.array(in_parallel(_flight, list(setup.seeds)))
    rows = [
        ["Median", *np.median(results, axis=0).tolist()],
        ["Worst", *results.max(axis=0).tolist()],
    ]
    return table(["Flight", "Position error (m RMS)", "Map error (%)", "Drift (%)"], rows)
