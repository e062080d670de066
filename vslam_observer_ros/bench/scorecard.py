"""The live estimate on the real recordings and on hard flights, beside the whole-flight solve."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.bench.real import SHORT_START, VIDEOS, short_clips, video_inputs
from vslam_observer_ros.bench.slow_states import SlowStates
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import SECOND, Fix, Measurement
from vslam_observer_ros.offline.data_sets import logged_samples
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.offline.solve.solution import Unsolved, solve
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.outage import withhold_gps
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.logged import LoggedFlight
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import START, Simulation
from vslam_observer_ros.timing.clocks import Clocks
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

_FEATURES, _USUAL = (120, 150, 180), 150
_LATER, _NEVER = 1.6, 1e6  # times the first outage's start; and seconds
_BASE = Scenario(
    duration=120.0, rate=7.5, faults=faults("imu,shutter,stamps,calibration,barometer")
)
_GIMBAL = replace(_BASE, kind="multirotor", height=40.0, rate=5.0, gimbal=True)
# Each simulated flight, with the second from which GPS is withheld.
_SIMULATED = {
    "A lens warped by 0.5 px": (replace(_BASE, faults=replace(_BASE.faults, lens_warp=0.5)), 30.0),
    "A jolt 5 s before GPS goes": (replace(_BASE, bank=0.0, jolt=25.0), 30.0),
    "A vertical take-off": (replace(_BASE, kind="sortie", height=30.0), 50.0),
    "A vertical take-off, no IMU": (replace(_GIMBAL, kind="sortie", height=30.0), 50.0),
    "A camera straight down, no IMU": (replace(_GIMBAL, tilt=90.0), 30.0),
    "A fixed camera, no IMU": (replace(_BASE, imu=False, rate=5.0), 30.0),
}
_LOGS = "flight_logs/*/*.ulg", "flight_logs/*/*.mat", "fixed_wing_log/*.mat"


class _Inputs(NamedTuple):
    parameters: Parameters
    measurements: Iterator[Measurement]
    start: int
    truth: Trajectory | None  # or else the fixes are the reference


@dataclass(frozen=True)
class _Run:
    """One run of a flight, with GPS withheld from a second to the end."""

    name: str
    inputs: Callable[[int], _Inputs]  # for a number of features
    outage: float
    features: int = _USUAL


class _Score(NamedTuple):
    """Drifts are in metres, and the last three in percent of the poses."""

    distance: float
    live: float
    solved: float
    inside: float
    lost: float
    refused: float


def _recorded(path: Path, parameters: Parameters, choices: Choices, features: int) -> _Inputs:
    parameters = updated(parameters, {"tracker.features": features})
    recording = open_recording(path, parameters, choices)
    return _Inputs(parameters, recording.measurements(), recording.start(Clocks(parameters)), None)


def _simulated(scenario: Scenario, log: Path | None, _: int) -> _Inputs:
    flight = LoggedFlight(logged_samples(log), scenario) if log else Simulation(scenario)
    return _Inputs(Parameters(), flight.measurements(images=False), START, flight.truth())


def _score(out: Path, run: _Run) -> _Score:
    cv2.setNumThreads(1)
    parameters, items, start, truth = run.inputs(run.features)
    pipeline, log, states, fixes = Pipeline(parameters), FlightLog(parameters), SlowStates(), {}
    clocks, span = pipeline.egomotion.clocks, (start + round(run.outage * SECOND), 2**62)

    def noted() -> Iterator[Measurement]:
        for item in states.watch(items, pipeline):
            if isinstance(item, Fix):
                fixes[clocks.time(item)] = item.geodetic
            yield item

    given = withhold_gps(noted(), *span, clocks)
    lost = [estimate.health.state is State.LOST for estimate in log.record(pipeline, given)]
    assert log.origin is not None
    places = geodesy.to_enu(np.array([*fixes.values()]), log.origin)
    reference = truth.about(log.origin) if truth else Trajectory(np.array([*fixes]), places)
    frames, solved = log.frames, math.nan
    ours, theirs = metrics.associate(
        Trajectory(frames["stamp"], frames["T_map_body"][:, :3, 3]), reference
    )
    sigmas = frames["sigma"][frames["stamp"].searchsorted(ours.stamps)]
    inside = norm(ours.positions - theirs.positions) < 3.0 * sigmas
    live, distance = metrics.drift(ours, theirs, *span)
    if run.outage < _NEVER:
        states.plot(out / "scorecard" / f"{run.name} {run.features} from {run.outage:g}.png")
        with suppress(Unsolved):
            solved = metrics.drift(*metrics.associate(solve(log).trajectory, reference), *span)[0]
    shares = (100 * float(np.mean(each)) for each in (inside, lost, frames["gps"] == Gps.REFUSED))
    return _Score(distance, live, solved, *shares)


def _real_runs(data: Path) -> Iterator[list[_Run]]:
    """Yields the runs of each recording: each number of features, a later outage, and none."""
    videos = [
        (name, video_inputs(data / video, video_start), start)
        for name, (video, start, video_start) in VIDEOS.items()
        if (data / video).exists()
    ]
    for name, given, start in (*videos, *((*clip, SHORT_START) for clip in short_clips(data))):
        run = _Run(name, partial(_recorded, *given), start)
        others = (replace(run, outage=outage) for outage in (_LATER * start, _NEVER))
        yield [*(replace(run, features=count) for count in _FEATURES), *others]


def _simulated_runs(data: Path, seed: int) -> Iterator[_Run]:
    for name, (scenario, start) in _SIMULATED.items():
        yield _Run(name, partial(_simulated, replace(scenario, seed=seed), None), start)
    for log in (path for pattern in _LOGS for path in sorted(data.glob(pattern))):
        scenario = Scenario(seed=seed, height=40.0, rate=5.0, faults=faults("calibration"))
        name = f"The IMU and GPS of {log.stem.partition('_20')[0]}"
        yield _Run(name, partial(_simulated, scenario, log), 25.0)


def _cells(scores: list[_Score], others: list[_Score]) -> list[str | float]:
    """Returns the median drifts of some runs, and the worst shares of those and the others."""
    distance, live, solved = np.median(np.array(scores)[:, :3], axis=0).tolist()
    inside, lost, refused = np.array(scores + others)[:, 3:].T
    drifts = live, 100 * live / distance, solved, live / solved
    return [distance, *drifts, inside.min(), lost.max(), refused.max()]


def scorecard(setup: Setup) -> str:
    """The scorecard: real recordings.

    These are other people's recordings, each with its own calibration. They were also used in
    development, so they are not an independent test. The videos with no IMU have only about one
    frame a second. GPS is withheld from the given second to the end, and the withheld fixes are the
    reference. Each drift is the median of three runs, with 120, 150 and 180 features. The "solve"
    is [that of the whole flight](smoothing.md) on the same input, and the ratio is the live drift
    over the solve's. A fourth run has GPS for 1.6 times as long, and a fifth has it throughout. The
    shares of the poses are the worst of all five. KITTI's reference slides against the car's own
    measured velocity, and no dead reckoning can follow that.

    The second table has simulated bearings, and one flight in each row. Its last rows have a real
    IMU and receiver, and a camera that is simulated along the path that best fits them. The suite
    plots the filter's slow states for every run, under `out/bench/scorecard`.
    """
    real, simulated = [*_real_runs(setup.data)], [*_simulated_runs(setup.data, setup.seeds[0])]
    if not real:
        raise InputError(f"there are no recordings in {setup.data}; name their folder with --data")
    runs = [*(run for group in real for run in group), *simulated]
    scores, rows = iter(in_parallel(partial(_score, setup.out), runs)), []
    for first, *_ in real:
        *counts, later, never = (next(scores) for _ in range(len(_FEATURES) + 2))
        spread = f"{min(s.live for s in counts):.1f} to {max(s.live for s in counts):.1f}"
        cells = _cells(counts, [later, never])
        rows.append(
            [first.name, f"{first.outage:g}", *cells, spread, 100 * later.live / later.distance]
        )
    more = ([run.name, f"{run.outage:g}", *_cells([next(scores)], [])] for run in simulated)
    header = [
        "No GPS from (s)", "Distance (m)", "Drift (m)", "Drift (%)", "The solve's drift (m)",
        "Ratio", "Inside 3σ (%)", "Lost (%)", "GPS refused (%)",
    ]  # fmt: skip
    extra = "Drift by features (m)", "Drift in the later outage (%)"
    return f"{table(['Recording', *header, *extra], rows)}\n{table(['Flight', *header], more)}"
