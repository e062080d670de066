"""The observer node's link to an autopilot. It only listens and publishes; it commands nothing."""

import time
from typing import Any

from vslam_observer_ros.autopilot.feed import Feed, Sent
from vslam_observer_ros.clocks import Clocks
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import FIX_3D, SECOND, Estimate
from vslam_observer_ros.messages import autopilots, clouds, decode, encode, px4
from vslam_observer_ros.nodes.base import CLOUD, POSE, Base
from vslam_observer_ros.nodes.building import versioned
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import LATCHED_LAST
from vslam_observer_ros.observer.observer import Observer

_ANCHOR_PERIOD = SECOND // 2
_ANCHOR_WAIT = 1.5  # seconds for egomotion to hand back a frame, before one is learnt without GPS
_GPS_INPUT_PERIOD = SECOND // 11
_SEA_LEVEL_GAIN = 0.02  # for each fix, so over ten seconds


class AutopilotLink:
    """Sends each estimate by the chosen route, and egomotion's forecasts while frames pause.

    The frame is left with the egomotion node as it is learnt, so that it outlives this process.
    """

    def __init__(self, node: Base, observer: Observer) -> None:
        self._node, self._observer, settings = node, observer, node.settings
        self._feed, topics = Feed(Clocks(settings).camera), settings.topics
        self._kept: tuple[int, Array] | None = None  # egomotion's epoch, and T_autopilot_world
        self._above_sea: float | None = None
        self._sea_level_altitude: float | None = None  # as the receiver last gave it
        self._began: float | None = None
        self._anchored = self._sent = 0
        pose_topic, pose_kind = topics.autopilot_pose, POSE
        topic, kind = topics.autopilot, "nav_msgs/msg/Odometry"
        if topics.types == "px4":
            pose_kind = kind = px4.ODOMETRY
            pose_topic, topic = versioned(pose_topic, kind), versioned(topic, kind)
        elif settings.output.route == "gps_input":
            topic, kind = topics.gps_input, "mavros_msgs/msg/GPSINPUT"
            raw = topics.gps_raw, "mavros_msgs/msg/GPSRAW"
            node.listen("receiver", *raw, 2, self._on_receiver, queued=True)
        self._output = Output(node, topic, kind)
        self._anchor = Output(node, "vslam/anchor", POSE, 1)
        node.listen("autopilot pose", pose_topic, pose_kind, 50, self._on_pose, queued=True)
        node.listen("anchor", "vslam/kept_anchor", POSE, LATCHED_LAST, self._on_anchor, queued=True)
        node.listen("forecast", "vslam/forecast", CLOUD, 2, self._on_forecast)

    def send(self, estimate: Estimate) -> None:
        """Takes each frame's estimate."""
        feed, observer = self._feed, self._observer
        if feed.T_autopilot_odom is None:
            self._began = self._began or time.monotonic()
            if self._kept and self._kept[0] == observer.epoch:
                feed.resume(self._kept[1] @ observer.T_world_odom)
            elif (
                estimate.health.gps is not Gps.USED
                and time.monotonic() - self._began < _ANCHOR_WAIT
            ):
                return
        if (sent := feed.step(estimate)) is None or feed.T_autopilot_odom is None:
            return
        self._publish(sent)
        if abs(sent.stamp - self._anchored) > _ANCHOR_PERIOD:
            self._anchored = sent.stamp
            T = feed.T_autopilot_odom @ se3.inverse(observer.T_world_odom)
            # The frame's name carries the one other thing that was learnt.
            name = "" if self._above_sea is None else repr(self._above_sea)
            self._anchor.send(
                {"header": encode.header(observer.epoch, name), "pose": encode.pose(T)}
            )

    def problems(self) -> list[str]:
        """Why nothing is being sent, if it is not."""
        diagnostics, silence = self._node.diagnostics, self._feed.silence
        problems = [f"nothing is sent to the autopilot: {silence}."] if silence else []
        if self._feed.T_autopilot_odom is None:
            problems += diagnostics.missing("autopilot pose", "Check topics.autopilot_pose.")
        if "receiver" in self._node.inputs and self._above_sea is None:
            problems.append(
                "no GPS_INPUT is sent until topics.gps_raw has given the height above sea level."
            )
        return problems

    def _publish(self, sent: Sent) -> None:
        settings, origin = self._node.settings, sent.estimate.origin
        if settings.topics.types == "px4":
            now = self._node.get_clock().now().nanoseconds
            self._output.send(autopilots.vehicle_odometry(sent, now))
        elif settings.output.route == "odometry":
            self._output.send(autopilots.odometry(sent, settings.frames))
        elif origin is not None and abs(sent.stamp - self._sent) >= _GPS_INPUT_PERIOD:
            self._sent = sent.stamp
            altitude, self._sea_level_altitude = self._sea_level_altitude, None
            if altitude is not None and sent.estimate.health.gps is Gps.USED:
                gap = altitude - float(geodesy.to_geodetic(sent.in_map, origin)[2])
                known = gap if self._above_sea is None else self._above_sea
                self._above_sea = known + _SEA_LEVEL_GAIN * (gap - known)
            if self._above_sea is not None:
                self._output.send(autopilots.gps_input(sent, origin, self._above_sea))

    def _on_pose(self, message: Any) -> None:
        is_px4 = hasattr(message, "pose_frame")
        self._feed.hear(
            *(px4.pose(message) if is_px4 else (decode.stamp(message), decode.pose(message)))
        )

    def _on_receiver(self, message: Any) -> None:
        self._sea_level_altitude = 1e-3 * message.alt if message.fix_type >= FIX_3D else None

    def _on_anchor(self, message: Any) -> None:
        self._kept = decode.stamp(message), decode.pose(message)
        if self._above_sea is None and message.header.frame_id:
            self._above_sea = float(message.header.frame_id)

    def _on_forecast(self, message: Any) -> None:
        if estimate := self._observer.forecast(clouds.decode_motion(message)):
            self.send(estimate)
