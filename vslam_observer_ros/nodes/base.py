"""What every node shares: parameters, guarded inputs, outputs and diagnostics."""

import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import NameValidationException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages.encode import Fields
from vslam_observer_ros.nodes.building import fill, message_class
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.files import is_ros_parameter
from vslam_observer_ros.parameters.values import RULES, allowed, flatten, updated

CLOUD = "sensor_msgs/msg/PointCloud2"
_SILENT_AFTER = 2.5  # seconds
_REPEAT_WARNING = 30.0
_MAX_REASONS = 50


@dataclass
class Input:
    """A subscription and when it last heard anything."""

    subscription: Any
    kind: str
    count: int = 0
    reported: int = 0
    heard: float = field(default_factory=time.monotonic)

    @property
    def silent(self) -> bool:
        """Whether nothing has come for a while."""
        return time.monotonic() - self.heard > _SILENT_AFTER


class Output:
    """A reliable publisher, which suits reliable and best-effort subscribers alike."""

    def __init__(self, node: Node, topic: str, kind: str, qos: QoSProfile | int = 10) -> None:
        self._class = message_class(kind)
        try:
            self._publisher = node.create_publisher(self._class, topic, qos)
        except NameValidationException:
            raise InputError(f"{topic!r} is not a valid topic name") from None

    @property
    def wanted(self) -> bool:
        """Whether anybody listens."""
        return bool(self._publisher.get_subscription_count())

    def send(self, fields: Fields) -> None:
        """Publishes a message."""
        self._publisher.publish(fill(self._class(), fields))


class Base(Node):
    """A node that takes all of the package's parameters, so that one file serves every node."""

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        self.settings = self._declare_parameters()
        self.drops: Counter[str] = Counter()
        self.inputs: dict[str, Input] = {}
        self.delay: float | None = None
        self._warned: dict[str, float] = {}
        self._dropped: Counter[str] = Counter()
        self._reported_at = time.monotonic()
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        # A steady clock, so that a missing /clock is reported like any other input.
        self.create_timer(1.0, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def work(self, timeout: float = 0.2) -> bool:
        """Does what is due, waiting no longer than ``timeout``.

        False when the node has finished.
        """
        self._spinner.spin_once(timeout)
        return True

    def listen(
        self, name: str, topic: str, kind: str, depth: int, callback: Callable[[Any], None]
    ) -> None:
        """Subscribes best effort.

        A message that the callback refuses is counted, and that is all.
        """

        def guarded(message: Any) -> None:
            entry.count += 1
            entry.heard = time.monotonic()
            try:
                callback(message)
            except Exception as error:  # in flight, no one message is worth the node
                self._count(name, error)

        qos = QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)
        try:
            self.inputs[name] = entry = Input(
                self.create_subscription(message_class(kind), topic, guarded, qos), kind
            )
        except NameValidationException:
            raise InputError(f"{topic!r} is not a valid topic name") from None

    def _count(self, name: str, error: Exception) -> None:
        reason = f"{name}: {error if isinstance(error, InputError) else type(error).__name__}"
        if reason not in self.drops:
            if len(self.drops) >= _MAX_REASONS:
                reason = f"{name}: other faults"
            elif not isinstance(error, InputError):
                self.get_logger().error(f"please report this:\n{traceback.format_exc()}")
        self.drops[reason] += 1

    def finished_frame(self, stamp: int) -> None:
        """Notes the delay since a frame was taken."""
        self.delay = (self.get_clock().now().nanoseconds - stamp) / SECOND

    def missing(self, name: str, hint: str) -> list[str]:
        """If an input is silent, the likely cause."""
        entry = self.inputs[name]
        if not entry.silent:
            return []
        topic = entry.subscription.topic_name
        kinds = {publisher.topic_type for publisher in self.get_publishers_info_by_topic(topic)}
        if entry.kind in kinds:
            cause = "it has a publisher, but nothing arrives"
        elif kinds:
            cause = f"it is published as {min(kinds)}, not {entry.kind}"
        else:
            others = (
                t
                for t, types in self.get_topic_names_and_types()
                if entry.kind in types and "/vslam/" not in t
            )
            offered = (
                [t for t in others if self.count_publishers(t)][:3] if entry.kind != CLOUD else []
            )
            cause = "nothing publishes it" + (
                f" (there is {', '.join(offered)})" if offered else ""
            )
        return [f"no {name} on {topic}: {cause}. {hint}"]

    def status(self) -> tuple[list[str], dict[str, Any], Counter[str]]:
        """The node's problems, its figures, and what its stage has dropped."""
        return [], {}, Counter()

    def _declare_parameters(self) -> Parameters:
        given = {
            name: p.value
            for name, p in self.get_parameters_by_prefix("").items()
            if not is_ros_parameter(name)
        }
        settings = updated(
            Parameters(), {name: [] if value is None else value for name, value in given.items()}
        )
        for name in given:
            self.undeclare_parameter(name)
        declarations = []
        for name, value in flatten(settings).items():
            rule = RULES[name]
            text = f"{rule.description} ({rule.unit})" if rule.unit else rule.description
            descriptor = ParameterDescriptor(
                description=text,
                additional_constraints=allowed(name),
                read_only=True,
                dynamic_typing=True,
            )
            declarations.append((name, (list(value) or None) if rule.length else value, descriptor))
        self.declare_parameters("", declarations, ignore_override=True)
        return settings

    def _report(self) -> None:
        now = time.monotonic()
        interval, self._reported_at = now - self._reported_at, now
        try:
            problems, figures, drops = self.status()
        except Exception as error:
            self._count("diagnostics", error)
            return
        for name, entry in self.inputs.items():
            figures[f"{name} rate (Hz)"] = round((entry.count - entry.reported) / interval, 1)
            entry.reported = entry.count
        if self.delay is not None:
            figures["delay (ms)"] = round(1e3 * self.delay, 1)
        drops = drops + self.drops
        figures |= {f"dropped {reason}": count for reason, count in drops.most_common(_MAX_REASONS)}
        problems += [f"dropping {reason}" for reason, _ in (drops - self._dropped).most_common(3)]
        self._dropped = drops

        self._warned = {
            start: when for start, when in self._warned.items() if now - when < _REPEAT_WARNING
        }
        for problem in problems:
            if self._warned.setdefault(problem[:20], now) == now:
                self.get_logger().warning(problem)
        status = DiagnosticStatus(
            name=self.get_fully_qualified_name(),
            hardware_id="vslam",
            level=DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            message=" | ".join(problems) or "OK",
            values=[KeyValue(key=key, value=str(value)) for key, value in figures.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)
