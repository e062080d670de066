"""What the solve of the whole flight gains, and what it costs."""

import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.bench.real import VIDEOS, run_video
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.measurements import SECOND, Fix, Pressure
from vslam_observer_ros.offline.run import Outage, Run
from vslam_observer_ros.offline.solve import solution
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.outage import withhold_gps
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import START, Simulation
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

_NEVER = 1e6  # seconds
_OUTAGES = {
    "village/flight.mp4": (40.0, 200.0),
    "village/second.mp4": (30.0, _NEVER),
    "fields/flight.mp4": (60.0, _NEVER),
    "dji/low.MP4": (25.0, _NEVER),
}
_SURVEYS, _PAIR = ("village/flight.mp4", "village/second.mp4"), ("dji/low.MP4", "dji/high.MP4")
_NAMES = {video: name for name, (video, _, _) in VIDEOS.items()}
_CELL, _LEAST_POINTS = 15.0, 10  # metres; and the points that such a cell must have to count
_GAP = START + 25 * SECOND, START + 85 * SECOND
_MINUTES = 60, 6
_Row = list[Any]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    cv2.setNumThreads(1)
    start = time.process_time()
    return work(), time.process_time() - start


def _video(data: Path, video: str, outage: Outage | None) -> Run:
    return run_video(data / video, outage, video_start=VIDEOS[_NAMES[video]][2])


def _errors(track: Trajectory, sigmas: Array, reference: Trajectory) -> tuple[float, float]:
    """Returns the worst error with nothing fitted, and the percentage of poses inside 3σ."""
    ours, theirs = metrics.associate(track, reference)
    errors = norm(ours.positions - theirs.positions)
    return errors.max(), 100.0 * np.mean(
        errors < 3.0 * sigmas[track.stamps.searchsorted(ours.stamps)]
    )


def _outage_row(data: Path, video: str) -> _Row:
    start, end = _OUTAGES[video]
    run, live = _timed(partial(_video, data, video, (start, end)))
    solved, seconds = _timed(partial(solution.solve, run.log))
    return [
        _NAMES[video],
        f"{start:g} to {end:g}" if end < _NEVER else f"from {start:g}",
        _errors(run.in_map, run.record.health["sigma"], run.gps)[0],
        *_errors(solved.trajectory, solved.sigmas, run.gps),
        100.0 * seconds / live,
    ]


