"""What a node says of itself, on /diagnostics and in its log."""

import re
import time
import traceback
from collections import Counter
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.nodes.ports import Input

Status = tuple[list[str], dict[str, Any], Counter[str]]  # problems, figures and drops
_PERIOD = 1.0  # seconds between reports
# Seconds for which a problem, or a reason for drops, must stay away before the log says so.
_PROBLEM_OVER, _DROPS_OVER = 1.5, 30.0
_MAX_REASONS = 50
CONNECTIONS = "connections"


def count_connections(viewer: Node, name: str, namespace: str) -> int:
    """Counts the publishers and subscribers at the far ends of a node's topics.

    The count holds only those that ``viewer`` has discovered.
    """
    inputs = viewer.get_subscriber_names_and_types_by_node(name, namespace)
    outputs = viewer.get_publisher_names_and_types_by_node(name, namespace)
    return int(
        sum(viewer.count_publishers(topic) for topic, _ in inputs)
        + sum(viewer.count_subscribers(topic) for topic, _ in outputs)
    )


class Diagnostics:
    """Adds the inputs' rates, the delay and the refused messages to a node's own status."""

    def __init__(self, node: Node, inputs: Mapping[str, Input]) -> None:
        self._node, self._inputs = node, inputs
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._refused: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()  # as last reported
        self.alerts: list[str] = []  # problems that the node logs by itself
        self._open: dict[str, float] = {}  # logged problems by headline, and when each is over
        self._clock = 0  # the node's, at the last report
        self._delay: float | None = None
        self._reported_at = time.monotonic()

    @property
    def due(self) -> bool:
        """Whether it is time to report."""
        return time.monotonic() - self._reported_at > _PERIOD

    def count(self, name: str, error: Exception) -> None:
        """Counts a message that was refused. Anything but an InputError is a bug, and is logged."""
        reason = f"{name}: {error if isinstance(error, InputError) else type(error).__name__}"
        if reason not in self._refused:
            if len(self._refused) >= _MAX_REASONS:
                reason = f"{name}: other faults"
            elif not isinstance(error, InputError):
                self._node.get_logger().error(
                    f"a bug lost one message on {name}. The node goes on; please report this:\n"
                    f"{traceback.format_exc()}"
                )
        self._refused[reason] += 1

    def finished_frame(self, stamp: int) -> None:
        """Notes the delay since a frame was taken."""
        self._delay = (self._node.get_clock().now().nanoseconds - stamp) / SECOND

    def follow_clock(self) -> None:
        """Blames no input for its silence while a replay is paused, or has yet to start."""
        before, self._clock = self._clock, self._node.get_clock().now().nanoseconds
        has_data = any(entry.count for name, entry in self._inputs.items() if name[0] != "/")
        if self._clock == before and (self._clock or not has_data):
            for entry in self._inputs.values():
                entry.excuse(time.monotonic() - self._reported_at)

    def missing(self, name: str, hint: str) -> list[str]:
        """If an input is silent, the likely cause."""
        entry = self._inputs[name]
        if not entry.silent:
            return []
        topic = entry.subscription.topic_name
        return [f"no {name} on {topic}: {self._cause(topic, entry.kind)}. {hint}"]

    def rivals(self, *topics: str) -> list[str]:
        """Other nodes that publish what this one does, as a bag of everything would."""
        node, problems = self._node, []
        for topic in map(node.resolve_topic_name, topics):
            others = {p.node_name for p in node.get_publishers_info_by_topic(topic)} - {
                node.get_name()
            }
            if others := {name for name in others if "UNKNOWN" not in name}:
                problems.append(
                    f"a second publisher of {topic}: {min(others)}. If it plays a bag, leave our "
                    "outputs out, as with --exclude-regex 'vslam/|^/tf$'."
                )
        return problems

    def _cause(self, topic: str, kind: str) -> str:
        node = self._node
        kinds = {publisher.topic_type for publisher in node.get_publishers_info_by_topic(topic)}
        if kind in kinds:
            return "it has a publisher, but nothing arrives"
        if kinds:
            return f"it is published as {min(kinds)}, not {kind}"
        alike = [name for name, types in node.get_topic_names_and_types() if kind in types]
        offered = [name for name in alike if "/vslam/" not in name and node.count_publishers(name)]
        if not offered or "/vslam/" in topic:
            return "nothing publishes it"
        return f"nothing publishes it (there is {', '.join(offered[:3])})"

    def report(self, status: Status) -> None:
        """Publishes a status, and logs each problem when it begins and when it is over."""
        problems, figures, drops = status
        now = time.monotonic()
        interval, self._reported_at = now - self._reported_at, now
        for name, entry in self._inputs.items():
            figures[f"{name} rate (Hz)"] = round((entry.count - entry.reported) / interval, 1)
            entry.reported = entry.count
        if self._delay is not None:
            figures["delay (ms)"] = round(1e3 * self._delay, 1)
        node = self._node
        figures[CONNECTIONS] = count_connections(node, node.get_name(), node.get_namespace())
        drops = drops + self._refused
        figures |= {f"dropped {reason}": count for reason, count in drops.most_common(_MAX_REASONS)}
        dropping = {
            f"dropping {reason}": f"dropping {reason}. Now and then that does no harm; it matters "
            "if the count in /diagnostics keeps rising"
            for reason, _ in (drops - self._dropped).most_common(3)
        }
        self._dropped = drops
        self._log({re.split(r"[:.] ", text)[0]: text for text in problems}, now + _PROBLEM_OVER)
        self._log(dropping, now + _DROPS_OVER)
        for headline in [name for name, over in self._open.items() if over < now]:
            del self._open[headline]
            self._node.get_logger().info(printable(f"cleared: {headline}"))

        problems += [*self.alerts, *dropping]
        summary = DiagnosticStatus(
            name=self._node.get_fully_qualified_name(),
            hardware_id="vslam",
            level=DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            message=" | ".join(problems) or "OK",
            values=[KeyValue(key=key, value=str(value)) for key, value in figures.items()],
        )
        message = DiagnosticArray(status=[summary])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _log(self, problems: Mapping[str, str], over: float) -> None:
        """Logs the new problems. Each is known by its headline, as its figures may change."""
        for headline, text in problems.items():
            if headline not in self._open:
                self._node.get_logger().warning(printable(text))
            self._open[headline] = over
