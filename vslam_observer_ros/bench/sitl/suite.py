"""Flies each flight in a network namespace of its own, and tabulates them."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.bench.sitl.receiver import FAULTS
from vslam_observer_ros.errors import InputError

_NAMES = {"copter": "Copter", "px4": "PX4", "plane": "Plane"}
_BOTH = "copter", "px4"
_ONCE = {"returns": _BOTH, "killed": _BOTH, "hover": _BOTH, "jammed": ("copter",)}
_NEEDS = "ROS 2 and iproute2; mavros and mavros_extras, or px4_msgs and MicroXRCEAgent"
# The simulator listens on every interface, so it is given none but loopback. The flight also has
# shared memory of its own, and none of its programs outlives it.
_ISOLATED = (
    *("unshare", "--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"),
    *("sh", "-c", 'ip link set lo up && mount -t tmpfs tmpfs /dev/shm && exec "$@"'),
)


def fly(binary: Path, vehicle: str, event: str, seed: int, out: Path) -> str:
    """The figures of one flight. The logs of all its programs stay in a folder under ``out``."""
    folder = (out / "sitl" / f"{vehicle}-{event}-{seed}").resolve()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    flight = (sys.executable, "-m", "vslam_observer_ros.bench.sitl.flight")
    command = [
        *_ISOLATED,
        "sh",
        *flight,
        *map(str, (binary.resolve(), vehicle, event, seed, folder)),
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if not (figures := folder / "figures.json").exists():  # DDS may crash as the flight exits
        cause = (done.stderr.strip().splitlines() or ["it was killed"])[-1]
        print(f"the flight in {folder} did not finish: {cause}", file=sys.stderr)
        return "failed"
    return " / ".join(f"{m:.1f}" for m in json.loads(figures.read_text()))


def sitl(setup: Setup) -> str:
    """GPS fails away from home, and the aircraft waits for 30 s and returns, in real time.

    Each cell has the worst hold and the landing's miss in metres; for Plane, the return circle's.
    """
    binaries = {kind: binary for kind in _NAMES if (binary := getattr(setup, kind))}
    if not binaries:
        return "None of --copter, --plane and --px4 was given, so nothing was flown.\n"
    for kind, binary in binaries.items():
        if not shutil.which(binary.resolve()):
            raise InputError(f"{binary} is not a program; name the autopilot's SITL binary")
        messages = "px4_msgs" if kind == "px4" else "mavros_msgs"
        if not (find_spec("rclpy") and find_spec(messages) and shutil.which("ip")):
            raise InputError(f"the sitl suite needs {_NEEDS}")
    rows = []
    for event in (*FAULTS, *_ONCE):
        row = [event]
        for kind, binary in binaries.items():
            seeds = setup.seeds if event in FAULTS and kind != "plane" else setup.seeds[:1]
            flown = seeds if kind in _ONCE.get(event, _NAMES) else []
            row.append(", ".join(fly(binary, kind, event, seed, setup.out) for seed in flown))
        rows.append(row)
    return table(["", *(_NAMES[kind] for kind in binaries)], rows)