def _cells(points: Array) -> dict[tuple[int, ...], list[float]]:
    """Returns the heights of the points in each square of the ground that has enough."""
    cells: dict[tuple[int, ...], list[float]] = {}
    for cell, z in zip((points[:, :2] // _CELL).astype(int).tolist(), points[:, 2], strict=True):
        cells.setdefault(tuple(cell), []).append(z)
    return {cell: heights for cell, heights in cells.items() if len(heights) >= _LEAST_POINTS}


def _thickness(points: Array) -> float:
    return float(np.median([np.ptp(np.percentile(z, [10, 90])) for z in _cells(points).values()]))


def _survey_row(data: Path, video: str) -> _Row:
    run = _video(data, video, None)
    maps = run.points.positions, solution.solve(run.log).stored.positions
    return [_NAMES[video], *map(_thickness, maps), *map(len, maps)]


def _agreement(data: Path) -> str:
    """Compares two maps of one site. Each receiver's offset is its height less the barometer's."""
    runs, maps = [_video(data, video, None) for video in _PAIR], []
    for run in runs:
        assert run.origin is not None and runs[0].origin is not None
        T = geodesy.between_origins(runs[0].origin, run.origin)
        T[2, 3] -= run.log.samples(Fix)[:, 3].mean() - run.log.samples(Pressure)[:, 1].mean()
        clouds = run.points, solution.solve(run.log).stored
        maps.append([_cells(se3.transform(T, cloud.positions)) for cloud in clouds])
    live, smoothed = (
        abs(np.median([np.median(a[cell]) - np.median(b[cell]) for cell in a.keys() & b.keys()]))
        for a, b in zip(*maps, strict=True)
    )
    return (
        f"The maps of the two DJI flights differ in height by {smoothed:.1f} m, less the offset "
        f"between their receivers. The live maps differ by {live:.1f} m.\n"
    )


def _logged(scenario: Scenario, gap: tuple[int, int] = _GAP) -> tuple[FlightLog, Trajectory]:
    simulation, log = Simulation(scenario), FlightLog(Parameters())
    pipeline = Pipeline(log.parameters)
    given = withhold_gps(simulation.measurements(images=False), *gap, pipeline.egomotion.clocks)
    for _ in log.record(pipeline, given):
        pass
    assert log.origin is not None
    return log, simulation.truth().about(log.origin)


def _gap(seed: int) -> Array:
    """Returns the added error, the drift and the percentage inside 3σ, live and then smoothed."""
    kind = ("fixed-wing", "multirotor")[seed % 2]
    rig = Scenario(kind, seed, rate=10.0, clock_error=0.01, mount_error=1.0, faults=faults("hobby"))
    (log, truth), (whole, _) = _logged(rig), _logged(rig, (0, 0))
    rows = []
    for (track, sigmas), (other, _) in zip(_tracks(log), _tracks(whole), strict=True):
        ours, theirs = metrics.associate(track[slice(*track.stamps.searchsorted(_GAP))], other)
        drift = metrics.drift(*metrics.associate(track, truth), *_GAP)[0]
        added = norm(ours.positions - theirs.positions).max()
        rows.append([added, drift, _errors(track, sigmas, truth)[1]])
    return np.array(rows)


def _tracks(log: FlightLog) -> list[tuple[Trajectory, Array]]:
    frames, solved = log.frames, solution.solve(log)
    live = Trajectory(frames["stamp"], frames["T_map_body"][:, :3, 3])
    return [(live, frames["sigma"]), (solved.trajectory, solved.sigmas)]


def _gap_rows(flights: list[Array]) -> list[_Row]:
    live, smoothed = np.array(flights).transpose(1, 2, 0)
    return [
        [
            name,
            np.median(live[k]),
            np.median(smoothed[k]),
            smoothed[k].max(),
            f"{(3.0 * smoothed[k] <= live[k]).sum()} of {len(flights)}",
            smoothed[2].mean(),
        ]
        for k, name in enumerate(("Error that the gap adds", "Drift in the gap"))
    ]


def _length_row(minutes: int) -> _Row:
    log, truth = _logged(Scenario(duration=60.0 * minutes, rate=4.0, faults=faults("hobby")))
    solved, seconds = _timed(partial(solution.solve, log))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    worst = _errors(solved.trajectory, solved.sigmas, truth)[0]
    return [minutes, solved.keyframes, seconds / minutes, peak, worst]


def _call(job: Callable[[], Any]) -> Any:
    return job()


def solve(setup: Setup) -> str:
    """The solve of the whole flight.

    These figures are of [smoothing](smoothing.md). The first table has real videos with no IMU,
    which were also used in development. GPS is withheld for the given seconds, and an error is the
    worst distance of any pose from the fixes, with nothing fitted. The last column is the solve's
    CPU time as a share of the live run's.

    The second table has real surveys with GPS throughout. A map's thickness is the median over
    squares of 15 m of the span from the 10th to the 90th percentile of their heights. It includes
    houses and trees.

    The last two tables have simulated bearings from the hobby rig, with no GPS for 60 s. The error
    that the gap adds is the track's largest distance from the same track with GPS throughout. The
    drift is the largest change of its error from the truth. Half of those flights are of a fixed
    wing and half of a multirotor. The long flights have four frames a second, and their memory is
    the whole process's, with the simulator's.
    """
    videos = [video for video in _OUTAGES if (setup.data / video).exists()]
    surveys = [video for video in _SURVEYS if video in videos]
    jobs: list[list[Callable[[], Any]]] = [
        [partial(_length_row, minutes) for minutes in _MINUTES],  # each in a new process
        [partial(_agreement, setup.data)] * (_PAIR[0] in videos),
        [partial(_outage_row, setup.data, video) for video in videos],
        [partial(_survey_row, setup.data, video) for video in surveys],
        [partial(_gap, seed) for seed in setup.seeds],
    ]
    results = iter(in_parallel(_call, [job for group in jobs for job in group]))
    lengths, agreement, outages, maps, gaps = ([next(results) for _ in group] for group in jobs)
    headers = (
        "Recording; No GPS (s); Live error (m); Smoothed error (m); Inside 3σ (%); Added CPU (%)",
        "Survey; Live thickness (m); Smoothed thickness (m); Live points; Smoothed points",
        "Measure; Live, median (m); Smoothed, median (m); Smoothed, worst (m); "
        "At most a third of the live one; Smoothed poses inside 3σ (%)",
        "Flight (min); Keyframes; CPU for each minute (s); Peak memory (MB); Worst error (m)",
    )
    tables = [
        table(header.split("; "), rows)
        for header, rows in zip(
            headers, (outages, maps, _gap_rows(gaps), lengths[::-1]), strict=True
        )
    ]
    return "\n".join([*tables[:2], *agreement, *tables[2:]])
