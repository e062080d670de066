"""What the pilot does, and how ArduPilot is set up for it. docs/first-flight.md has the same."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.bench.sitl.vehicle import Vehicle
from vslam_observer_ros.geometry.arrays import Array

_ARM, _TAKE_OFF, _SET_SOURCE = 400, 22, 42007
_WAIT = 30.0  # seconds away from home without GPS
_REACTION = 1.0  # seconds that the pilot takes to switch to the second source
_WIND = 5.0  # m/s

ROUTES = {
    "odometry": {
        "VISO_TYPE": 1, "VISO_DELAY_MS": 40, "EK3_SRC_OPTIONS": 0, "EK3_SRC2_POSXY": 6,
        "EK3_SRC2_VELXY": 6, "EK3_SRC2_VELZ": 6, "EK3_SRC2_POSZ": 1, "EK3_SRC2_YAW": 1,
    },
    "gps_input": {"GPS2_TYPE": 14, "GPS2_DELAY_MS": 40, "GPS_AUTO_SWITCH": 4, "GPS_PRIMARY": 0},
}  # fmt: skip
# ArduPilot takes an accelerometer with exactly nominal values for one that was never calibrated.
COMMON = {
    f"INS_ACC{unit}{name}_{axis}": value
    for unit in ("", "2")
    for name, value in (("OFFS", 0.001), ("SCAL", 1.001))
    for axis in "XYZ"
} | {
    "SERIAL0_BAUD": 921,
    "SERIAL1_BAUD": 921,
    "SIM_WIND_SPD": _WIND,
    "LOG_BACKEND_TYPE": 0,
}


def _lose_gps(vehicle: Vehicle, route: str) -> Array:
    """Returns the true positions from the failure until it is time to go home."""
    vehicle.set("SIM_GPS1_ENABLE", 0)
    first = vehicle.watch(_REACTION)
    if route == "odometry":
        vehicle.command(_SET_SOURCE, 2)
    return np.vstack([first, vehicle.watch(_WAIT - _REACTION)])


def _copter(vehicle: Vehicle, route: str, goal: Array) -> list[float]:
    """The worst distance from where GPS was lost, and that of the landing from home."""
    vehicle.mode("GUIDED")
    vehicle.command(_ARM, 1)
    vehicle.command(_TAKE_OFF, 0, 0, 0, 0, 0, 0, goal[2])
    vehicle.until(lambda: vehicle.truth.position[2] > goal[2] - 2.0, "the climb")
    vehicle.go_to(goal)
    vehicle.until(lambda: math.dist(vehicle.truth.position[:2], goal[:2]) < 3.0, "the way out")
    vehicle.watch(4.0)
    held = _lose_gps(vehicle, route)[:, :2]
    vehicle.mode("RTL")
    vehicle.until(lambda: not vehicle.armed, "the landing")
    return [float(np.hypot(*(held - held[0]).T).max()), math.hypot(*vehicle.truth.position[:2])]


def _plane(vehicle: Vehicle, route: str, goal: Array) -> list[float]:
    """The distance from home to the centre of the circle that it ends on, in a rising wind."""
    vehicle.mode("TAKEOFF")
    vehicle.command(_ARM, 1)
    vehicle.until(lambda: vehicle.truth.position[2] > 40.0, "the climb", 40.0)
    vehicle.mode("GUIDED")
    vehicle.go_to(goal)
    vehicle.until(lambda: math.dist(vehicle.truth.position[:2], goal[:2]) < 120.0, "the way out")
    vehicle.set("SIM_WIND_SPD", 1.6 * _WIND)
    _lose_gps(vehicle, route)
    vehicle.mode("RTL")
    vehicle.watch(60.0)
    circle = vehicle.watch(30.0)[:, :2]
    design = np.column_stack([2.0 * circle, np.ones(len(circle))])
    return [math.hypot(*np.linalg.lstsq(design, (circle**2).sum(axis=1), rcond=None)[0][:2])]


@dataclass
class Mission:
    """A kind of aircraft and its flight."""

    model: str
    distance: float
    height: float
    parameters: dict[str, float]
    fly: Callable[[Vehicle, str, Array], list[float]]


MISSIONS = {
    "copter": Mission(
        "quad", 300.0, 30.0,
        {"FRAME_CLASS": 1, "FRAME_TYPE": 0, "MOT_THST_HOVER": 0.39, "LAND_SPEED": 80}, _copter,
    ),
    "plane": Mission(
        "plane", 600.0, 80.0,
        {
            "SCHED_LOOP_RATE": 200, "ARSPD_USE": 1, "AIRSPEED_CRUISE": 20, "AIRSPEED_MAX": 30,
            "WP_LOITER_RAD": 90, "RTL_ALTITUDE": 80, "RLL_RATE_P": 0.3, "RLL_RATE_FF": 0.24,
            "PTCH_RATE_P": 0.15, "PTCH_RATE_FF": 0.6, "NAVL1_PERIOD": 15, "RC3_MIN": 1000,
            "SERVO3_MIN": 1000, "SERVO3_MAX": 2000,
        },
        _plane,
    ),
}  # fmt: skip
