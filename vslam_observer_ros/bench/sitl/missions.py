"""What the pilot does, which is never to touch a switch, and what goes wrong meanwhile."""

import math
from collections.abc import Callable

import numpy as np

from vslam_observer_ros.bench.sitl.vehicle import Vehicle
from vslam_observer_ros.geometry.arrays import Array

WAYS = {"copter": (300.0, 30.0), "px4": (300.0, 30.0), "plane": (600.0, 80.0)}  # metres out, and up
FAR_WAY = 2000.0, 60.0  # likewise, when it is `jammed` from take-off
_LEAST_SPEED, _SPARE_TIME = 5.0, 120.0  # m/s and seconds, that a leg is given
_SETTLING, _WAIT, _HOVER = 14.0, 30.0, 600.0  # seconds
_ARRIVED = 25.0  # metres
_CLIMBED = 0.6  # share of the height; the receiver's own error may keep it from the rest


def _wander(track: Array) -> float:
    return float(np.hypot(*(track - track[0])[:, :2].T).max())


def multirotor(vehicle: Vehicle, goal: Array, event: str, kill: Callable[[], None]) -> list[float]:
    """The worst distance from where it was to hold, and that of the landing from home.

    The ``event`` is one of the receiver's faults, or GPS that `returns` when it gets
    there, or the companion `killed`, or a long `hover`, or GPS `jammed` throughout.
    """
    leg = _SPARE_TIME + math.hypot(*goal) / _LEAST_SPEED
    vehicle.take_off(goal[2])
    vehicle.until(lambda: vehicle.truth.position[2] > _CLIMBED * goal[2], "the climb")
    vehicle.go_to(goal)
    if event == "returns":  # so that there is a drift to take out
        vehicle.watch(10.0)
        vehicle.receiver.fail("stops")
    vehicle.until(lambda: math.dist(vehicle.truth.position, goal) < _ARRIVED, "the way out", leg)
    vehicle.watch(_SETTLING)
    if event == "killed":
        kill()
    vehicle.receiver.fail(event)
    held = vehicle.watch(_HOVER if event == "hover" else _WAIT)
    vehicle.come_home()
    vehicle.until(lambda: not vehicle.armed, "the landing", leg)
    return [_wander(held), math.hypot(*vehicle.truth.position[:2])]


def plane(vehicle: Vehicle, goal: Array, event: str) -> list[float]:
    """The distance from home to the centre of the circle that it ends on."""
    vehicle.take_off(goal[2])
    vehicle.until(lambda: vehicle.truth.position[2] > 40.0, "the climb", 40.0)
    vehicle.go_to(goal)
    vehicle.until(lambda: math.dist(vehicle.truth.position[:2], goal[:2]) < 120.0, "the way out")
    vehicle.receiver.fail(event)
    vehicle.watch(_WAIT)
    vehicle.come_home()
    vehicle.watch(50.0)
    circle = vehicle.watch(30.0)[:, :2]
    design = np.column_stack([2.0 * circle, np.ones(len(circle))])
    return [math.hypot(*np.linalg.lstsq(design, (circle**2).sum(axis=1), rcond=None)[0][:2])]
