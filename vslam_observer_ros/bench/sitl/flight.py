"""One flight, as a program of its own: the simulator, its link, the three nodes and a pilot."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.autopilot.routes import ROUTES
from vslam_observer_ros.bench.sitl import ardupilot, missions, px4
from vslam_observer_ros.bench.sitl.companion import MOUNT, Companion
from vslam_observer_ros.bench.sitl.receiver import Receiver
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.nodes.probe import ros_context
from vslam_observer_ros.nodes.processes import NODE, STAGES, keep_on_this_machine
from vslam_observer_ros.parameters import files
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.sensors import ORIGIN

_MISPLACED = 5.0  # metres, by which the imagery and the operator's start are each off
_IMU_TYPES = {"px4": "px4_msgs/msg/SensorCombined", "mavros": "sensor_msgs/msg/Imu"}
_PLUGINS = [
    "sys_*",
    "command",
    "imu",
    "global_position",
    "local_position",
    "odometry",
    "gps_input",
    "gps_status",
    "param",
]
_MAVROS = {
    "/**": {
        "plugin_denylist": ["*"],
        "fcu_url": "tcp://127.0.0.1:5760",
        "plugin_allowlist": _PLUGINS,
    },
    "/**/time": {"timesync_rate": 10.0},
    "/**/gps_input": {"gps_rate": 50.0},
}


@contextmanager
def _running(name: str, folder: Path, *command: str | Path) -> Iterator["subprocess.Popen[bytes]"]:
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        yield process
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


def _wanted(kind: str) -> dict[str, float]:
    """The recommended route's parameters, by their newest names."""
    route = ROUTES[("px4", "global_position") if kind == "px4" else ("standard", "gps_input")]
    return {name.split("|")[0]: value for name, value in {**route.wanted, **route.optional}.items()}


def _without_gps(companion: Companion, goal: Array, seed: int, folder: Path) -> dict[str, Any]:
    """Our parameters for imagery along the way, and for a start that is only about right."""
    ways = np.exp(1j * np.random.default_rng([seed, 32]).uniform(0.0, math.tau, 2)) * _MISPLACED
    route, path = np.linspace(0.0, goal, 20), folder / "imagery.tif"
    write_orthophoto(companion.world, path, (ways[0].real, ways[0].imag), route=route)
    start = geodesy.from_level(np.array([ways[1].real, ways[1].imag, 0.0]), ORIGIN)
    return {"map.imagery": str(path), "map.start": start.tolist(), "map.start_error": _MISPLACED}


def _start_ardupilot(
    stack: ExitStack, binary: Path, kind: str, seed: int, folder: Path, jammed: bool
) -> None:
    heading, wind = np.random.default_rng([seed, 31]).uniform(0.0, 360.0, 2).tolist()
    settings = ardupilot.PARAMETERS[kind] | _wanted(kind) | {"SIM_WIND_DIR": wind}
    settings |= ardupilot.JAMMED if jammed else {}
    (folder / "ardupilot.parm").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
    home = ",".join(map(str, (*ORIGIN.tolist(), heading)))
    options = ["--model", ardupilot.MODELS[kind], "--home", home, "--defaults", "ardupilot.parm"]
    stack.enter_context(_running("ardupilot", folder, binary, *options))
    arguments = _ros_arguments(folder / "mavros.yaml", _MAVROS)
    stack.enter_context(_running("mavros", folder, _mavros(), *arguments))


def _start_px4(stack: ExitStack, binary: Path, folder: Path) -> None:
    settings = px4.PARAMETERS | _wanted("px4")
    os.environ.update(px4.ENVIRONMENT | {f"PX4_PARAM_{k}": str(v) for k, v in settings.items()})
    stack.enter_context(_running("agent", folder, "MicroXRCEAgent", "udp4", "-p", "8888"))
    startup = binary.parents[1] / "etc"
    stack.enter_context(_running("px4", folder, binary, "-d", "-w", folder, startup))


def fly(binary: Path, kind: str, event: str, seed: int, folder: Path) -> list[float]:
    """The mission's figures. The seed gives the ground, the wind, the course and the receiver."""
    jammed, rng = event == "jammed", np.random.default_rng([seed, 30])
    distance, height = missions.FAR_WAY if jammed else missions.WAYS[kind]
    way = distance * np.exp(1j * rng.uniform(0.0, 2.0 * math.pi))
    goal, receiver = np.array([way.real, way.imag, height]), Receiver(rng)
    preset, route = ("px4", "global_position") if kind == "px4" else ("mavros", "gps_input")
    ours = files.read_values(files.preset_file(preset)) | {"camera.mount": MOUNT}
    ours |= {"output.autopilot": True, "output.route": route, "output.log_period": 2.0}

    keep_on_this_machine(domain=0)
    cv2.setNumThreads(1)
    with ExitStack() as stack:
        start = stack.enter_context
        start(ros_context())
        companion = Companion(seed, height, (str(ours["topics.imu"]), _IMU_TYPES[preset]))
        if jammed:
            receiver.fail(event)
            ours |= _without_gps(companion, goal, seed, folder)
        arguments = _ros_arguments(folder / "nodes.yaml", {"/**": ours})
        nodes = [start(_running(name, folder, *NODE, name, *arguments)) for name in STAGES]
        say = partial(print, file=start((folder / "pilot.log").open("w", buffering=1)))

        def kill() -> None:
            for node in nodes:
                node.kill()

        if kind == "px4":
            _start_px4(stack, binary, folder)
            return missions.multirotor(px4.Px4(receiver, companion, say), goal, event, kill)
        _start_ardupilot(stack, binary, kind, seed, folder, jammed)
        vehicle = ardupilot.ArduPilot(kind == "copter", receiver, companion.photograph, say)
        if kind == "plane":
            return missions.plane(vehicle, goal, event)
        return missions.multirotor(vehicle, goal, event, kill)


if __name__ == "__main__":
    binary, kind, event, seed, folder = sys.argv[1:]
    figures = json.dumps(fly(Path(binary), kind, event, int(seed), Path(folder)))
    Path(folder, "figures.json").write_text(figures)
