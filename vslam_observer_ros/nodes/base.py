"""What every node shares: parameters, guarded inputs and diagnostics."""

import time
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.nodes.ports import Gate, Input
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.files import is_ros_parameter
from vslam_observer_ros.parameters.values import RULES, allowed, flatten, updated

CLOUD = "sensor_msgs/msg/PointCloud2"
_COLLECT_PERIOD = 0.1  # seconds, for queued inputs while nothing else comes
_REPORT_PERIOD, _REPEAT_WARNING = 1.0, 30.0
_MAX_REASONS = 50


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
        self._reported_at = self._collected = time.monotonic()
        self._gate = Gate(self.waiting)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def work(self, timeout: float = 0.2) -> bool:
        """Does what is due, waiting no longer than ``timeout``. False once the node is done."""
        self._spinner.spin_once(timeout)
        if time.monotonic() - self._collected > _COLLECT_PERIOD:
            self._collect()
        # No timer: this needs no /clock, and falls in the pause that follows a frame.
        if time.monotonic() - self._reported_at > _REPORT_PERIOD:
            self._report()
        return True

    def listen(
        self,
        name: str,
        topic: str,
        kind: str,
        qos: QoSProfile | int,
        callback: Callable[[Any], None],
        queued: bool = False,
    ) -> None:
        """Subscribes; best effort if ``qos`` is only a depth. A refused message is counted.

        A ``queued`` input is handled just before any other, and at once while :meth:`waiting`.
        """

        def guarded(message: Any) -> None:
            if not queued:
                self._collect()
            try:
                callback(message)
            except Exception as error:  # in flight, no one message is worth the node
                self._count(name, error)

        if isinstance(qos, int):
            qos = QoSProfile(depth=qos, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.inputs[name] = Input(self, topic, kind, qos, guarded, self._gate if queued else None)

    def waiting(self) -> bool:
        """Whether a frame is held up until a queued input comes."""
        return False

    def _collect(self) -> None:
        for entry in self.inputs.values():
            if entry.queued:
                entry.collect()
        self._collected = time.monotonic()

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
