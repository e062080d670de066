"""Delay, loss, CPU and memory of the three nodes, on this machine alone. Needs rclpy."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import cv2
import numpy as np

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.bench.cost import peak_megabytes
from vslam_observer_ros.measurements import Frame
from vslam_observer_ros.parameters.launch_arguments import environment
from vslam_observer_ros.simulation.scenario import START, Scenario, Simulation

_STAGES = ("tracker", "egomotion", "observer")
_WARM_UP = 5.0  # seconds, which hold the start
_DOMAIN = "87"


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _measure(scenario: Scenario, raw: bool) -> list[float | int | str]:
    from vslam_observer_ros.nodes.probe import Probe, ros_context

    arrivals = list(Simulation(scenario).arrivals())
    for k, (time, item) in enumerate(arrivals):
        if (
            raw
            and isinstance(item, Frame)
            and (pixels := cv2.imdecode(item.data, cv2.IMREAD_COLOR)) is not None
        ):
            arrivals[k] = time, Frame.from_pixels(item.stamp, pixels)
    launch = (
        "import sys; from vslam_observer_ros.nodes import main; "
        "sys.exit(getattr(main, sys.argv[1])())"
    )
    nodes = [
        subprocess.Popen([sys.executable, "-c", launch, name], stderr=subprocess.DEVNULL)
        for name in _STAGES
    ]
    try:
        with ros_context():
            probe = Probe()
            settled = next(
                k for k, (time, _) in enumerate(arrivals) if time > START + _WARM_UP * 1e9
            )
            probe.connect()
            probe.play(arrivals[:settled])
            probe.sent.clear()
            before = [_cpu_seconds(node.pid) for node in nodes]
            probe.play(arrivals[settled:], linger=0.3)
            load = [
                (_cpu_seconds(node.pid) - start) / (scenario.duration - _WARM_UP)
                for node, start in zip(nodes, before, strict=True)
            ]
            memory = max(peak_megabytes(node.pid) for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
            node.wait()
    delays = [
        1e3 * (probe.answered[stamp] - sent)
        for stamp, sent in probe.sent.items()
        if stamp in probe.answered
    ]
    lost = f"{len(probe.sent) - len(delays)} of {len(probe.sent)}"
    return [
        lost,
        *np.percentile(delays or [np.nan], [50, 99]).tolist(),
        f"{sum(load):.2f} ({', '.join(f'{one:.2f}' for one in load)})",
        memory,
    ]


def live(setup: Setup) -> str:
    """30 Hz images and a 200 Hz IMU in real time, with the sender on the same machine."""
    if find_spec("rclpy") is None:
        return "rclpy is not installed, so the nodes were not measured.\n"
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": _DOMAIN}
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ |= environment()
    seed = setup.seeds[0]
    rows = [
        ["640x480 JPEG", *_measure(Scenario(seed=seed, duration=45.0), raw=False)],
        [
            "1280x720 bgr8",
            *_measure(Scenario(seed=seed, duration=25.0, size=(1280, 720)), raw=True),
        ],
    ]
    return table(
        [
            "Images",
            "Frames lost",
            "Delay, median (ms)",
            "Delay, 99th (ms)",
            "Cores (tracker, egomotion, observer)",
            "Largest node (MB)",
        ],
        rows,
    )
