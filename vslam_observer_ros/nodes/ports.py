"""Subscriptions and publishers that cost rclpy's executor little.

The executor builds its wait set anew for every message, which costs more than most callbacks do.
So only the input that drives a node wakes it; the others queue, and are taken in batches.
"""

import time
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.messages.encode import Fields
from vslam_observer_ros.nodes.building import fill, message_class

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

_SILENT_AFTER = 2.5  # seconds


class Gate(ReentrantCallbackGroup):
    """Subscriptions in this group wake the executor only while ``is_open()``."""

    def __init__(self, is_open: Callable[[], bool]) -> None:
        super().__init__()
        self._is_open = is_open

    def can_execute(self, entity: Any) -> bool:
        """Asked by the executor before each wait."""
        return self._is_open()


class Input:
    """A subscription that knows when it last heard anything."""

    def __init__(
        self,
        node: Node,
        topic: str,
        kind: str,
        qos: QoSProfile,
        callback: Callable[[Any], None],
        gate: Gate | None,
    ) -> None:
        self.kind, self.queued = kind, gate is not None
        self.count = self.reported = 0
        self._heard, self._depth, self._callback = time.monotonic(), qos.depth, callback
        try:
            self.subscription = node.create_subscription(
                message_class(kind),
                topic,
                self._on_message,
                qos,
                callback_group=gate,
                event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            )
        except NameValidationException:
            raise InputError(f"{topic!r} is not a valid topic name") from None

    @property
    def silent(self) -> bool:
        """Whether nothing has come for a while."""
        return time.monotonic() - self._heard > _SILENT_AFTER

    def excuse(self, seconds: float) -> None:
        """Leaves some seconds out of the present silence."""
        self._heard = min(self._heard + seconds, time.monotonic())

    def collect(self) -> None:
        """Handles the messages that wait, in order."""
        subscription = self.subscription
        for _ in range(self._depth):
            with subscription.handle:  # as rclpy.wait_for_message takes one
                taken = subscription.handle.take_message(subscription.msg_type, False)
            if taken is None:
                return
            self._on_message(taken[0])

    def _on_message(self, message: Any) -> None:
        self.count += 1
        self._heard = time.monotonic()
        self._callback(message)


class Output:
    """A reliable publisher, which suits reliable and best-effort subscribers alike."""

    def __init__(self, node: Node, topic: str, kind: str, qos: QoSProfile | int = 10) -> None:
        self._class, self._listeners = message_class(kind), 0
        try:
            self._publisher = node.create_publisher(
                self._class,
                topic,
                qos,
                event_callbacks=PublisherEventCallbacks(use_default_callbacks=False),
            )
        except NameValidationException:
            raise InputError(f"{topic!r} is not a valid topic name") from None

    @property
    def wanted(self) -> bool:
        """Whether anybody listens."""
        return bool(self._publisher.get_subscription_count())

    def has_newcomer(self) -> bool:
        """Whether more listen than when this was last asked."""
        before, self._listeners = self._listeners, self._publisher.get_subscription_count()
        return bool(self._listeners > before)

    def send(self, fields: Fields) -> None:
        """Publishes a message."""
        self._publisher.publish(fill(self._class(), fields))

    def relay(self, message: Any) -> None:
        """Publishes a message that is already made."""
        self._publisher.publish(message)
