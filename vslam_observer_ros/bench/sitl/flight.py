"""One flight, as a program of its own: the simulator, MAVROS, the three nodes and a pilot."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.bench.live import NODE, STAGES, keep_on_this_machine
from vslam_observer_ros.bench.probe import ros_context
from vslam_observer_ros.bench.sitl.companion import MOUNT, Companion
from vslam_observer_ros.bench.sitl.missions import COMMON, MISSIONS, ROUTES
from vslam_observer_ros.bench.sitl.vehicle import Vehicle
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.parameters import files
from vslam_observer_ros.simulation.sensors import ORIGIN

_PLUGINS = [
    "sys_*",
    "command",
    "imu",
    "global_position",
    "local_position",
    "odometry",
    "gps_input",
    "gps_status",
]
_MAVROS = {
    "/**": {"fcu_url": "tcp://127.0.0.1:5760", "plugin_allowlist": _PLUGINS},
    "/**/time": {"timesync_rate": 10.0},
    "/**/gps_input": {"gps_rate": 50.0},
}


@contextmanager
def _running(name: str, folder: Path, *command: str | Path) -> Iterator[None]:
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def _ros_arguments(file: Path, sections: dict[str, Any]) -> list[str]:
    file.write_text(json.dumps({node: {"ros__parameters": v} for node, v in sections.items()}))
    return ["--ros-args", "--params-file", str(file)]


def _mavros() -> Path:
    for prefix in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep):
        if (program := Path(prefix, "lib", "mavros", "mavros_node")).is_file():
            return program
    raise InputError("mavros_node was not found; install mavros and mavros_extras")


def fly(binary: Path, kind: str, route: str, seed: int, folder: Path) -> list[float]:
    """The mission's figures. The seed gives the ground, the wind, the course and the heading."""
    mission, rng = MISSIONS[kind], np.random.default_rng([seed, 30])
    heading, wind, course = rng.uniform(0.0, 360.0, 3).tolist()
    settings = COMMON | mission.parameters | ROUTES[route] | {"SIM_WIND_DIR": wind}
    (folder / "ardupilot.parm").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
    home = ",".join(map(str, (*ORIGIN.tolist(), heading)))
    simulator = ["--model", mission.model, "--home", home, "--defaults", "ardupilot.parm"]
    ours = files.read_values(files.preset_file("mavros"))
    ours |= {"camera.mount": MOUNT, "output.autopilot": True, "output.route": route}
    arguments = _ros_arguments(folder / "nodes.yaml", {"/**": ours | {"output.log_period": 2.0}})

    keep_on_this_machine(domain=0)
    cv2.setNumThreads(1)
    with ExitStack() as stack:
        start = stack.enter_context
        start(_running("ardupilot", folder, binary, *simulator))
        for name in STAGES:
            start(_running(name, folder, *NODE, name, *arguments))
        start(ros_context())
        companion = Companion(seed, mission.height)
        start(
            _running("mavros", folder, _mavros(), *_ros_arguments(folder / "mavros.yaml", _MAVROS))
        )
        companion.request_streams()
        log = start((folder / "pilot.log").open("w", buffering=1))
        vehicle = Vehicle(companion.photograph, lambda text: print(text, file=log))
        way = mission.distance * np.exp(1j * math.radians(course))
        return mission.fly(vehicle, route, np.array([way.real, way.imag, mission.height]))


if __name__ == "__main__":
    binary, kind, route, seed, folder = sys.argv[1:]
    figures = json.dumps(fly(Path(binary), kind, route, int(seed), Path(folder)))
    Path(folder, "figures.json").write_text(figures)
