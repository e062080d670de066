"""What every node shares: its loop, and inputs that no bad message can stop."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from vslam_observer_ros.nodes.diagnostics import Diagnostics, Status
from vslam_observer_ros.nodes.ports import Gate, Input
from vslam_observer_ros.nodes.settings import declare

CLOUD, POSE = "sensor_msgs/msg/PointCloud2", "geometry_msgs/msg/PoseStamped"
SKIPPED, EMPTY = "sensor_msgs/msg/TimeReference", "std_msgs/msg/Empty"
PLAYER = "vslam_player"
NO_TRACKER = "There is no pose without them. Start the tracker node, or see what its log says."


class Base(Node):
    """A node with the package's parameters and diagnostics."""

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        self.settings = declare(self)
        self.inputs: dict[str, Input] = {}
        self.diagnostics = Diagnostics(self, self.inputs)
        self.collect_period = 0.1  # seconds, for queued inputs while nothing else comes
        self._collected = time.monotonic()
        self._woken: Input | None = None
        self._gate = Gate(self.waiting)
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def work(self, timeout: float = 0.2) -> bool:
        """Does what is due, waiting no longer than ``timeout``. False once the node is done."""
        self._spinner.spin_once(timeout)
        if self._woken:  # a busy computer has more of the same waiting, which need no new wait set
            self._woken.collect()
            self._woken = None
        if time.monotonic() - self._collected > self.collect_period:
            self.collect()
        # No timer: this needs no /clock, and falls in the pause that follows a frame.
        if self.diagnostics.due:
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
                self._woken = self.inputs.get(name)
                self.collect()
            try:
                callback(message)
            except Exception as error:  # in flight, no one message is worth the node
                self.diagnostics.count(name, error)

        if isinstance(qos, int):
            qos = QoSProfile(depth=qos, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.inputs[name] = Input(self, topic, kind, qos, guarded, self._gate if queued else None)

    def waiting(self) -> bool:
        """Whether a frame is held up until a queued input comes."""
        return False

    def status(self) -> Status:
        """The node's problems, its figures, and what its stage has dropped."""
        return [], {}, Counter()

    def finish(self) -> None:
        """Does what is left to do when the node is asked to stop."""

    def collect(self) -> None:
        """Handles what waits in the queues."""
        for entry in self.inputs.values():
            if entry.queued:
                entry.collect()
        self._collected = time.monotonic()

    def _report(self) -> None:
        self.diagnostics.follow_clock()
        try:
            status = self.status()
        except Exception as error:
            self.diagnostics.count("diagnostics", error)
            status = [], {}, Counter()
        self.diagnostics.report(status)
