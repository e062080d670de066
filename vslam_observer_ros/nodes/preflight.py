"""Listens to a running set-up on the ground. It publishes and changes nothing."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import rclpy
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from vslam_observer_ros.autopilot.preflight import Stream
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages import decode, px4
from vslam_observer_ros.messages.topics import TYPES
from vslam_observer_ros.nodes.autopilot import outputs
from vslam_observer_ros.nodes.building import message_class, px4_receiver, versioned
from vslam_observer_ros.parameters.definition import Parameters

_DISCOVERY, _ANSWER = 2.5, 3.0  # seconds
_QOS = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
_STREAMS = "Is the link up? The nodes ask MAVROS for it; a Plane needs SCHED_LOOP_RATE=200."
_LEAST_RATES = {"gps_input": 5.0}  # ArduPilot's least for a receiver
_LEAST_RATE = 9.0


class Listener(Node):
    """The last of its ``streams`` is what goes to the autopilot."""

    def __init__(self, settings: Parameters, namespace: str) -> None:
        super().__init__("vslam_preflight", namespace=namespace)
        self.streams: list[Stream] = []
        self.health = ""
        topics = settings.topics
        imu, fix = (topics.imu, TYPES["imu"]), (topics.fix, TYPES["gps/fix"])
        if topics.types == "px4":
            imu, fix = (versioned(topics.imu, px4.IMU), px4.IMU), px4_receiver(topics.fix)
        route, output = next(iter(outputs(settings).items()))
        for name, (topic, kind), rate, remedy in (
            ("IMU", imu, 35.0, _STREAMS),
            ("GPS", fix, 0.9, _STREAMS),
            ("pose", ("vslam/pose", "geometry_msgs/msg/PoseStamped"), 9.0, "See /diagnostics."),
            (
                "output",
                output,
                _LEAST_RATES.get(route, _LEAST_RATE),
                "Launch with autopilot:=true and this route, and see /diagnostics.",
            ),
        ):
            self.streams.append(
                stream := Stream(name, self.resolve_topic_name(topic), rate, remedy)
            )
            self.create_subscription(message_class(kind), topic, partial(self._hear, stream), _QOS)
        status = message_class("diagnostic_msgs/DiagnosticStatus")
        self.create_subscription(status, "vslam/health", self._on_health, _QOS)

    def _on_health(self, message: Any) -> None:
        self.health = message.message

    def _hear(self, stream: Stream, message: Any) -> None:
        if hasattr(message, "header"):
            stamp = decode.stamp(message)
        else:
            stamp = 1000 * (getattr(message, "timestamp_sample", 0) or message.timestamp)
        stream.ages.append((self.get_clock().now().nanoseconds - stamp) / SECOND)

    def listen(self, seconds: float) -> None:
        """Fills the streams."""
        for span in (_DISCOVERY, seconds):
            for stream in self.streams:
                stream.ages.clear()
            end = time.monotonic() + span
            while time.monotonic() < end:
                rclpy.spin_once(self, timeout_sec=0.05)

    def parameters_of(self, node: str) -> dict[str, float]:
        """Another node's numbers, as MAVROS keeps the autopilot's; empty if it does not answer."""
        listed = self._call(ListParameters, f"{node}/list_parameters", ListParameters.Request())
        names = list(listed.result.names) if listed else []
        got = self._call(
            GetParameters, f"{node}/get_parameters", GetParameters.Request(names=names)
        )
        return {
            name: float(value.integer_value or value.double_value)
            for name, value in zip(names, got.values if got else [], strict=False)
            if value.type in (ParameterType.PARAMETER_INTEGER, ParameterType.PARAMETER_DOUBLE)
        }

    def _call(self, service: Any, name: str, request: Any) -> Any:
        client = self.create_client(service, name)
        if not client.wait_for_service(1.0):
            return None
        future = client.call_async(request)
        rclpy.spin_until_future_complete(self, future, timeout_sec=_ANSWER)
        return future.result()


@contextmanager
def listening(settings: Parameters, namespace: str) -> Iterator[Listener]:
    """A listener, with ROS running for as long as it is needed."""
    rclpy.init(args=[])
    try:
        yield Listener(settings, namespace)
    finally:
        rclpy.try_shutdown()
