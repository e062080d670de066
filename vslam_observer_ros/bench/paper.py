"""The paper's own system, and the default without its IMU: both go by landmarks alone."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.measurements import Imu
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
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
    "Drift without Δ (%)",
    "Map error (%)",
    "Misleading poses",
    "Scale error with GPS (%)",
    "Drift of the default, with no IMU (%)",
)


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


def paper(setup: Setup) -> str:
    """The paper's own system (simulated).

    [The `paper` preset](design.md#the-papers-own-system) flies on rendered images, with GPS for
    30 s and none for 60 s, and again with GPS throughout. Each cell has the median, the 90th
    percentile and the worst over the seeds. Δ is the paper's correction of the pose. Misleading
    poses are counted over both runs. For comparison, the last row flies the default settings, and
    takes the IMU away together with GPS. The preset does far worse on [real recordings](#real).
    """
    names = _CLEAN, _HOBBY, _DISCO
    results = in_parallel(_flight, [(name, seed) for name in names for seed in setup.seeds])
    flights = np.reshape(results, (len(names), len(setup.seeds), -1))

    def spread(values: np.ndarray) -> str:
        figures = np.percentile(values, [50, 90, 100])
        return "" if np.isnan(figures).any() else ", ".join(f"{f:.2g}" for f in figures)

    rows = ([title, *map(spread, flights[:, :, k])] for k, title in enumerate(_COLUMNS))
    return table(["", *names], rows)
