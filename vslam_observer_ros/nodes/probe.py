"""Feeds the three nodes from memory and times their answers, for tests and ``bench``."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import rclpy

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Frame
from vslam_observer_ros.messages import decode
from vslam_observer_ros.nodes.roll_call import RollCall
from vslam_observer_ros.nodes.source import Source
from vslam_observer_ros.parameters.launch_arguments import STAGES
from vslam_observer_ros.recordings.recording import Arrival


@contextmanager
def ros_context() -> Iterator[None]:
    """rclpy, started and stopped. Before Kilted, ``init`` is no context manager."""
    rclpy.init(args=[])
    try:
        yield
    finally:
        rclpy.try_shutdown()


class Probe(Source):
    """Notes when each image was ``sent``, and when its pose ``answered``."""

    def __init__(self) -> None:
        super().__init__("vslam_probe")
        self.sent: dict[int, float] = {}
        self.answered: dict[int, float] = {}
        self.listen("pose", "vslam/pose", "geometry_msgs/msg/PoseStamped", 100, self._on_pose)

    def _on_pose(self, message: Any) -> None:
        self.answered[decode.stamp(message)] = time.monotonic()

    def connect(self) -> None:
        """Waits until the three nodes are connected to each other and to this one."""
        deadline, roll_call = time.monotonic() + 60.0, RollCall(self, STAGES)
        while unready := roll_call.unready():
            if time.monotonic() > deadline:
                raise InputError(f"the {unready[0]} node did not start")
            self.work(0.05)
        roll_call.close()

    def wait(self, done: Callable[[], bool], timeout: float) -> None:
        """Works until something holds, or the time is up."""
        deadline = time.monotonic() + timeout
        while not done() and time.monotonic() < deadline:
            self.work(0.05)

    def play(self, arrivals: Sequence[Arrival], linger: float = 0.0) -> None:
        """Publishes in real time."""
        zero = time.monotonic() - arrivals[0][0] / SECOND
        for due, measurement in arrivals:
            self._until(zero + due / SECOND)
            if isinstance(measurement, Frame):
                self.sent[measurement.stamp] = time.monotonic()
            self.publish(measurement)
        self._until(time.monotonic() + linger)

    def _until(self, moment: float) -> None:
        while (left := moment - time.monotonic()) > 0:
            self.work(left)
