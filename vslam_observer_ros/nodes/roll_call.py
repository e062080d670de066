"""Tells a publisher of recorded data when the nodes are ready for its first message.

DDS lets each pair of processes discover each other separately, and one pair can be seconds behind
the rest. Until then, what one of the two publishes never reaches the other. So each node reports
how many connections it has, and the roll call compares that with what it sees itself.
"""

import time
from collections.abc import Iterable
from typing import Any

from rclpy.node import NodeNameNonExistentError

from vslam_observer_ros.nodes.base import Base
from vslam_observer_ros.nodes.diagnostics import CONNECTIONS, count_connections

_OUTPUTS = {"tracker": "vslam/bearings", "egomotion": "vslam/motion", "observer": "vslam/pose"}
_PATIENCE = 10.0  # seconds; on a divided network, two nodes may never see the same peers


class RollCall:
    """Finds each stage by the topic that it publishes, so a node may have any name."""

    def __init__(self, node: Base, stages: Iterable[str]) -> None:
        self._node, self._stages = node, list(stages)
        self._reported: dict[str, int] = {}
        self._all_started: float | None = None
        kind = "diagnostic_msgs/msg/DiagnosticArray"
        node.listen("diagnostics", "/diagnostics", kind, 20, self._on_diagnostics, queued=True)

    def _on_diagnostics(self, message: Any) -> None:
        for status in message.status:
            for value in status.values:
                if value.key == CONNECTIONS and status.hardware_id == "vslam":
                    self._reported[status.name] = int(value.value)

    def close(self) -> None:
        """Stops listening."""
        self._node.destroy_subscription(self._node.inputs.pop("diagnostics").subscription)

    def absent(self) -> list[str]:
        """Returns the stages that have not started."""
        return [stage for stage in self._stages if not self._publishers(stage)]

    def unready(self) -> list[str]:
        """Returns the stages that have not started, or else those that still lack a connection."""
        if absent := self.absent():
            return absent
        self._all_started = self._all_started or time.monotonic()
        if time.monotonic() - self._all_started > _PATIENCE:
            return []
        return [s for s in self._stages if not all(map(self._is_connected, self._publishers(s)))]

    def _publishers(self, stage: str) -> list[Any]:
        topic = self._node.resolve_topic_name(_OUTPUTS[stage])
        return list(self._node.get_publishers_info_by_topic(topic))

    def _is_connected(self, peer: Any) -> bool:
        reported = self._reported.get(f"{peer.node_namespace.rstrip('/')}/{peer.node_name}")
        try:
            return reported is not None and reported >= count_connections(
                self._node, peer.node_name, peer.node_namespace
            )
        except NodeNameNonExistentError:  # it has just ended
            return False
