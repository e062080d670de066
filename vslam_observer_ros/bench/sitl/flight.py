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
from vslam_observer_ros.bench.sitl.plan import Plan
from vslam_observer_ros.bench.sitl.receiver import Receiver
from vslam_observer_ros.bench.sitl.vehicle import WIND, Vehicle
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.nodes.probe import ros_context
from vslam_observer_ros.nodes.processes import NODE, keep_on_this_machine
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.launch_arguments import STAGES
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.sensors import ORIGIN

_MISPLACED = 5.0  # metres, by which the imagery and the operator's start are each off
_IMU_TYPES = {"px4": "px4_msgs/msg/SensorCombined", "mavros": "sensor_msgs/msg/Imu"}
_PLUGINS = "sys_* command imu global_position local_position gps_input gps_status param"
# Its plugins keep their compiled defaults, as they do in the releases that ignore their files.
_MAVROS = {
    "plugin_denylist": ["*"],
    "plugin_allowlist": _PLUGINS.split(),
    "fcu_url": "tcp://127.0.0.1:5760",
}
# A real autopilot has a processor of its own, so the companion's programs give way to it.
_ON_THE_COMPANION = "nice", "-n", "10"
_BUSY = "sh", "-c", "while :; do :; done"
_LOCKING = 60.0  # seconds after its start in which MAVROS locks on to the autopilot's clock


@contextmanager
def _running(name: str, folder: Path, *command: str | Path) -> Iterator["subprocess.Popen[bytes]"]:
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _ros_arguments(file: Path, values: dict[str, Any]) -> list[str]:
    file.write_text(json.dumps({"/**": {"ros__parameters": values}}))
    return ["--ros-args", "--params-file", str(file)]


def _mavros() -> Path:
    for prefix in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep):
        if (program := Path(prefix, "lib", "mavros", "mavros_node")).is_file():
            return program
    raise InputError("mavros_node was not found; install mavros and mavros_extras")


def _wanted(types: str, route: str) -> dict[str, float]:
    """Returns the parameters that the docs have a user set, by their newest names."""
    return {rule.names.split("|")[0]: rule.value for rule in ROUTES[types, route].settings}


def _without_gps(companion: Companion, goal: Array, seed: int, folder: Path) -> dict[str, Any]:
    """Our parameters for imagery along the way, and for a start that is only about right."""
    ways = np.exp(1j * np.random.default_rng([seed, 32]).uniform(0.0, math.tau, 2)) * _MISPLACED
    route, path = np.linspace(0.0, goal, 20), folder / "imagery.tif"
    write_orthophoto(companion.world, path, (ways[0].real, ways[0].imag), route=route)
    start = geodesy.from_level(np.array([ways[1].real, ways[1].imag, 0.0]), ORIGIN)
    return {"map.imagery": str(path), "map.start": start.tolist(), "map.start_error": _MISPLACED}


def _start_ardupilot(stack: ExitStack, plan: Plan, folder: Path) -> None:
    heading, wind = np.random.default_rng([plan.seed, 31]).uniform(0.0, 360.0, 2).tolist()
    settings = ardupilot.PARAMETERS[plan.kind] | {"SIM_WIND_DIR": wind}
    settings |= {} if plan.plain else _wanted("standard", "gps_input")
    settings |= ardupilot.JAMMED if plan.event == "jammed" else {}
    (folder / "ardupilot.parm").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
    home = ",".join(map(str, (*ORIGIN.tolist(), heading)))
    options = "--model", ardupilot.MODELS[plan.kind], "--home", home, "--defaults", "ardupilot.parm"
    stack.enter_context(_running("ardupilot", folder, plan.binary, *options))
    if not plan.plain:
        arguments = _ros_arguments(folder / "mavros.yaml", _MAVROS)
        stack.enter_context(_running("mavros", folder, _mavros(), *arguments))


