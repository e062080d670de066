"""The paper's own system, in simulation and on real recordings."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.bench.real import SHORT_START, Inputs, short_clips
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.offline.data_sets import against_gps, run_of
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.simulation import paper_flight
from vslam_observer_ros.simulation.flying import filmed_flight, fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.trajectories import metrics

_GPS_ENDS, _GPS_RETURNS = _OUTAGE = 30.0, 90.0  # seconds
_CLEAN, _HOBBY, _DISCO = "Clean fixed wing", "Hobby fixed wing", "Disco"
_FEATURES = 80, 100, 120


def _flight(job: tuple[str, int]) -> list[float]:
    (name, seed), truth = job, None
    if name == _DISCO:
        flight = paper_flight.flight(seed, _GPS_RETURNS)
        simulation, truth = flight.simulation, flight.truth()
        with TemporaryDirectory() as folder:
            flight.write(Path(folder, "flight.mp4"))
            items = list(Disco(Path(folder, "flight.mp4")).measurements())
    else:
        rig = faults("hobby" if name == _HOBBY else "")
        simulation, items = filmed_flight(
            Scenario(seed=seed, duration=_GPS_RETURNS, colour=False, faults=rig)
        )
    outcome = fly(simulation, items, files.load("paper"), _OUTAGE, truth)
    worst, distance = outcome.drift(*_OUTAGE)
    map_error = float(np.median(outcome.map_errors(_GPS_ENDS)))
    return [100 * worst / distance, 100 * map_error, float(outcome.misleading.sum())]


def paper(setup: Setup) -> str:
    """The paper's own system (simulated).

    [The `paper` preset](paper.md#the-papers-system) flies on rendered images, with GPS for 30 s and
    none for 60 s. Each cell has the median, the 90th percentile and the worst over the seeds. The
    map's error is the median distance of its points from the ground, over the flying height.
    """
    names = _CLEAN, _HOBBY, _DISCO
    results = in_parallel(_flight, [(name, seed) for name in names for seed in setup.seeds])
    flights = np.reshape(results, (len(names), len(setup.seeds), -1))

    def spread(values: np.ndarray) -> str:
        return ", ".join(f"{figure:.2g}" for figure in np.percentile(values, [50, 90, 100]))

    titles = "Drift (%)", "Map error (%)", "Misleading poses"
    rows = ([title, *map(spread, flights[:, :, k])] for k, title in enumerate(titles))
    return table(["", *names], rows)


def _clip(clip: Inputs, features: int) -> tuple[float, int, int]:
    path, parameters, choices = clip
    parameters = updated(parameters, {"tracker.features": features})
    run = run_of(path, parameters, (SHORT_START, np.inf), **vars(choices))
    errors, drift = against_gps(run)
    assert run.gps
    scored = np.isin(run.in_map.stamps, metrics.associate(run.in_map, run.gps)[0].stamps)
    allowed = np.maximum(5.0, run.record.health["protection"][scored])
    return (
        drift,
        len(run.points.colours),
        int(((errors > allowed) & ~run.record.lost[scored]).sum()),
    )


def paper_real(setup: Setup) -> str:
    """The paper's own system on real recordings.

    [The `paper` preset](paper.md#the-papers-system) runs on the recordings that have a gyro or an
    attitude, which were also used to develop it. Those with GPS lose it after 5 s, and run with 80,
    100 and 120 features: the drift and the map's size are the medians, and the misleading poses are
    the sum. [The scorecard](#scorecard) has the default's drift on the same clips.
    """
    rows: list[list[object]] = []
    for name, clip in short_clips(setup.data, "paper"):
        drifts, points, misleading = np.transpose([_clip(clip, count) for count in _FEATURES])
        drift = f"{np.median(drifts):.1f} % ({drifts.min():.1f} to {drifts.max():.1f})"
        rows.append([name, "Drift", drift, int(np.median(points)), int(misleading.sum())])
    if (folder := setup.data / "euroc_mh01").exists():
        run = run_of(folder, files.load("paper"))
        pair = metrics.associate(run.in_map, read_tum(folder / "truth.tum"))
        error = f"{metrics.rms(metrics.position_errors(*pair, 'similarity')):.3f} m RMS"
        measure = "Error after a fit with scale"
        rows.append(["EuRoC MH01, with no GPS", measure, error, len(run.points.colours), ""])
    if (bag := setup.data / "ardrone").exists():
        heights = np.abs(run_of(bag, files.load("paper")).points.positions[:, 2])
        measure, error = "Median distance of the map from the floor", f"{np.median(heights):.3f} m"
        rows.append(["AR.Drone, with odometry for U", measure, error, len(heights), ""])
    if not rows:
        raise InputError(f"there are no recordings in {setup.data}; name their folder with --data")
    return table(["Recording", "Measure", "Result", "Map points", "Misleading poses"], rows)
