"""Keeps the link to an autopilot in working order. Nothing here changes the autopilot."""

import time
from typing import Any

from rcl_interfaces.msg import Parameter, ParameterType, ParameterValue
from rcl_interfaces.srv import GetParameters, SetParameters

from vslam_observer_ros.messages import px4
from vslam_observer_ros.nodes.base import Base
from vslam_observer_ros.nodes.building import is_installed, versioned
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.parameters.definition import TopicParameters

# Some releases of MAVROS ignore their plugins' parameter files, and their defaults will not do.
# Each entry is a plugin, its parameter, and the least rate in Hz.
GPS_RATE = "gps_input", "gps_rate", 50.0  # MAVROS drops a solution that comes any sooner
TIMESYNC_RATE = "time", "timesync_rate", 10.0  # without this, its stamps are times of arrival
_BEAT = 0.25  # seconds


def of_mavros(topics: TopicParameters, name: str) -> str:
    """Returns the full name of one of MAVROS's topics or plugins."""
    return f"{topics.stream_service.rpartition('/')[0] or 'mavros'}/{name}"


def of_px4(topics: TopicParameters, name: str, kind: str) -> str:
    """Returns the full name of one of PX4's topics, such as ``in/…`` or ``out/…``."""
    return versioned(f"{topics.imu.rsplit('/', 2)[0]}/{name}", kind)


class MavrosRate:
    """Raises one of MAVROS's rates if it is too low, and again after each restart of MAVROS."""

    def __init__(self, node: Base, plugin: str, name: str, least: float) -> None:
        plugin = of_mavros(node.settings.topics, plugin)
        self._get = node.create_client(GetParameters, f"{plugin}/get_parameters")
        self._set = node.create_client(SetParameters, f"{plugin}/set_parameters")
        self._name, self._least = name, least
        self._asked: Any = None

    def check(self) -> None:
        """Asks MAVROS for the rate, without waiting. Call it about once a second."""
        if self._get.service_is_ready():
            if self._asked is not None and not self._asked.done():
                self._get.remove_pending_request(self._asked)
            self._asked = self._get.call_async(GetParameters.Request(names=[self._name]))
            self._asked.add_done_callback(self._on_answer)

    def _on_answer(self, future: Any) -> None:
        if any(value.double_value < self._least for value in future.result().values):
            value = ParameterValue(type=ParameterType.PARAMETER_DOUBLE, double_value=self._least)
            request = SetParameters.Request(parameters=[Parameter(name=self._name, value=value)])
            self._set.remove_pending_request(self._set.call_async(request))


class Heartbeat:
    """Sends PX4 a status that it only logs.

    In each second in which PX4's DDS client receives nothing, it stops sending to ping the agent.
    That leaves gaps of up to a second in the IMU's samples.
    """

    def __init__(self, node: Base) -> None:
        self._node, self._sent, self._output = node, 0.0, None
        if node.settings.topics.types == "px4" and is_installed(px4.COMPUTER_STATUS):
            topic = of_px4(node.settings.topics, "in/onboard_computer_status", px4.COMPUTER_STATUS)
            self._output = Output(node, topic, px4.COMPUTER_STATUS, 1)

    def beat(self) -> None:
        """Sends a status if one is due. Call it at least three times a second."""
        if self._output and time.monotonic() - self._sent > _BEAT:
            self._sent = time.monotonic()
            self._output.send({"timestamp": self._node.get_clock().now().nanoseconds // 1000})