def _start_px4(stack: ExitStack, plan: Plan, folder: Path) -> None:
    wind = WIND * np.exp(1j * np.random.default_rng([plan.seed, 31]).uniform(0.0, math.tau))
    settings = px4.PARAMETERS | {"SIH_WIND_N": wind.real, "SIH_WIND_E": wind.imag}
    if not plan.plain:
        settings |= _wanted("px4", "global_position") | {"EKF2_AGP0_ID": 1}
        stack.enter_context(_running("agent", folder, "MicroXRCEAgent", "udp4", "-p", "8888"))
    os.environ.update(px4.ENVIRONMENT | {f"PX4_PARAM_{k}": str(v) for k, v in settings.items()})
    startup = Path(plan.binary).parents[1] / "etc"
    instance = str(2 * (plan.seed % 100) + plan.plain)  # PX4 locks a file in /tmp by this number
    command = plan.binary, "-i", instance, "-d", "-w", folder, startup
    stack.enter_context(_running("px4", folder, *command))


def _start_companion(
    stack: ExitStack, plan: Plan, goal: Array, folder: Path
) -> tuple[Companion, list["subprocess.Popen[bytes]"]]:
    """Starts the camera and the nodes, with the preset and ``autopilot:=true`` alone."""
    start = stack.enter_context
    ours = files.read_values(files.preset_file(plan.preset))
    ours |= {"camera.mount": MOUNT, "output.autopilot": True, "output.log_period": 2.0}
    start(ros_context())
    companion = Companion(plan.seed, goal[2], (str(ours["topics.imu"]), _IMU_TYPES[plan.preset]))
    if plan.event == "jammed":
        ours |= _without_gps(companion, goal, plan.seed, folder)
    arguments = _ros_arguments(folder / "nodes.yaml", ours)
    command = *_ON_THE_COMPANION, *NODE
    return companion, [start(_running(name, folder, *command, name, *arguments)) for name in STAGES]


def _load(
    stack: ExitStack, plan: Plan, nodes: list["subprocess.Popen[bytes]"], folder: Path
) -> None:
    """Confines the nodes to one core, beside the plan's busy loops."""
    loops = [
        _running(f"load{k}", folder, *_ON_THE_COMPANION, *_BUSY) for k in range(plan.busy_loops)
    ]
    core = {max(os.sched_getaffinity(0))}
    for process in (*nodes, *map(stack.enter_context, loops)):
        for thread in Path(f"/proc/{process.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), core)


def _passes_preflight(vehicle: Vehicle, folder: Path) -> bool:
    """Runs ``preflight`` as a user would, on the ground."""
    vehicle.watch(max(_LOCKING - vehicle.truth.time, 0.0))
    command = sys.executable, "-m", "vslam_observer_ros", "preflight", "--params", "nodes.yaml"
    with _running("preflight", folder, *command) as process:
        vehicle.until(lambda: process.poll() is not None, "preflight")
        return not process.returncode


def fly(plan: Plan, folder: Path) -> missions.Figures:
    """Returns the figures of a flight."""
    rng = np.random.default_rng([plan.seed, 30])
    special = {"jammed": missions.FAR_WAY, "takeoff": missions.HOP}
    distance, height = special.get(plan.event, missions.WAYS[plan.kind])
    way = distance * np.exp(1j * rng.uniform(0.0, math.tau))
    goal, receiver = np.array([way.real, way.imag, height]), Receiver(rng)
    if plan.event == "jammed":
        receiver.fail(plan.event)

    keep_on_this_machine(domain=0)
    cv2.setNumThreads(1)
    with ExitStack() as stack:
        companion, nodes = (None, []) if plan.plain else _start_companion(stack, plan, goal, folder)
        say = partial(print, file=stack.enter_context((folder / "pilot.log").open("w", 1)))

        def kill() -> None:
            for node in nodes:
                node.kill()

        vehicle: Vehicle
        if plan.kind == "px4":
            _start_px4(stack, plan, folder)
            vehicle = px4.Px4(receiver, companion, say)
        else:
            _start_ardupilot(stack, plan, folder)
            vehicle = ardupilot.ArduPilot(plan.kind == "copter", receiver, companion, say)
        if plan.busy_loops:
            _load(stack, plan, nodes, folder)
        if plan.event == "preflight":
            return {"ready": float(_passes_preflight(vehicle, folder))}
        if plan.event == "takeoff":
            figures = missions.takeoff(vehicle, goal)
            return figures | {"took over": float(bool(companion and companion.has_taken_over()))}
        if plan.kind == "plane":
            return missions.plane(vehicle, goal, plan.event)
        return missions.multirotor(vehicle, goal, plan.event, kill)


if __name__ == "__main__":
    results = fly(Plan(**json.loads(sys.argv[1])), Path.cwd())
    Path("figures.json").write_text(json.dumps(results))
