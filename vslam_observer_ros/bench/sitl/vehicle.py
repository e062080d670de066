"""A simulated aircraft as its pilot sees it, over MAVLink. Only the bench commands it."""

import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from vslam_observer_ros.bench.sitl.companion import Companion, Truth
from vslam_observer_ros.bench.sitl.receiver import Receiver
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.simulation.sensors import ORIGIN

ARM, SET_MESSAGE_INTERVAL, REPOSITION = 400, 511, 192  # MAVLink's commands
TRUTH_RATE = 30.0  # Hz
WIND = 5.0  # m/s
_ARMED, _PILOT = 128, (6, 8, 0, 0, 0)  # a flag of the heartbeat; and a ground station's own
_SMOOTHING = 0.1  # the share of each reported place that is taken; the velocity gives the rest


def connect(address: str) -> Any:
    """A MAVLink 2 connection, as a ground station."""
    os.environ["MAVLINK20"] = "1"  # read by pymavlink as it is imported
    mavutil = import_module("pymavlink.mavutil")
    return mavutil.mavlink_connection(address, retries=60, source_system=255, dialect="all")


class Vehicle(ABC):
    """While any method waits, each true state goes to the camera and to the receiver."""

    radius: float  # of the simulator's Earth

    def __init__(
        self,
        address: str,
        receiver: Receiver,
        companion: Companion | None,
        say: Callable[[str], None],
    ) -> None:
        self.link, self.receiver = connect(address), receiver
        self.truth, self.armed = Truth(0.0, so3.I3, *np.zeros((3, 3))), False
        self._companion, self._say = companion, say
        self._results, self._beat = dict[int, int](), 0.0
        if not self.link.wait_heartbeat(timeout=60):
            raise InputError("the simulator sent no heartbeat")

    @abstractmethod
    def take_off(self, height: float) -> None:
        """Arms, and starts to climb."""

    @abstractmethod
    def go_to(self, place: Array) -> None:
        """Sends it so many metres east, north and up from home."""

    @abstractmethod
    def come_home(self) -> None:
        """Starts the return."""

    @abstractmethod
    def _send_fix(self, place: Array, velocity: Array) -> None:
        """Gives the autopilot its receiver's report."""

    def until(self, done: Callable[[], bool], what: str, timeout: float = 150.0) -> Array:
        """Flies on until something holds, and returns the true positions meanwhile."""
        deadline, track = time.monotonic() + timeout, {self.truth.time: self.truth.position}
        while not done():
            if time.monotonic() > deadline:
                raise InputError(f"waited {timeout:.0f} s in vain for {what}")
            if time.monotonic() > self._beat + 1.0:
                self._beat = time.monotonic()
                self.link.mav.heartbeat_send(*_PILOT)
            if message := self.link.recv_match(blocking=True, timeout=0.1):
                self._take(message)
                track[self.truth.time] = self.truth.position
        return np.array(list(track.values()))

    def watch(self, seconds: float) -> Array:
        """Flies on for a time, and returns the true positions meanwhile."""
        end = self.truth.time + seconds
        return self.until(lambda: self.truth.time >= end, "the clock", 10.0 + 3.0 * seconds)

    def command(self, number: int, *values: float) -> None:
        """Repeats a COMMAND_LONG until it is accepted."""
        link, asked = self.link, -math.inf
        self._results.pop(number, None)

        def accepted() -> bool:
            nonlocal asked
            if self._results.get(number) != 0 and time.monotonic() > asked + 2.0:
                asked, padded = time.monotonic(), [*values, *[0.0] * 7][:7]
                link.mav.command_long_send(link.target_system, 0, number, 0, *padded)
            return self._results.get(number) == 0

        self.until(accepted, f"command {number} to be accepted", 100.0)

    def _reposition(self, frame: int, place: Array, height: float) -> None:
        latitude, longitude = np.round(1e7 * geodesy.from_level(place, ORIGIN)[:2]).astype(int)
        self.link.mav.command_int_send(
            self.link.target_system, 0, frame, REPOSITION, 0, 0,
            -1, 1, 0, math.nan, latitude, longitude, height,
        )  # fmt: skip

    def _take(self, message: Any) -> None:
        kind = message.get_type()
        if kind == "COMMAND_ACK":
            self._results[message.command] = message.result
        elif kind == "HEARTBEAT" and message.get_srcComponent() == 1:
            self.armed = bool(message.base_mode & _ARMED)
        elif kind == "STATUSTEXT":
            self._say(f"{self.truth.time:.1f} {message.text}")

    def _advance(self, now: float, place: Array, wxyz: Array, ned: Array, rate: Array) -> None:
        """Takes the simulator's state. It reports places in steps of about a centimetre."""
        last, velocity = self.truth, so3.R_ENU_NED @ ned
        scale = math.radians(self.radius) * np.array([math.cos(math.radians(ORIGIN[0])), 1.0])
        reported = np.append((place - ORIGIN)[1::-1] * scale, place[2] - ORIGIN[2])
        reckoned = last.position + 0.5 * (last.velocity + velocity) * min(now - last.time, 1.0)
        R = so3.R_ENU_NED @ so3.from_xyzw(np.roll(wxyz, -1)) @ so3.R_FLU_FRD
        position = reckoned + _SMOOTHING * (reported - reckoned) if last.time else reported
        self.truth = Truth(now, R, position, velocity, so3.R_FLU_FRD @ rate)
        if report := self.receiver.report(now, position, velocity):
            self._send_fix(geodesy.from_level(report[0], ORIGIN), report[1])
        if int(now) != int(last.time):
            self._say(f"{now:.1f} truly at {position.round(1)}")
        if self._companion:
            self._companion.photograph(self.truth)
