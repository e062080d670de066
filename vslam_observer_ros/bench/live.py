"""Delay, loss, CPU and memory of the three nodes, on this machine alone. Needs rclpy."""

import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from importlib.util import find_spec
from itertools import cycle
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any

import numpy as np

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import State
from vslam_observer_ros.mapping.recognition.places import Places
from vslam_observer_ros.mapping.recognition.stored import StoredMap, write_map
from vslam_observer_ros.measurements import SECOND, Frame
from vslam_observer_ros.messages import decode
from vslam_observer_ros.nodes.processes import NODE, keep_on_this_machine
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.files import preset_file
from vslam_observer_ros.parameters.launch_arguments import STAGES
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.simulation.known_ground import MOST_PLACES, OFFSET
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import START, Simulation
from vslam_observer_ros.tracker.images import Picture

if TYPE_CHECKING:
    from vslam_observer_ros.nodes.probe import Probe

_WARM_UP = 5.0  # seconds, which hold the start
_KILLS, _TURN = 5, 6.0  # of each node; seconds between kills
_DOMAIN = 87
_QUOTA_PERIOD = 0.1  # seconds, as that of a Linux control group


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _peak_megabytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), 0.0)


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


def _start(name: str, *arguments: str) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([*NODE, name, *arguments], stderr=subprocess.DEVNULL)


@contextmanager
def _running(*arguments: str) -> Iterator[tuple["Probe", dict[str, "subprocess.Popen[bytes]"]]]:
    from vslam_observer_ros.nodes.probe import Probe, ros_context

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


