"""What the pilot does, which is never to touch a switch, and what goes wrong meanwhile.

Each mission returns its figures by name. A distance is in metres across the ground, from the truth.
"""

import math
from collections.abc import Callable

import numpy as np

from vslam_observer_ros.bench.sitl.vehicle import Vehicle
from vslam_observer_ros.geometry.arrays import Array

Figures = dict[str, float]
WAYS = {"copter": (300.0, 30.0), "px4": (300.0, 30.0), "plane": (600.0, 80.0)}  # metres out, and up
FAR_WAY = 2000.0, 60.0  # likewise, when it is `jammed` from take-off
HOP = 80.0, 20.0  # likewise, for a `takeoff`: far enough for our estimate to take over
_LEAST_SPEED, _SPARE_TIME = 5.0, 120.0  # m/s and seconds, that a leg is given
_SETTLING, _WAIT, _HOVER = 14.0, 30.0, 600.0  # seconds
_CLIMB, _HOP_TIME, _SHORT_HOVER = 22.0, 16.0, 10.0  # seconds of a `takeoff`
_ARRIVED = 25.0  # metres
_CLIMBED = 0.6  # share of the height; the receiver's own error may keep it from the rest
_AIRBORNE, _GROUND = 2.0, 0.5  # metres of height


def _farthest(track: Array, point: Array) -> float:
    return float(np.hypot(*(track - point)[:, :2].T).max())


def _touched(track: Array) -> float:
    """Returns one if the aircraft never left the ground, or came back to it; or else zero."""
    heights = track[:, 2]
    airborne = np.maximum.accumulate(heights) > _AIRBORNE
    return float(not airborne.any() or (heights[airborne] < _GROUND).any())


def takeoff(vehicle: Vehicle, goal: Array) -> Figures:
    """Climbs and hovers over the pad, then hops to the goal and hovers there, with good GPS."""
    vehicle.take_off(goal[2])
    climb = vehicle.watch(_CLIMB)
    vehicle.go_to(goal)
    hop, hover = vehicle.watch(_HOP_TIME), vehicle.watch(_SHORT_HOVER)
    return {
        "climb": _farthest(climb, climb[0]),
        "hover": _farthest(hover, goal),
        "touched": _touched(np.vstack([climb, hop, hover])),
    }


def multirotor(vehicle: Vehicle, goal: Array, event: str, kill: Callable[[], None]) -> Figures:
    """Flies to the goal, hovers there, and returns to land.

    The ``event`` is one of the receiver's faults, or GPS that `returns` when it gets
    there, or the companion `killed`, or a long `hover`, or GPS `jammed` throughout.
    """
    leg = _SPARE_TIME + math.hypot(*goal) / _LEAST_SPEED
    vehicle.take_off(goal[2])
    climb = vehicle.until(lambda: vehicle.truth.position[2] > _CLIMBED * goal[2], "the climb")
    vehicle.go_to(goal)
    if event == "returns":  # so that there is a drift to take out
        vehicle.watch(10.0)
        vehicle.receiver.fail("stops")
    out = vehicle.until(lambda: math.dist(vehicle.truth.position, goal) < _ARRIVED, "the goal", leg)
    settling = vehicle.watch(_SETTLING)
    if event == "killed":
        kill()
    vehicle.receiver.fail(event)
    hover = vehicle.watch(_HOVER if event == "hover" else _WAIT)
    vehicle.come_home()
    vehicle.until(lambda: not vehicle.armed, "the landing", leg)
    return {
        "climb": _farthest(climb, climb[0]),
        "hover": _farthest(hover, goal),
        "landing": math.dist(vehicle.truth.position[:2], climb[0, :2]),
        "touched": _touched(np.vstack([climb, out, settling, hover])),
    }


def plane(vehicle: Vehicle, goal: Array, event: str) -> Figures:
    """Flies out and back. Its `landing` is the centre of the circle that it ends on."""
    vehicle.take_off(goal[2])
    climb = vehicle.until(lambda: vehicle.truth.position[2] > 40.0, "the climb", 40.0)
    vehicle.go_to(goal)
    out = vehicle.until(lambda: math.dist(vehicle.truth.position[:2], goal[:2]) < 120.0, "the goal")
    vehicle.receiver.fail(event)
    waiting = vehicle.watch(_WAIT)
    vehicle.come_home()
    back, circle = vehicle.watch(50.0), vehicle.watch(30.0)
    design = np.column_stack([2.0 * circle[:, :2], np.ones(len(circle))])
    centre = np.linalg.lstsq(design, (circle[:, :2] ** 2).sum(axis=1), rcond=None)[0][:2]
    touched = _touched(np.vstack([climb, out, waiting, back, circle]))
    return {"landing": math.hypot(*centre), "touched": touched}
