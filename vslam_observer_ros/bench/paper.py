"""The paper's own system, and the default without its IMU: both go by landmarks alone."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.measurements import Imu, Measurement
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.simulation import paper_flight
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.flying import Outcome, fly, tracked
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation
from vslam_observer_ros.trajectories import metrics

_GPS_ENDS, _GPS_RETURNS = _OUTAGE = 30.0, 90.0  # seconds
_CLEAN, _HOBBY, _DISCO = "Clean fixed wing", "Hobby fixed wing", "Disco"
_COLUMNS = (
    "Drift (%)",
    "Without Δ (%)",
    "Map, median (%)",
    "Misleading poses",
    "Scale error with GPS (%)",
    "The default, with no IMU (%)",
)
_TIMED_FRAMES = 900


def _drift(outcome: Outcome) -> float:
    worst, distance = outcome.drift(*_OUTAGE)
    return 100 * worst / distance


def _scale_error(outcome: Outcome) -> float:
    own = np.array([estimate.T_odom_body[:3, 3] for estimate in outcome.estimates])
    return 100 * abs(metrics.align(own, outcome.truth.positions, "similarity").scale - 1.0)


def _flight(job: tuple[str, int]) -> list[float]:
    (name, seed), preset, truth = job, files.load("paper"), None
    if name == _DISCO:
        flight = paper_flight.flight(seed, _GPS_RETURNS)
        simulation, truth = flight.simulation, flight.truth()
        with TemporaryDirectory() as folder:
            flight.write(Path(folder, "flight.mp4"))
            items, no_imu = (
                tracked(Disco(Path(folder, "flight.mp4")).measurements(), preset),
                np.nan,
            )
    else:
        rig = faults("hobby" if name == _HOBBY else "")
        simulation = Simulation(
            Scenario(seed=seed, duration=_GPS_RETURNS, colour=False, faults=rig)
        )
        frames = list(simulation.measurements())
        default = without(tracked(frames, Parameters()), Imu, _GPS_ENDS)
        items, no_imu = (
            tracked(frames, preset),
            _drift(fly(simulation, default, Parameters(), _OUTAGE)),
        )
    plain = updated(preset, {"observer.pose_correction": "none"})
    cut, uncorrected, whole = (
        fly(simulation, items, parameters, outage, truth)
        for parameters, outage in ((preset, _OUTAGE), (plain, _OUTAGE), (preset, None))
    )
    map_error = 100 * float(np.median(cut.map_errors(_GPS_ENDS)))
    misleading = float(cut.misleading.sum() + whole.misleading.sum())
    return [_drift(cut), _drift(uncorrected), map_error, misleading, _scale_error(whole), no_imu]


def _cost(items: list[Measurement]) -> float:
    """The preset's CPU time over that of `light` at the same rate. They take turns."""
    light = updated(files.load("light"), {"tracker.max_rate": Parameters().tracker.max_rate})
    pipelines, seconds = (Pipeline(files.load("paper")), Pipeline(light)), [0.0, 0.0]
    for item in items:
        for k, pipeline in enumerate(pipelines):
            start = time.process_time()
            pipeline.add(item)
            seconds[k] += time.process_time() - start
    return seconds[0] / seconds[1]


def paper(setup: Setup) -> str:
    """The `paper` preset with GPS for 30 s, and none for 60 s: median, 90th and worst."""
    names = _CLEAN, _HOBBY, _DISCO
    results = in_parallel(_flight, [(name, seed) for name in names for seed in setup.seeds])
    flights = np.reshape(results, (len(names), len(setup.seeds), -1))

    def spread(values: np.ndarray) -> str:
        figures = np.percentile(values, [50, 90, 100])
        return "" if np.isnan(figures).any() else ", ".join(f"{f:.2g}" for f in figures)

    rows = ([title, *map(spread, flights[:, :, k])] for k, title in enumerate(_COLUMNS))
    timed = Simulation(Scenario(seed=setup.seeds[0], duration=_TIMED_FRAMES / Scenario.rate))
    cost = _cost(list(timed.measurements()))
    return f"{table(['', *names], rows)}\nIt costs {cost:.2f} of `light` at the same frame rate.\n"
