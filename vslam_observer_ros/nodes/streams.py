"""Asks an autopilot, through MAVROS, for the streams that a node lacks.

It goes by what arrives, so it needs no word of a reboot, and leaves a rate that will do alone.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from itertools import cycle

from vslam_observer_ros.nodes.base import Base
from vslam_observer_ros.nodes.building import is_installed

_FIRST_WAIT, _LONGEST_WAIT = 2.0, 16.0  # seconds between requests


@dataclass(frozen=True)
class Need:
    """The least rate of an input, and requests to try in turn: MAVLink's ids, with their rates."""

    least_rate: float
    attempts: tuple[Mapping[int, float], ...]


# ArduPilot's raw IMU, PX4's, and a rate that a Plane's default loop allows.
SENSORS = {
    "imu": Need(35.0, ({27: 100.0}, {27: 100.0}, {105: 100.0}, {27: 40.0})),
    "gps/fix": Need(3.0, ({24: 5.0},)),
    "baro": Need(3.0, ({29: 10.0},)),
}
AUTOPILOT = {
    "autopilot pose": Need(5.0, ({32: 10.0, 30: 20.0},)),
    "autopilot time": Need(0.2, ({2: 1.0},)),
    "autopilot origin": Need(0.2, ({49: 1.0},)),
}


class _Stream:
    def __init__(self, need: Need) -> None:
        self.need, self.count, self.since = need, 0, time.monotonic()
        self.restart()

    def restart(self) -> None:
        self.wait, self.attempts = _FIRST_WAIT, cycle(self.need.attempts)


class Requests:
    """Does nothing unless ``topics.stream_service`` is set and MAVROS is installed."""

    def __init__(self, node: Base, needs: Mapping[str, Need]) -> None:
        self._inputs, self._streams = node.inputs, {}
        if (name := node.settings.topics.stream_service) and is_installed("mavros_msgs/GPSRAW"):
            self._service = import_module("mavros_msgs.srv").MessageInterval
            self._client = node.create_client(self._service, name)
            self._streams = {k: _Stream(need) for k, need in needs.items() if k in node.inputs}

    def ask(self) -> None:
        """To be called about once a second."""
        for name, stream in self._streams.items():
            now, count = time.monotonic(), self._inputs[name].count
            if now - stream.since < stream.wait:
                continue
            rate = (count - stream.count) / (now - stream.since)
            stream.count, stream.since = count, now
            if rate >= stream.need.least_rate or not self._client.service_is_ready():
                stream.restart()
                continue
            stream.wait = min(1.25 * stream.wait, _LONGEST_WAIT)
            for number, wanted in next(stream.attempts).items():
                request = self._service.Request(message_id=number, message_rate=wanted)
                # The stream itself is the answer, and a reply may never come.
                self._client.remove_pending_request(self._client.call_async(request))
