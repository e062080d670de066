"""CPU time and memory of the offline system, beside a plain OpenCV tracking loop."""

import json
import os
import signal
import subprocess
import sys
import time
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import Frame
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
    column["ms a frame: ours, the baseline's"] = f"{1e3 * ours:.1f}, {1e3 * base:.1f}"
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
    """CPU time of a whole run (simulated).

    `run` processes 100 s of 640x480 JPEG images at 30 Hz. Its CPU time is given as a ratio to a
    baseline, which is a plain OpenCV loop on one thread: it decodes each frame, finds 200 corners
    and follows them with Lucas-Kanade flow. The two take short turns on one core, so that both meet
    the same load, and the median of three rounds counts. A busy computer slows Python more than
    OpenCV, and so raises the ratios.

    The first rows split the run into its parts. The last row is what decoding alone would cost a
    tracker that looked at every frame. The rig is clean, except in the last column.
    """
    columns: dict[str, dict[str, str]] = {}
    with TemporaryDirectory() as folder:
        imagery = Path(folder, "imagery.tif")
        clean: dict[str, list[str]] = {"Default": [], "With imagery": ["--imagery", str(imagery)]}
        rigs: dict[str, dict[str, list[str]]] = {
            "": clean | {"`light`": ["--preset", "light"], "`paper`": ["--preset", "paper"]},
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
