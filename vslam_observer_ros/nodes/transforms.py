"""TF, through tf2_ros where it imports. Without it, only fixed mounts on /tf_static are found."""

from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages import decode
from vslam_observer_ros.messages.encode import Fields
from vslam_observer_ros.messages.estimates import CAMERA_FRAME
from vslam_observer_ros.messages.links import Links
from vslam_observer_ros.messages.topics import TYPES
from vslam_observer_ros.nodes.building import fill
from vslam_observer_ros.nodes.ports import Output

try:
    import tf2_ros
except ImportError:
    tf2_ros = None
try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_AUTHORITY = "a publisher of /tf"  # tf2 names it in its warnings
HAS_TF = TFMessage is not None
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATCHED_LAST = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# The topics that a Lookup can use here, each with its QoS.
TF_INPUTS: dict[str, QoSProfile | int] = {"/tf_static": LATCHED} if HAS_TF else {}
if tf2_ros:
    TF_INPUTS["/tf"] = 100


class Broadcaster:
    """Sends transforms on /tf."""

    def __init__(self, node: Node) -> None:
        self._send: Any = None
        if tf2_ros:
            self._send = tf2_ros.TransformBroadcaster(node).sendTransform
        elif TFMessage:
            output = Output(node, "/tf", TYPES["/tf"], 100)
            self._send = lambda transforms: output.send({"transforms": transforms})
        else:
            node.get_logger().warning(
                "tf2_msgs is not installed, so no TF is published. The topics are not affected. "
                "For TF and RViz, install ros-$ROS_DISTRO-tf2-ros"
            )

    def send(self, transforms: list[Fields]) -> None:
        """Broadcasts some transforms together."""
        if self._send:
            self._send([fill(TransformStamped(), fields) for fields in transforms])


class Lookup:
    """Finds a frame's pose in the body, from the messages that it is given."""

    def __init__(self, base: str) -> None:
        self._base, self._links = base, Links()
        self._buffer = tf2_ros.Buffer() if tf2_ros else None
        self._stamps: dict[str, int] = {}  # the last of each moving link

    def add(self, message: Any, static: bool) -> None:
        """Takes a TFMessage."""
        if self._buffer is None:
            self._links.update(message)
            return
        for link in message.transforms:
            if link.child_frame_id == CAMERA_FRAME:
                continue  # our own estimate must not come back as a stated mount
            if static:
                self._buffer.set_transform_static(link, _AUTHORITY)
                continue
            stamp = decode.stamp(link)
            if stamp < self._stamps.get(link.child_frame_id, 0) - SECOND:
                self._buffer.clear()  # in Python, tf2 does not notice that time went back
                self._stamps.clear()
            self._stamps[link.child_frame_id] = stamp
            self._buffer.set_transform(link, _AUTHORITY)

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
