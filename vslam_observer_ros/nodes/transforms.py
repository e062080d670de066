"""TF, through tf2_ros where it imports. Without it, only fixed mounts on /tf_static are found."""

from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.messages import decode
from vslam_observer_ros.messages.encode import Fields
from vslam_observer_ros.messages.links import Links
from vslam_observer_ros.nodes.building import fill

try:
    import tf2_ros
except ImportError:
    tf2_ros = None
try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

HAS_TF = TFMessage is not None
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Broadcaster:
    """Sends transforms on /tf."""

    def __init__(self, node: Node) -> None:
        self._send: Any = None
        if tf2_ros:
            self._send = tf2_ros.TransformBroadcaster(node).sendTransform
        elif TFMessage:
            publisher = node.create_publisher(TFMessage, "/tf", 100)
            self._send = lambda transforms: publisher.publish(TFMessage(transforms=transforms))
        else:
            node.get_logger().warning("tf2_msgs is not installed, so there will be no TF")

    def send(self, transforms: list[Fields]) -> None:
        """Broadcasts some transforms together."""
        if self._send:
            self._send([fill(TransformStamped(), fields) for fields in transforms])


class Lookup:
    """Finds a frame's pose in the body."""

    def __init__(self, node: Node, base: str) -> None:
        self._base, self._links = base, Links()
        self._buffer = tf2_ros.Buffer() if tf2_ros else None
        if self._buffer is not None:
            self._listener = tf2_ros.TransformListener(self._buffer, node)
        elif TFMessage:
            node.create_subscription(TFMessage, "/tf_static", self._links.update, LATCHED)

    def find(self, frame: str, stamp: int = 0) -> tuple[Array, bool] | None:
        """T_base_frame at a stamp, or the latest for zero; and whether it moves."""
        if self._buffer is None:
            way = self._links.between(self._base, frame)
            return None if way is None else (way[0], False)
        try:
            found = self._buffer.lookup_transform(self._base, frame, Time(nanoseconds=stamp))
        except tf2_ros.TransformException:
            return None
        return decode.transform(found), decode.stamp(found) != 0

    def forget(self) -> None:
        """Drops what moves. In Python, tf2 does not do so by itself when time goes back."""
        if self._buffer is not None:
            self._buffer.clear()
