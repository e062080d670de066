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

from vslam_observer_ros.autopilot.preflight import Stream, Timesync
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages import decode, px4
from vslam_observer_ros.messages.topics import TYPES
from vslam_observer_ros.nodes.autopilot import outputs
from vslam_observer_ros.nodes.base import POSE
from vslam_observer_ros.nodes.building import message_class, px4_receiver, versioned
from vslam_observer_ros.nodes.upkeep import GPS_RATE, of_mavros
from vslam_observer_ros.parameters.definition import Parameters

_DISCOVERY, _ANSWER = 5.0, 3.0  # the longest waits, in seconds
_QOS = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
_STREAMS = "Is the link up? The nodes ask MAVROS for it; a Plane needs SCHED_LOOP_RATE=200."
_NO_FIX = "Go outdoors, and wait until the receiver has a 3D fix."
_LAUNCH = "Launch with autopilot:=true and this route, and see /diagnostics."
_LEAST_RATES = {"gps_input": 5.0}  # Hz; ArduPilot's least for a receiver
_FIX_WAIT = 0.25  # seconds for which a fix may wait for its turn in the autopilot's stream
_LEAST_RATE = 9.0
_LONGEST_GAP = 0.3  # seconds, after which an autopilot takes our output to have stopped


class Listener(Node):
    """Hears the sensors, our pose, and what goes to the autopilot."""

    def __init__(self, settings: Parameters, namespace: str) -> None:
        super().__init__("vslam_preflight", namespace=namespace)
        self.health, self.timesync = "", Timesync()
        self.last_output: Any = None
        self.output_is_taken = False
        self._settings, topics = settings, settings.topics
        imu, fix = (topics.imu, TYPES["imu"]), (topics.fix, TYPES["gps/fix"])
        if topics.types == "px4":
            imu, fix = (versioned(topics.imu, px4.IMU), px4.IMU), px4_receiver(topics.fix)
        route, output = next(iter(outputs(settings).items()))
        needs_gps = settings.route != "odometry" and not settings.map.start
        least = _LEAST_RATES.get(route, _LEAST_RATE)
        self.imu = self._stream("IMU", *imu, 35.0, 0.1, _STREAMS)
        self.gps = self._stream("GPS fix", *fix, 0.9 * needs_gps, 1.5, _NO_FIX)
        self.gps.most_age += _FIX_WAIT
        self.pose = self._stream("pose", "vslam/pose", POSE, _LEAST_RATE, 0.5, "See /diagnostics.")
        self.output = self._stream("output", *output, least, _LONGEST_GAP, _LAUNCH)
        self.streams = self.imu, self.gps, self.pose, self.output
        status = message_class("diagnostic_msgs/DiagnosticStatus")
        self.create_subscription(status, "vslam/health", self._on_health, _QOS)
        if topics.stream_service:
            kind, topic = "mavros_msgs/TimesyncStatus", of_mavros(topics, "timesync_status")
            self.create_subscription(message_class(kind), topic, self._on_timesync, _QOS)

    def _stream(
        self, name: str, topic: str, kind: str, rate: float, gap: float, remedy: str
    ) -> Stream:
        stream = Stream(name, self.resolve_topic_name(topic), rate, gap, remedy)
        self.create_subscription(message_class(kind), topic, partial(self._hear, stream), _QOS)
        return stream

    def _on_health(self, message: Any) -> None:
        self.health = message.message

    def _on_timesync(self, message: Any) -> None:
        self.timesync.offsets.append(message.estimated_offset_ns)
        self.timesync.round_trips.append(message.round_trip_time_ms)

    def _hear(self, stream: Stream, message: Any) -> None:
        if stream is self.output:
            self.last_output = message
        if stream is self.gps and not _has_fix(message):
            return
        if hasattr(message, "header"):
            stamp = decode.stamp(message)
        else:  # PX4's own drivers may leave `timestamp_sample` unset
            stamp = 1000 * (
                message.timestamp_sample if stream is self.output else message.timestamp
            )
        stream.stamps.append(stamp)
        stream.ages.append((self.get_clock().now().nanoseconds - stamp) / SECOND)

    def listen(self, seconds: float) -> None:
        """Fills the streams, once each has been discovered."""
        end = time.monotonic() + _DISCOVERY
        while time.monotonic() < end and not all(stream.stamps for stream in self.streams):
            rclpy.spin_once(self, timeout_sec=0.05)
        for stream in self.streams:
            stream.stamps, stream.ages = [], []
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            rclpy.spin_once(self, timeout_sec=0.05)
        self.output_is_taken = self.count_subscribers(self.output.topic) > 1  # this node is one
        for subscription in list(self.subscriptions):
            self.destroy_subscription(subscription)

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

    def link_faults(self) -> list[str]:
        """Returns what is wrong with the link to the autopilot."""
        settings, faults = self._settings, []
        if not self.output_is_taken:
            faults.append(
                f"nothing subscribes to {self.output.topic}. MAVROS needs mavros_extras for that, "
                "and PX4 a firmware that has the topic, with px4_msgs of the same release."
            )
        if settings.topics.stream_service:
            faults += self.timesync.faults(self.imu.stamps)
        if settings.route == "gps_input":
            plugin, name, least = GPS_RATE
            plugin = of_mavros(settings.topics, plugin)
            if (rate := self.parameters_of(plugin).get(name, least)) < least:
                faults.append(
                    f"{name} of {plugin} is {rate:g}, so MAVROS drops some of our output. "
                    f"The observer node raises it to {least:g}; is that node running?"
                )
        return faults

    def autopilot_parameters(self) -> dict[str, float]:
        """Returns the parameters that MAVROS has fetched from the autopilot."""
        found = self.parameters_of(of_mavros(self._settings.topics, "param"))
        return {name: value for name, value in found.items() if name.isupper()}

    def _call(self, service: Any, name: str, request: Any) -> Any:
        client = self.create_client(service, name)
        if not client.wait_for_service(1.0):
            return None
        future = client.call_async(request)
        rclpy.spin_until_future_complete(self, future, timeout_sec=_ANSWER)
        return future.result()


def _has_fix(message: Any) -> bool:
    """MAVROS and PX4 both go on publishing while the receiver has none."""
    if hasattr(message, "position_covariance"):
        return bool(message.status.status >= 0)
    return px4.sea_level_altitude(message) is not None


@contextmanager
def listening(settings: Parameters, namespace: str) -> Iterator[Listener]:
    """A listener, with ROS running for as long as it is needed."""
    rclpy.init(args=[])
    try:
        yield Listener(settings, namespace)
    finally:
        rclpy.try_shutdown()
