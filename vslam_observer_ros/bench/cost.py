"""CPU time and memory of the offline system, beside a plain OpenCV tracking loop."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from matplotlib.figure import Figure

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import whole
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import unit
from vslam_observer_ros.measurements import SECOND, Bearings, Frame, Motion, Reference
from vslam_observer_ros.observer.observer import Observer
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.bag import Bag
from vslam_observer_ros.recordings.bag_writer import write_bag
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.known_ground import OFFSET
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

_ROUNDS = 3
_TURN, _TURN_FRAMES = 0.4, 50  # seconds of a run, and frames of the baseline


def baseline(frames: list[Frame]) -> float:
    """CPU seconds a frame to decode, find 200 corners and follow them, on one thread."""
    cv2.setNumThreads(1)
    start, previous, corners = 0.0, None, None
    for frame in frames:
        grey = cv2.imdecode(frame.data, cv2.IMREAD_GRAYSCALE)
        assert grey is not None
        if previous is not None and corners is not None:
            cv2.calcOpticalFlowPyrLK(
                previous, grey, corners, corners.copy(), winSize=(21, 21), maxLevel=3
            )
        previous, corners = grey, cv2.goodFeaturesToTrack(grey, 200, 0.01, 10)
        start = start or time.process_time()  # the first frame has nothing to follow
    return (time.process_time() - start) / (len(frames) - 1)


def _run(bag: Path, options: list[str]) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-m", "vslam_observer_ros", "run", str(bag), "--force"]
    command += ["--out", str(bag.with_name("run")), *options]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _check(status: int) -> None:
    if status:  # or a run that broke off would seem a quick one
        raise InputError("`run` failed on the simulated flight; try `vslam-observer demo`")


def _shares(bag: Path, options: list[str]) -> dict[str, float]:
    """The share of a whole ``run`` that each stage takes."""
    start = time.perf_counter()
    _check(_run(bag, options).wait())
    total = time.perf_counter() - start
    stages = json.loads((bag.with_name("run") / "summary.json").read_text())["timing_s"]
    stages["start-up, checks and report"] = total - sum(stages.values())
    return {name: seconds / total for name, seconds in stages.items()}


def _in_turns(bag: Path, options: list[str], frames: list[Frame]) -> tuple[float, float]:
    """CPU seconds a frame of ``run``, and of the baseline.

    They take short turns on one core, as a shared machine's speed can halve within a minute.
    """
    turns = cycle(frames[k : k + _TURN_FRAMES] for k in range(0, len(frames), _TURN_FRAMES))
    cores, base = os.sched_getaffinity(0), []
    os.sched_setaffinity(0, {min(cores)})
    process = _run(bag, options)
    try:
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            os.kill(process.pid, signal.SIGSTOP)
            base.append(baseline(next(turns)))
            os.kill(process.pid, signal.SIGCONT)
            time.sleep(_TURN)
        process.returncode = ended[1]
    finally:
        process.kill()
        os.sched_setaffinity(0, cores)
    _check(process.returncode)
    return (ended[2].ru_utime + ended[2].ru_stime) / len(frames), float(np.mean(base))


def _column(bag: Path, options: list[str], frames: list[Frame]) -> dict[str, str]:
    rounds = [_in_turns(bag, options, frames) for _ in range(_ROUNDS)]
    ours, base = sorted(rounds, key=lambda pair: pair[0] / pair[1])[_ROUNDS // 2]
    shares = _shares(bag, options)
    column = {name: f"{share * ours / base:.2f}" for name, share in shares.items()}
    column["**whole run**"] = f"**{ours / base:.2f}**"
    column["ms for each frame, and the baseline's"] = f"{1e3 * ours:.1f}, {1e3 * base:.1f}"
    column["Decoding every frame, alone"] = f"{_decoding(frames):.2f}"
    return column


def _decoding(frames: list[Frame]) -> float:
    """Its share of the baseline, in short turns too."""
    shares = []
    for first in range(0, len(frames) // 10, _TURN_FRAMES):
        some, start = frames[first : first + _TURN_FRAMES], time.process_time()
        for frame in some:
            cv2.imdecode(frame.data, cv2.IMREAD_GRAYSCALE)
        shares.append((time.process_time() - start) / len(some) / baseline(some))
    return float(np.median(shares))


def cost(setup: Setup) -> str:
    """A whole ``run`` of a 100 s flight, with start-up and report: the median of three rounds."""
    columns: dict[str, dict[str, str]] = {}
    with TemporaryDirectory() as folder:
        imagery = Path(folder, "imagery.tif")
        clean: dict[str, list[str]] = {"Default": [], "With imagery": ["--imagery", str(imagery)]}
        rigs: dict[str, dict[str, list[str]]] = {
            "": clean | {"`light`": ["--preset", "light"]},
            "hobby": {"Hobby rig": []},
        }
        for rig, runs in rigs.items():
            simulation = Simulation(Scenario(seed=setup.seeds[0], faults=faults(rig)))
            write_orthophoto(simulation, imagery, OFFSET)
            write_bag(bag := Path(folder, f"flight{rig}"), simulation.arrivals())
            items = Bag(bag, Parameters(), Choices()).measurements()
            frames = [item for item in items if isinstance(item, Frame)]
            columns |= {name: _column(bag, options, frames) for name, options in runs.items()}
    rows = ([name, *(column[name] for column in columns.values())] for name in columns["Default"])
    return table(["Ratio to the baseline", *columns], rows)


def _level_flight(count: int, frames: int) -> Iterator[tuple[Motion, Bearings]]:
    """Exact motion over ``count`` landmarks, of which one in 150 is replaced at each frame."""
    rng, dt = np.random.default_rng(0), 1 / 30
    U = np.array([0.0, 0.0, 0.0, 15.0, 0.0, 0.0])
    places = rng.uniform((-40, -40, 50), (40, 40, 70), (count, 3))
    phase = rng.integers(150, size=count)
    for k in range(frames):
        T = se3.exp(U * dt * k)
        generation = (k + phase) // 150
        ahead = np.outer((generation * 150 - phase + 75) * 15.0 * dt, so3.I3[0])
        ids = (np.arange(count) + count * generation).astype(np.uint32)
        order, stamp = ids.argsort(), SECOND + round(k * dt * SECOND)
        directions = unit(unit(places + ahead - T[:3, 3]) + rng.normal(0.0, 2e-4, (count, 3)))
        motion = Motion(
            stamp, 1, U, 1e-4 * np.eye(6), T, np.eye(4), T, np.eye(6), U,
            Reference.GPS, k // 6, None,
        )  # fmt: skip
        yield motion, Bearings(stamp, ids[order], directions[order], ids[order], 1 / 400)


def _observer_step(count: int) -> float:
    observer, times = Observer(Parameters()), []
    for pair in list(_level_flight(count, 30 + max(60, 120_000 // count))):
        start = time.process_time()
        observer.step(*pair)
        times.append(time.process_time() - start)
    return float(np.mean(times[30:]))


def _dense_ekf_update(count: int) -> float:
    """One update of a filter with a pose and ``count`` landmarks, all of them seen."""
    H = np.random.default_rng(0).normal(size=(2 * count, 6 + 3 * count))
    P, start = np.eye(H.shape[1]), time.process_time()
    HP = H @ P
    P -= HP.T @ np.linalg.solve(HP @ H.T + np.eye(len(H)), HP)
    return time.process_time() - start


def scaling(setup: Setup) -> str:
    """An observer step against the number of landmarks: the best of three rounds."""
    frames = [
        m
        for m in Simulation(Scenario(seed=setup.seeds[0], duration=10.0)).measurements()
        if isinstance(m, Frame)
    ]
    counts = (50, 200, 1000, 5000, 20_000)
    rounds = [
        [
            baseline(frames),
            *map(_observer_step, counts),
            *(_dense_ekf_update(n) if n <= 1000 else np.nan for n in counts),
        ]
        for _ in range(_ROUNDS)
    ]
    best = np.min(rounds, axis=0)
    base, ours, dense = best[0], best[1 : len(counts) + 1], best[len(counts) + 1 :]

    figure = Figure(figsize=(6.4, 4.0), layout="tight")
    ax = figure.subplots()
    ax.loglog(counts, 1e3 * dense, "s-", color="#d62728", label="dense EKF update")
    ax.loglog(counts, 1e3 * ours, "o-", color="#1559c4", label="observer step")
    ax.axhline(1e3 * base, color="grey", linestyle=":", label="baseline tracker's frame")
    ax.set(xlabel="landmarks", ylabel="CPU time (ms)")
    ax.grid(alpha=0.3)
    ax.legend()
    with whole(setup.out / "scaling.png") as scratch:
        figure.savefig(scratch, dpi=100)
    rows = (
        [n, 1e3 * step, 1e6 * step / n, f"{step / base:.3f}", 1e3 * ekf]
        for n, step, ekf in zip(counts, ours, dense, strict=True)
    )
    return table(
        [
            "Landmarks",
            "Step (ms)",
            "For each landmark (µs)",
            "Baseline frames",
            "Dense EKF update (ms)",
        ],
        rows,
    )
