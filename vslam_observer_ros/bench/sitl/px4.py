"""PX4's own simulator of a quadrotor, with the bench's receiver in place of its own."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from vslam_observer_ros.autopilot.origin import PX4_RADIUS
from vslam_observer_ros.bench.sitl import receiver
from vslam_observer_ros.bench.sitl.companion import Companion
from vslam_observer_ros.bench.sitl.vehicle import ARM, SET_MESSAGE_INTERVAL, TRUTH_RATE, Vehicle
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import FIX_3D
from vslam_observer_ros.simulation.sensors import ORIGIN

PARAMETERS = {
    "SENS_EN_GPSSIM": 0, "MAV_USEHILGPS": 1, "COM_RC_IN_MODE": 4, "SDLOG_BACKEND": 0,
    "UXRCE_DDS_SYNCT": 0,  # its clock runs slow, which is also why it cannot pass `preflight`
    "SENS_GPS0_DELAY": round(1e3 * receiver.USUAL_DELAY),
    "SIH_KDV": 0.35,  # the drag of a real airframe, which leans by 10° in the wind
    # On arming, this module sets its timer anew. On a busy machine that stops all the simulator's.
    "IMU_GYRO_CAL_EN": 0,
    "MPC_XY_CRUISE": 10, "RTL_RETURN_ALT": 30, "RTL_DESCEND_ALT": 10, "RTL_LAND_DELAY": 0,
}  # fmt: skip
ENVIRONMENT = {
    "PX4_SYS_AUTOSTART": "10040",
    "PX4_SIMULATOR": "sihsim",
    "PX4_UXRCE_DDS_NS": "",  # or each instance would have a namespace
    **{f"PX4_HOME_{n}": str(v) for n, v in zip(("LAT", "LON", "ALT"), ORIGIN, strict=True)},
}
_LINK = "udpin:127.0.0.1:14550"
_HIL_STATE_QUATERNION, _TAKE_OFF, _RETURN = 115, 22, 20
_ATTITUDE, _CLOCK_RATE = 30, 100.0
_UNWANTED = 31, 32, 33, 36, 65, 83, 85  # streams of 20 to 50 Hz that only cost time to parse
_ABOVE_SEA, _SATELLITES, _NO_COURSE = 5, 12, 65535
_SETTLING = 12.0  # seconds for which its estimator wants good fixes


class Px4(Vehicle):
    """Its true state has no stamp, so it is given that of the last attitude."""

    radius = PX4_RADIUS

    def __init__(
        self, gps: receiver.Receiver, companion: Companion | None, say: Callable[[str], None]
    ) -> None:
        super().__init__(_LINK, gps, companion, say)
        self._time = 0.0
        self.command(SET_MESSAGE_INTERVAL, _HIL_STATE_QUATERNION, 1e6 / TRUTH_RATE)
        self.command(SET_MESSAGE_INTERVAL, _ATTITUDE, 1e6 / _CLOCK_RATE)
        for message in _UNWANTED:
            self.command(SET_MESSAGE_INTERVAL, message, -1)
        self.watch(_SETTLING)

    def take_off(self, height: float) -> None:
        """From where it stands."""
        self.command(_TAKE_OFF, *[math.nan] * 6, ORIGIN[2] + height)
        self.command(ARM, 1)

    def go_to(self, place: Array) -> None:
        """And holds there."""
        self._reposition(_ABOVE_SEA, place, ORIGIN[2] + place[2])

    def come_home(self) -> None:
        """And lands."""
        self.command(_RETURN)

    def _send_fix(self, place: Array, velocity: Array) -> None:
        has_fix, (east, north, up) = self.receiver.has_fix, (100 * velocity).round().astype(int)
        mav, pilot = self.link.mav, self.link.mav.srcSystem
        mav.srcSystem = self.link.target_system  # PX4 takes these only from its own system
        mav.hil_gps_send(
            time.time_ns() // 1000, FIX_3D if has_fix else 1,
            *(place * (1e7, 1e7, 1e3)).round().astype(int), *(100 * receiver.SIGMA[1:]).astype(int),
            round(math.hypot(east, north)), north, east, -up, _NO_COURSE, _SATELLITES * has_fix,
        )  # fmt: skip
        mav.srcSystem = pilot

    def _take(self, message: Any) -> None:
        kind, m = message.get_type(), message
        if kind == "ATTITUDE":
            self._time = 1e-3 * m.time_boot_ms
        elif kind == "HIL_STATE_QUATERNION" and self._time > self.truth.time:
            self._advance(
                self._time,
                np.array([1e-7 * m.lat, 1e-7 * m.lon, 1e-3 * m.alt]),
                np.array(m.attitude_quaternion),
                0.01 * np.array([m.vx, m.vy, m.vz]),
                np.array([m.rollspeed, m.pitchspeed, m.yawspeed]),
            )
        super()._take(message)
