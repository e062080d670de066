"""Delay, loss, CPU and memory of the three nodes, on this machine alone. Needs rclpy."""

import os
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from vslam_observer_ros.bench.common import Setup, peak_megabytes, table
from vslam_observer_ros.bench.recognition import padded
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Frame
from vslam_observer_ros.messages import decode
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.launch_arguments import environment
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.recognition.stored import write_map
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import START, Simulation
from vslam_observer_ros.tracker.images import Picture

if TYPE_CHECKING:
    from vslam_observer_ros.bench.probe import Probe

STAGES = ("tracker", "egomotion", "observer")
_WARM_UP = 5.0  # seconds, which hold the start
_KILLS, _TURN = 5, 6.0  # of each node; seconds between kills
_DOMAIN = 87
NODE = (sys.executable, "-m", "vslam_observer_ros.nodes.main")  # then its name


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def cores_awake() -> Iterator[None]:
    """Gives each core a loop that runs only when nothing else does.

    A virtual machine's host may take tens of milliseconds to wake a core that has slept.
    """
    loops = []
    try:
        for core in os.sched_getaffinity(0):
            code = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
            loops.append(loop := subprocess.Popen([sys.executable, "-c", code]))
            os.sched_setaffinity(loop.pid, {core})
            os.sched_setscheduler(loop.pid, os.SCHED_IDLE, os.sched_param(0))
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def keep_on_this_machine(domain: int) -> None:
    """Confines the ROS traffic of this process and of its children."""
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(domain)}
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ |= environment({"ROS_LOCALHOST_ONLY": "1"})  # over any profile of the user's


def _start(name: str, *arguments: str) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([*NODE, name, *arguments], stderr=subprocess.DEVNULL)


@contextmanager
def _running(*arguments: str) -> Iterator[tuple["Probe", dict[str, "subprocess.Popen[bytes]"]]]:
    from vslam_observer_ros.bench.probe import Probe, ros_context

    nodes = {name: _start(name, *arguments) for name in STAGES}
    try:
        with ros_context():
            probe = Probe()
            probe.connect()
            yield probe, nodes
            probe.destroy_node()
    finally:
        for node in nodes.values():
            node.terminate()
            node.wait()


def _between(arrivals: list[Arrival], start: float, end: float) -> list[Arrival]:
    return [item for item in arrivals if start <= (item[0] - START) / SECOND < end]


def _write_full_map(path: Path, arrivals: list[Arrival]) -> None:
    """The flight's own map, filled to both caps."""
    pipeline = Pipeline(parameters := Parameters())
    deque(pipeline.run(item for _, item in arrivals), 0)
    stored = padded(pipeline.observer.stored_map(), parameters.map.places)
    count = parameters.observer.map_points
    stored.positions = np.resize(stored.positions, (count, 3))
    write_map(path, replace(stored, colours=np.resize(stored.colours, count)))


def _load(scenario: Scenario, raw: bool, stored: Path) -> list[float | str]:
    _write_full_map(stored, arrivals := list(Simulation(scenario).arrivals()))
    for k, (time, item) in enumerate(arrivals):
        if raw and isinstance(item, Frame):
            arrivals[k] = time, Frame.from_pixels(item.stamp, Picture(item).colour)
    with _running("--ros-args", "-p", f"map.load:={stored}") as (probe, nodes):
        held: list[bool] = []
        kind = "diagnostic_msgs/msg/DiagnosticStatus"
        probe.listen("health", "vslam/health", kind, 100, lambda m: held.append(_is_on_map(m)))
        probe.play(_between(arrivals, 0.0, _WARM_UP))
        probe.sent.clear()
        before = np.array([_cpu_seconds(node.pid) for node in nodes.values()])
        probe.play(_between(arrivals, _WARM_UP, np.inf), linger=0.3)
        cores = ([_cpu_seconds(node.pid) for node in nodes.values()] - before) / (
            scenario.duration - _WARM_UP
        )
        memory = max(peak_megabytes(node.pid) for node in nodes.values())
    delays = [
        1e3 * (probe.answered[stamp] - sent)
        for stamp, sent in probe.sent.items()
        if stamp in probe.answered
    ]
    lost = f"{len(probe.sent) - len(delays)} of {len(probe.sent)}"
    shares = ", ".join(f"{share:.2f}" for share in cores)
    return [
        lost,
        *np.percentile(delays or [np.nan], [50, 99]).tolist(),
        f"{cores.sum():.2f} ({shares})",
        memory,
        100 * float(np.mean(held[-len(delays) :])),
    ]


def _is_on_map(health: Any) -> bool:
    return any((entry.key, entry.value) == ("on_map", "1") for entry in health.values)


def _longest_gaps(stamps: Iterable[int], count: int) -> Array:
    """The longest time without a stamp in each turn after the first, as (node, kill)."""
    times = (np.array(sorted(stamps)) - START) / SECOND
    spans = (
        [t, *times[(times > t) & (times < t + _TURN)], t + _TURN]
        for t in _TURN * np.arange(1, count + 1)
    )
    return np.reshape([np.diff(span).max() for span in spans], (_KILLS, -1)).T


def _recovery(seed: int) -> list[list[float | str]]:
    """Kills each node in turn and starts it again, and times the gaps in the poses and in U."""
    turns = STAGES * _KILLS
    scenario = Scenario(seed=seed, duration=_TURN * (len(turns) + 1), colour=False)
    arrivals = list(Simulation(scenario).arrivals())
    velocities: list[int] = []
    with _running() as (probe, nodes):
        kind = "geometry_msgs/msg/TwistWithCovarianceStamped"
        probe.listen("U", "vslam/velocity", kind, 100, lambda m: velocities.append(decode.stamp(m)))
        probe.play(_between(arrivals, 0.0, _TURN))
        for k, name in enumerate(turns, 1):
            nodes[name].kill()
            nodes[name].wait()
            nodes[name] = _start(name)
            probe.play(_between(arrivals, k * _TURN, (k + 1) * _TURN))
    gaps = [_longest_gaps(stamps, len(turns)) for stamps in (probe.answered, velocities)]
    return [
        [name, *(float(figure(both[k])) for both in gaps for figure in (np.median, np.max))]
        for k, name in enumerate(STAGES)
    ]


def live(setup: Setup) -> str:
    """30 Hz images and a 200 Hz IMU in real time over a full map. The sender is on this machine."""
    if find_spec("rclpy") is None:
        return "rclpy is not installed, so the nodes were not measured.\n"
    keep_on_this_machine(_DOMAIN)
    seed = setup.seeds[0]
    small = Scenario(seed=seed, duration=45.0)
    large = replace(small, duration=25.0, size=(1280, 720))
    with TemporaryDirectory() as folder:
        stored = Path(folder, "map.npz")
        with cores_awake():
            rows = [
                ["640x480 JPEG", *_load(small, False, stored)],
                ["1280x720 bgr8", *_load(large, True, stored)],
            ]
        rows.append(["640x480 JPEG, idle cores asleep", *_load(small, False, stored)])
    load = table(
        [
            "Images",
            "Frames lost",
            "Delay, median (ms)",
            "Delay, 99th (ms)",
            "Cores (tracker, egomotion, observer)",
            "Largest node (MB)",
            "On known ground (%)",
        ],
        rows,
    )
    header = [
        "Killed and started again",
        "No pose, median (s)",
        "Worst",
        "No U, median (s)",
        "Worst",
    ]
    return f"{load}\n{table(header, _recovery(seed))}"