def _padded(stored: StoredMap, count: int) -> StoredMap:
    """Fills a map up to ``count`` places, with copies that lie kilometres away."""
    own, places = stored.places, Places(MOST_PLACES)
    places.summary = np.resize(own.summary, count)
    places.summary["centre"][:, 0] += 1e3 * (np.arange(count) // len(own))
    places.views = [own.views[k % len(own)] for k in range(count)]
    return replace(stored, places=places)


def _write_full_map(path: Path, arrivals: list[Arrival]) -> None:
    """The flight's own map, filled to both caps."""
    pipeline = Pipeline(parameters := Parameters())
    deque(pipeline.run(item for _, item in arrivals), 0)
    stored = _padded(pipeline.observer.stored_map(), parameters.map.places)
    count = parameters.observer.map_points
    stored.positions = np.resize(stored.positions, (count, 3))
    write_map(path, replace(stored, colours=np.resize(stored.colours, count)))


def _with_everything(simulation: Simulation, folder: Path) -> tuple[list[Arrival], list[str]]:
    """A flight, and the arguments for a full map, imagery and the autopilot's feed."""
    _write_full_map(folder / "map.npz", arrivals := list(simulation.arrivals()))
    write_orthophoto(simulation, folder / "imagery.tif", OFFSET)
    values = f"map.load:={folder}", f"map.imagery:={folder}/imagery.tif", "output.autopilot:=true"
    return arrivals, [word for value in values for word in ("-p", value)]


def _raw(arrivals: list[Arrival]) -> list[Arrival]:
    return [
        (time, Frame.from_pixels(m.stamp, Picture(m).colour) if isinstance(m, Frame) else m)
        for time, m in arrivals
    ]


def _throttle(pids: list[int]) -> None:
    due = monotonic()
    for number, share in cycle([(signal.SIGSTOP, 0.75), (signal.SIGCONT, 0.25)]):
        for pid in pids:
            os.kill(pid, number)
        due += share * _QUOTA_PERIOD
        sleep(max(due - monotonic(), 0.0))


@contextmanager
def _on_a_quarter_core(pids: list[int]) -> Iterator[None]:
    """Puts processes on one core, and stops them for three quarters of each short period."""
    cores = os.sched_getaffinity(0)
    for task in (task for pid in pids for task in os.listdir(f"/proc/{pid}/task")):
        os.sched_setaffinity(int(task), {max(cores)})
    os.sched_setaffinity(0, {min(cores)})
    (throttle := get_context("fork").Process(target=_throttle, args=(pids,))).start()
    try:
        yield
    finally:
        throttle.kill()
        throttle.join()
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
        os.sched_setaffinity(0, cores)


def _load(
    arrivals: list[Arrival], arguments: list[str], starved: bool = False
) -> list[float | str]:
    topics, duration = Parameters().topics, (arrivals[-1][0] - START) / SECOND - _WARM_UP
    with _running("--ros-args", *arguments) as (probe, nodes):
        from vslam_observer_ros.nodes.base import POSE
        from vslam_observer_ros.nodes.ports import Output

        healths: list[dict[str, str]] = []
        fed: list[Any] = []
        kind = "diagnostic_msgs/msg/DiagnosticStatus"
        probe.listen("health", "vslam/health", kind, 100, lambda m: healths.append(_values(m)))
        probe.listen("fed", topics.autopilot, "nav_msgs/msg/Odometry", 100, fed.append)
        # The feed waits for the autopilot's frame. Our own pose stands in for that.
        probe.listen(
            "echo", "vslam/pose", POSE, 1, Output(probe, topics.autopilot_pose, POSE).relay
        )
        probe.play(_between(arrivals, 0.0, _WARM_UP))
        for heard in (probe.sent, healths, fed):
            heard.clear()
        pids = [node.pid for node in nodes.values()]
        before = np.array([*map(_cpu_seconds, pids)])
        with _on_a_quarter_core(pids) if starved else nullcontext():
            probe.play(_between(arrivals, _WARM_UP, np.inf), linger=0.3)
        cores = ([*map(_cpu_seconds, pids)] - before) / duration
        memory = max(_peak_megabytes(node.pid) for node in nodes.values())
    delays = [
        1e3 * (probe.answered[stamp] - sent)
        for stamp, sent in probe.sent.items()
        if stamp in probe.answered
    ]
    shares = ", ".join(f"{share:.2f}" for share in cores)
    return [
        f"{len(delays)} of {len(probe.sent)}",
        len(fed),
        *np.percentile(delays or [np.nan], [50, 99]).tolist(),
        f"{cores.sum():.2f} ({shares})",
        memory,
        100 * float(np.mean([health["on_map"] == "1" for health in healths])),
        100 * float(np.mean([health["state"] != State.LOST.value for health in healths])),
    ]


def _values(health: Any) -> dict[str, str]:
    return {entry.key: entry.value for entry in health.values}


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
    """The three nodes in real time (simulated).

    The nodes run as three processes, and are sent images at 30 Hz and an IMU at 200 Hz from the
    same computer. They fly over ground that they recognise, with a map that is filled to its
    limits, with imagery and with the autopilot output. The `light` row has none of those three,
    and its nodes share one core on which they are stopped for 75 ms of each 100.

    The delay is from publishing an image to receiving its pose. In the first and last rows a loop
    of the lowest priority keeps each core awake, as a virtual machine can be slow to wake one. A
    pose is usable if it is not `lost`.

    For the second table, each node is killed and started again five times in flight. It gives the
    longest gap that followed in the poses, and in the velocity that egomotion publishes.
    """
    if find_spec("rclpy") is None:
        raise InputError("the live suite needs rclpy; source ROS 2 first")
    keep_on_this_machine(_DOMAIN)
    seed = setup.seeds[0]
    small = Scenario(seed=seed, duration=45.0)
    large = replace(small, duration=25.0, size=(1280, 720))
    light = ["--params-file", str(preset_file("light"))]
    with TemporaryDirectory() as folder:
        arrivals, arguments = _with_everything(Simulation(small), Path(folder))
        with cores_awake():
            rows = [["640x480 JPEG", *_load(arrivals, arguments)]]
        rows.append(["The same, idle cores asleep", *_load(arrivals, arguments)])
        rows.append(["`light`, on a quarter of a core", *_load(arrivals, light, starved=True)])
        arrivals, arguments = _with_everything(Simulation(large), Path(folder))
        with cores_awake():
            rows.append(["1280x720 bgr8", *_load(_raw(arrivals), arguments)])
    load = table(
        [
            "Images",
            "Poses, of the frames",
            "Sent to the autopilot",
            "Delay, median (ms)",
            "Delay, 99th percentile (ms)",
            "Cores (tracker, egomotion, observer)",
            "Largest node (MB)",
            "On known ground (%)",
            "Usable (%)",
        ],
        rows,
    )
    header = [
        "Killed and started again",
        "No pose, median (s)",
        "Worst (s)",
        "No velocity, median (s)",
        "Worst (s)",
    ]
    return f"{load}\n{table(header, _recovery(seed))}"
