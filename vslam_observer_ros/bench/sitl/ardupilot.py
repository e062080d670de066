"""ArduPilot's simulator. Its first receiver is the bench's, and its second is our output."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from vslam_observer_ros.autopilot.gps_clock import gps_time
from vslam_observer_ros.autopilot.origin import ARDUPILOT_RADIUS
from vslam_observer_ros.bench.sitl import receiver
from vslam_observer_ros.bench.sitl.companion import Companion
from vslam_observer_ros.bench.sitl.vehicle import (
    ARM,
    SET_MESSAGE_INTERVAL,
    TRUTH_RATE,
    WIND,
    Vehicle,
)
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import FIX_3D

# ArduPilot takes an accelerometer with exactly nominal values for one that was never calibrated.
_COMMON = {
    f"INS_ACC{unit}{name}_{axis}": value
    for unit in ("", "2")
    for name, value in (("OFFS", 0.001), ("SCAL", 1.001))
    for axis in "XYZ"
} | {
    "SERIAL0_BAUD": 921, "SERIAL1_BAUD": 921, "SIM_WIND_SPD": WIND, "LOG_BACKEND_TYPE": 0,
    "GPS1_TYPE": 14, "GPS1_DELAY_MS": round(1e3 * receiver.USUAL_DELAY), "GPS2_DELAY_MS": 40,
    "SIM_RATE_HZ": 800,
    "SIM_ACC1_RND": 1.0, "SIM_GYR1_RND": 3.0, "SIM_ACC2_RND": 1.0, "SIM_GYR2_RND": 3.0,
}  # fmt: skip
MODELS = {"copter": "quad", "plane": "plane"}
PARAMETERS = {
    "copter": _COMMON | {
        "FRAME_CLASS": 1, "FRAME_TYPE": 0, "MOT_THST_HOVER": 0.39, "LAND_SPEED": 80,
    },
    "plane": _COMMON | {
        "SCHED_LOOP_RATE": 200, "ARSPD_USE": 1, "AIRSPEED_CRUISE": 20, "AIRSPEED_MAX": 30,
        "WP_LOITER_RAD": 90, "RTL_ALTITUDE": 80, "RLL_RATE_P": 0.3, "RLL_RATE_FF": 0.24,
        "PTCH_RATE_P": 0.15, "PTCH_RATE_FF": 0.6, "NAVL1_PERIOD": 15, "RC3_MIN": 1000,
        "SERVO3_MIN": 1000, "SERVO3_MAX": 2000,
    },
}  # fmt: skip
# Every check before arming but that of GPS's lock, as it is written before 4.7 and from then on.
JAMMED = {"ARMING_CHECK": 0x1FFFF6, "ARMING_SKIPCHK": 8}
# The simulator waits for a client on its first serial port, which is MAVROS's if that runs.
_FIRST_PORT, _SECOND_PORT = "tcp:127.0.0.1:5760", "tcp:127.0.0.1:5762"
_SIM_STATE, _RAW_IMU, _EKF_STATUS_REPORT, _TAKE_OFF = 108, 27, 193, 22
_HAS_POSITION, _ABOVE_HOME, _SATELLITES = 16, 6, 12


class ArduPilot(Vehicle):
    """A Copter, or else a Plane."""

    radius = ARDUPILOT_RADIUS

    def __init__(
        self,
        copter: bool,
        gps: receiver.Receiver,
        companion: Companion | None,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(_SECOND_PORT if companion else _FIRST_PORT, gps, companion, say)
        self._copter, self._time, self._has_position = copter, 0.0, False
        for message in (_RAW_IMU, _SIM_STATE):  # the first has the stamp that the second lacks
            self.command(SET_MESSAGE_INTERVAL, message, 1e6 / TRUTH_RATE)
        self.command(SET_MESSAGE_INTERVAL, _EKF_STATUS_REPORT, 1e6)
        self.until(lambda: self._has_position, "the autopilot to find its position")

    def take_off(self, height: float) -> None:
        """A Plane does so by itself."""
        self._mode("GUIDED" if self._copter else "TAKEOFF")
        self.command(ARM, 1)
        if self._copter:
            self.command(_TAKE_OFF, 0, 0, 0, 0, 0, 0, height)

    def go_to(self, place: Array) -> None:
        """In GUIDED."""
        self._mode("GUIDED")
        self._reposition(_ABOVE_HOME, place, place[2])

    def come_home(self) -> None:
        """In RTL."""
        self._mode("RTL")

    def _mode(self, name: str) -> None:
        self.link.set_mode(name)
        self.until(lambda: self.link.flightmode == name, f"mode {name}", 10.0)

    def _send_fix(self, place: Array, velocity: Array) -> None:
        has_fix, (east, north, up) = self.receiver.has_fix, velocity
        week, milliseconds = gps_time(time.time_ns())
        self.link.mav.gps_input_send(
            0, 0, 0, milliseconds, week, FIX_3D if has_fix else 1,
            round(1e7 * place[0]), round(1e7 * place[1]), place[2], 1.0, 1.0, north, east, -up,
            receiver.SPEED_SIGMA, *receiver.SIGMA[1:], _SATELLITES * has_fix,
        )  # fmt: skip

    def _take(self, message: Any) -> None:
        kind, m = message.get_type(), message
        if kind == "RAW_IMU":
            self._time = 1e-6 * m.time_usec
        elif kind == "SIM_STATE" and self._time > self.truth.time:
            self._advance(
                self._time,
                np.array([1e-7 * m.lat_int, 1e-7 * m.lon_int, m.alt]),
                np.array([m.q1, m.q2, m.q3, m.q4]),
                np.array([m.vn, m.ve, m.vd]),
                np.array([m.xgyro, m.ygyro, m.zgyro]),
            )
        elif kind == "EKF_STATUS_REPORT":
            self._has_position = bool(m.flags & _HAS_POSITION)
        super()._take(message)
