"""The suites that fly the autopilots' own simulators on our output."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.bench.sitl.plan import Plan
from vslam_observer_ros.bench.sitl.receiver import FAULTS
from vslam_observer_ros.errors import InputError

_NAMES = {"px4": "PX4", "copter": "Copter", "plane": "Plane"}
_NEEDS = "ROS 2 and iproute2; mavros and mavros_extras, or px4_msgs and MicroXRCEAgent"
_EVENTS = {
    "preflight": "`preflight` is run on the ground",
    "stops": "GPS stops",
    "jumps": "GPS jumps by 200 m",
    "dragged": "GPS is dragged",
    "returns": "GPS is away on the way out",
    "killed": "The companion dies",
    "hover": "A hover of ten minutes",
    "jammed": "No GPS at all, 2 km over imagery",
}
_FLOWN = {
    "px4": _EVENTS.keys() - {"preflight", "jammed"},
    "copter": _EVENTS.keys(),
    "plane": FAULTS,
}
_MARGIN = 3.0  # metres
_QUIET, _LOADED = (2, 0), (3, 3)  # flights at once, and busy loops for each


def _binaries(setup: Setup, *kinds: str) -> dict[str, str]:
    """Returns the simulators that were named, once it is sure that they can be flown."""
    binaries = {kind: path.resolve() for kind in kinds if (path := getattr(setup, kind))}
    if not binaries:
        raise InputError(f"name a simulator with {' or '.join(f'--{kind}' for kind in kinds)}")
    for kind, binary in binaries.items():
        if not shutil.which(binary):
            raise InputError(f"{binary} is not a program; name the autopilot's SITL binary")
        messages = "px4_msgs" if kind == "px4" else "mavros_msgs"
        if not (find_spec("rclpy") and find_spec(messages) and shutil.which("ip")):
            raise InputError(f"this suite needs {_NEEDS}")
    return {kind: str(binary) for kind, binary in binaries.items()}


def _beside_plain_gps(plans: list[Plan], at_once: int, setup: Setup) -> list[float | str]:
    """Flies each plan beside its twin on plain GPS, and returns the cells of their row."""
    both = [each for plan in plans for each in (plan, replace(plan, plain=True, busy_loops=0))]
    flown: list[dict[str, float]] = []
    with ThreadPoolExecutor(2 * at_once) as pool:
        for first in range(0, len(both), 2 * at_once):
            flown += pool.map(lambda plan: plan.fly(setup.out), both[first : first + 2 * at_once])
    # A flight that did not finish counts as infinitely far off, and its twin as not off at all.
    ours, plain = (
        np.array([[f.get(phase, worst) for phase in ("climb", "hover")] for f in flown[k::2]])
        for k, worst in enumerate((math.inf, 0.0))
    )
    excess = (ours - plain).max(axis=1)
    took_over, touched = (sum(f.get(n, 0) for f in flown[::2]) for n in ("took over", "touched"))
    counts = len(plans), took_over, touched, (excess > _MARGIN).sum()
    return [*(str(int(n)) for n in counts), excess.max(), ours.max(), plain.max()]


def takeoffs(setup: Setup) -> str:
    """Take-offs in the autopilots' simulators (simulated).

    These flights test whether our output is as safe as good GPS. A multirotor
    climbs to 20 m and hovers over the pad. It then hops 80 m, which lets our estimate take over,
    and hovers again. Each flight has a twin on plain GPS, with the same wind and receiver. The
    wind is 5 m/s. The receiver wanders by a metre, and is 0.1 to 0.2 s late. The camera is 2° off
    its stated mount, and has a rolling shutter and a rough calibration. PX4 flies every seed, and
    ArduPilot's Copter the first half of them.

    Half of the flights are on a loaded machine: from the take-off on, the nodes of three flights
    share one core with nine busy loops. Distances are across the ground, in metres from the
    commanded point. "Excess" is the most by which a flight was further off than its twin.
    """
    rows = []
    for kind, binary in _binaries(setup, "px4", "copter").items():
        seeds = setup.seeds if kind == "px4" else setup.seeds[: max(len(setup.seeds) // 2, 2)]
        for half, (at_once, loops) in enumerate((_QUIET, _LOADED)):
            if plans := [Plan(binary, kind, "takeoff", s, False, loops) for s in seeds[half::2]]:
                machine, cells = (
                    "loaded" if loops else "quiet",
                    _beside_plain_gps(plans, at_once, setup),
                )
                rows.append([_NAMES[kind], machine, *cells])
    counts = "Flights", "Our estimate took over", "Touched the ground", "Excess over 3 m"
    distances = "Worst excess (m)", "Worst distance (m)", "The same on plain GPS (m)"
    return table(["Autopilot", "Machine", *counts, *distances], rows)


def _outcome(figures: dict[str, float]) -> str:
    if "ready" in figures:
        return "ready" if figures["ready"] else "not ready"
    return "not finished" if not figures else "hit the ground" if figures["touched"] else "flown"


def sitl(setup: Setup) -> str:
    """Missions in the autopilots' simulators (simulated).

    These flights have the rig, wind and receiver of the take-offs. The nodes have
    only their preset, the camera's mount and `autopilot:=true`. A multirotor
    flies 300 m out at 30 m, where GPS fails. A drag pulls the fixes away at a speed that grows to
    2 m/s in 20 s. The aircraft hovers for 30 s, and returns to land. The pilot touches no switch.

    Distances are across the ground, in metres. The climb and the landing are measured from the
    pad, and the hover from the commanded point. Plane does not land, so its figure is for the
    centre of the circle that it ends on.
    """
    if unknown := set(setup.events) - _EVENTS.keys():
        raise InputError(f"there is no event {min(unknown)!r}; choose from {', '.join(_EVENTS)}")
    rows = []
    for kind, binary in _binaries(setup, *_NAMES).items():
        for event in (e for e in setup.events or _EVENTS if e in _FLOWN[kind]):
            for seed in setup.seeds if event in FAULTS else setup.seeds[:1]:
                f = Plan(binary, kind, event, seed).fly(setup.out)
                distances = (f.get(name, math.nan) for name in ("climb", "hover", "landing"))
                rows.append([_NAMES[kind], _EVENTS[event], _outcome(f), *distances])
    columns = "Climb (m)", "Hover (m)", "Landing (m)"
    return table(["Autopilot", "Event", "Outcome", *columns], rows)
