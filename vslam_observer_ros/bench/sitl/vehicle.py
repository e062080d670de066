"""The simulated aircraft as its pilot sees it, over MAVLink. Only the bench commands it."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.simulation.sensors import ORIGIN

_LINK = "tcp:127.0.0.1:5762"  # the simulator's second serial port; MAVROS has the first
_SIM_STATE, _RAW_IMU, _EKF_STATUS_REPORT, _SET_MESSAGE_INTERVAL = 108, 27, 193, 511
_ARMED, _HAS_POSITION = 128, 16  # flags of the heartbeat, and of that report
_TRUTH_RATE = 40.0  # Hz
# The simulator's Earth is a sphere, and it reports places in steps of 1e-7°, about a centimetre.
_METRES_A_DEGREE = 6_378_100.0 * np.pi / 180.0 * np.array([math.cos(math.radians(ORIGIN[0])), 1.0])
_SMOOTHING = 0.1  # the share of each such place that is taken; the velocity gives the rest


@dataclass
class Truth:
    """The aircraft's true state, east, north and up from where it started."""

    time: float  # of the simulator
    R: Array
    position: Array
    velocity: Array
    rate: Array


class Vehicle:
    """Each true state goes to ``on_truth`` while any method waits."""

    def __init__(self, on_truth: Callable[[Truth], None], say: Callable[[str], None]) -> None:
        os.environ["MAVLINK20"] = "1"  # read by pymavlink as it is imported
        mavutil = import_module("pymavlink.mavutil")
        self._link = mavutil.mavlink_connection(_LINK, retries=60, source_system=255)
        self._on_truth, self._say = on_truth, say
        self._time, self._results = 0.0, dict[int, int]()
        self.truth, self.armed = Truth(0.0, so3.I3, *np.zeros((3, 3))), False
        self._has_position = False
        if not self._link.wait_heartbeat(timeout=60):
            raise InputError("the simulator sent no heartbeat")
        for message in (_RAW_IMU, _SIM_STATE):  # the first has the stamp that the second lacks
            self.command(_SET_MESSAGE_INTERVAL, message, 1e6 / _TRUTH_RATE)
        self.command(_SET_MESSAGE_INTERVAL, _EKF_STATUS_REPORT, 1e6)
        self.until(lambda: self._has_position, "the autopilot to find its position")

    def until(self, done: Callable[[], bool], what: str, timeout: float = 150.0) -> None:
        """Flies on until something holds."""
        deadline = time.monotonic() + timeout
        while not done():
            if time.monotonic() > deadline:
                raise InputError(f"waited {timeout:.0f} s in vain for {what}")
            if message := self._link.recv_match(blocking=True, timeout=0.1):
                self._take(message)

    def watch(self, seconds: float) -> Array:
        """Flies on for a time, and returns the true positions meanwhile."""
        end, track = self.truth.time + seconds, {}

        def over() -> bool:
            track[self.truth.time] = self.truth.position
            return self.truth.time >= end

        self.until(over, "the simulator's clock", 10.0 + 3.0 * seconds)
        return np.array(list(track.values()))

    def command(self, number: int, *values: float) -> None:
        """Repeats a COMMAND_LONG until it is accepted."""
        link, asked = self._link, -math.inf
        self._results.pop(number, None)

        def accepted() -> bool:
            nonlocal asked
            if self._results.get(number) != 0 and time.monotonic() > asked + 2.0:
                asked, padded = time.monotonic(), [*values, *[0.0] * 7][:7]
                link.mav.command_long_send(link.target_system, 0, number, 0, *padded)
            return self._results.get(number) == 0

        self.until(accepted, f"command {number} to be accepted", 80.0)

    def set(self, name: str, value: float) -> None:
        """Sets a parameter."""
        self._link.param_set_send(name, value)

    def mode(self, name: str) -> None:
        """Changes the flight mode."""
        self._link.set_mode(name)
        self.until(lambda: self._link.flightmode == name, f"mode {name}", 10.0)

    def go_to(self, place: Array) -> None:
        """Sends a guided aircraft so many metres east, north and up from home."""
        longitude, latitude = np.round(1e7 * (ORIGIN[1::-1] + place[:2] / _METRES_A_DEGREE))
        above_home, reposition = 6, 192
        self._link.mav.command_int_send(
            self._link.target_system, 0, above_home, reposition, 0, 0,
            -1, 0, 0, math.nan, int(latitude), int(longitude), place[2],
        )  # fmt: skip

    def _take(self, message: Any) -> None:
        kind = message.get_type()
        if kind == "RAW_IMU":
            self._time = 1e-6 * message.time_usec
        elif kind == "SIM_STATE" and self._time > self.truth.time:
            self.truth = self._advanced(message)
            self._on_truth(self.truth)
        elif kind == "COMMAND_ACK":
            self._results[message.command] = message.result
        elif kind == "HEARTBEAT" and message.get_srcComponent() == 1:
            self.armed = bool(message.base_mode & _ARMED)
        elif kind == "EKF_STATUS_REPORT":
            self._has_position = bool(message.flags & _HAS_POSITION)
        elif kind == "STATUSTEXT":
            self._say(f"{self._time:.1f} {message.text}")

    def _advanced(self, state: Any) -> Truth:
        last, velocity = self.truth, np.array([state.ve, state.vn, -state.vd])
        degrees = 1e-7 * np.array([state.lon_int, state.lat_int]) - ORIGIN[1::-1]
        reported = np.append(degrees * _METRES_A_DEGREE, state.alt - ORIGIN[2])
        reckoned = last.position + 0.5 * (last.velocity + velocity) * (self._time - last.time)
        R = so3.R_ENU_NED @ so3.from_xyzw([state.q2, state.q3, state.q4, state.q1]) @ so3.R_FLU_FRD
        rate = so3.R_FLU_FRD @ (state.xgyro, state.ygyro, state.zgyro)
        return Truth(self._time, R, reckoned + _SMOOTHING * (reported - reckoned), velocity, rate)
