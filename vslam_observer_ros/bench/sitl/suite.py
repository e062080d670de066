"""Flies each flight in a network namespace of its own, and tabulates them."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.errors import InputError

_FIGURES = {"copter": 2, "plane": 1}
_ROUTES = ("odometry", "gps_input")
# The simulator listens on every interface, so it is given none but loopback. The flight also has
# shared memory of its own, and none of its programs outlives it.
_ISOLATED = (
    *("unshare", "--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"),
    *("sh", "-c", 'ip link set lo up && mount -t tmpfs tmpfs /dev/shm && exec "$@"'),
)


def fly(binary: Path, vehicle: str, route: str, seed: int, out: Path) -> list[str]:
    """The figures of one flight. The logs of all its programs stay in a folder under ``out``."""
    folder = (out / "sitl" / f"{vehicle}-{route}-{seed}").resolve()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    flight = (sys.executable, "-m", "vslam_observer_ros.bench.sitl.flight")
    command = [
        *_ISOLATED,
        "sh",
        *flight,
        *map(str, (binary.resolve(), vehicle, route, seed, folder)),
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or ["it was killed"])[-1]
        print(f"the flight in {folder} did not finish: {cause}", file=sys.stderr)
        return ["failed"] * _FIGURES[vehicle]
    return [f"{metres:.1f}" for metres in json.loads((folder / "figures.json").read_text())]


def sitl(setup: Setup) -> str:
    """ArduPilot loses GPS away from home, waits for 30 s and returns, in real time."""
    if not (setup.copter or setup.plane):
        return "Neither --copter nor --plane was given, so nothing was flown.\n"
    for binary in filter(None, (setup.copter, setup.plane)):
        if not shutil.which(binary.resolve()):
            raise InputError(f"{binary} is not a program; name ArduPilot's SITL binary")
    if not (find_spec("rclpy") and find_spec("mavros_msgs") and shutil.which("ip")):
        raise InputError("the sitl suite needs ROS 2 with mavros and mavros_extras, and iproute2")
    text = ""
    if setup.copter:
        rows = []
        for route in _ROUTES:
            flights = [fly(setup.copter, "copter", route, seed, setup.out) for seed in setup.seeds]
            columns = zip(*flights, strict=True)
            rows.append([f"`{route}`", *(", ".join(column) for column in columns)])
        text += table(["Copter", "Worst hold, each flight (m)", "Landing from home (m)"], rows)
    if setup.plane:
        seed = setup.seeds[0]
        circles = ([f"`{r}`", *fly(setup.plane, "plane", r, seed, setup.out)] for r in _ROUTES)
        text += "\n" + table(["Plane", "Centre of the return circle from home (m)"], circles)
    return text
