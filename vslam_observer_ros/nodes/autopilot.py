"""The observer node's link to an autopilot. It only listens and publishes; it commands nothing."""

import time
from typing import Any

import numpy as np

from vslam_observer_ros.autopilot.announcer import Announcer
from vslam_observer_ros.autopilot.feed import Feed, Sent
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.health import Health, State
from vslam_observer_ros.measurements import SECOND, Estimate
from vslam_observer_ros.messages import autopilots, clouds, decode, encode, px4
from vslam_observer_ros.nodes import streams
from vslam_observer_ros.nodes.base import CLOUD, POSE, Base
from vslam_observer_ros.nodes.building import is_installed, px4_receiver, versioned
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import LATCHED_LAST
from vslam_observer_ros.observer.observer import Observer
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.timing.clocks import Clocks

_GPS_INPUT_PERIOD, _ANCHOR_PERIOD = SECOND // 11, SECOND // 2
_STATUS_TEXT, _GEO_POINT = "mavros_msgs/msg/StatusText", "geographic_msgs/msg/GeoPointStamped"


def outputs(settings: Parameters) -> dict[str, tuple[str, str]]:
    """The topic and the type of each message of the route, by its kind. The main one is first."""
    topics, route = settings.topics, settings.output.route
    if route == "gps_input":
        return {route: (topics.gps_input, "mavros_msgs/msg/GPSINPUT")}
    if topics.types != "px4":
        return {route: (topics.autopilot, "nav_msgs/msg/Odometry")}
    odometry = {"vehicle_odometry": (versioned(topics.autopilot, px4.ODOMETRY), px4.ODOMETRY)}
    if route != "global_position":
        return odometry
    kind = next(filter(is_installed, px4.GLOBAL_POSITIONS), px4.AUX_POSITION)
    return {route: (versioned(topics.global_position, kind), kind)} | odometry


class AutopilotLink:
    """Sends each estimate by the chosen route, and egomotion's forecasts while frames pause."""

    def __init__(self, node: Base, observer: Observer) -> None:
        self._node, self._observer, settings = node, observer, node.settings
        self.feed, self._announcer = Feed(Clocks(settings).camera), Announcer()
        self._routes = outputs(settings)
        self._outputs = {name: Output(node, *where) for name, where in self._routes.items()}
        self._text = None
        if settings.topics.types != "px4" and is_installed(_STATUS_TEXT):
            self._text = Output(node, settings.topics.status_text, _STATUS_TEXT)
        self._last: Sent | None = None
        self._gps_input_stamp = self._anchor_stamp = 0
        self._anchors = (
            Output(node, "vslam/anchor", POSE, 1),
            Output(node, "vslam/kept_anchor", POSE, LATCHED_LAST),
        )
        self._listen()
        self._requests = streams.Requests(node, streams.AUTOPILOT)

    def _listen(self) -> None:
        node, topics = self._node, self._node.settings.topics
        pose, origin = (topics.autopilot_pose, POSE), (topics.autopilot_origin, _GEO_POINT)
        receiver = topics.gps_raw, "mavros_msgs/msg/GPSRAW"
        if is_px4 := topics.types == "px4":
            pose = versioned(topics.autopilot_pose, px4.ODOMETRY), px4.ODOMETRY
            origin, receiver = (origin[0], px4.LOCAL_POSITION), px4_receiver(topics.fix)
        node.listen("autopilot pose", *pose, 5, self._on_pose, queued=True)
        if is_px4 or "gps_input" in self._outputs:
            node.listen("receiver", *receiver, 2, self._on_receiver, queued=True)
        if "gps_input" not in self._outputs and is_installed(origin[1]):
            topic = versioned(*origin)
            node.listen("autopilot origin", topic, origin[1], 1, self._on_origin, queued=True)
        node.listen("forecast", "vslam/forecast", CLOUD, 2, self._on_forecast)

    def send(self, estimate: Estimate) -> None:
        """Takes each frame's estimate."""
        if sent := self.feed.step(estimate):
            self._last = sent
            self._publish(sent)
            self._publish_anchor(sent)
        elif estimate.health.state is State.LOST and self._gps_input_is_due(estimate.stamp):
            self._outputs["gps_input"].send(autopilots.no_fix(estimate.stamp))
        self.announce(estimate.health)

    def announce(self, health: Health) -> None:
        """Tells the pilot of a change, where the link can carry text."""
        if self._text and (news := self._announcer.step(health, time.monotonic())):
            now = self._node.get_clock().now().nanoseconds
            self._text.send({"header": encode.header(now, ""), **news._asdict()})

    def problems(self) -> list[str]:
        """Why nothing is being sent, if it is not. To be called about once a second."""
        self._requests.ask()
        cause, last, main = self.feed.silence, self._last, next(iter(self._outputs))
        if last and not cause:
            if "odometry" in main and last.local is None:
                cause = "its origin has not come, nor its pose while we had GPS or were at rest"
            elif "odometry" not in main and last.place is None:
                cause = "the receiver has not given the height above the sea"
        problems = [f"nothing is sent to the autopilot: {cause}."] if cause else []
        if cause and not (last and last.local is not None):
            hint = "Check topics.autopilot_pose."
            problems += self._node.diagnostics.missing("autopilot pose", hint)
        return problems

    def _publish(self, sent: Sent) -> None:
        local, place, outputs = sent.local, sent.place, self._outputs
        now = self._node.get_clock().now().nanoseconds
        if place is not None and self._gps_input_is_due(sent.stamp):
            outputs["gps_input"].send(autopilots.gps_input(sent, place))
        if "global_position" in outputs:
            if place is not None:
                kind = self._routes["global_position"][1]
                outputs["global_position"].send(autopilots.global_position(sent, place, now, kind))
            local = np.full(3, np.nan) if local is None else local  # the velocity is what counts
        if local is not None and "odometry" in outputs:
            outputs["odometry"].send(autopilots.odometry(sent, local))
        if local is not None and "vehicle_odometry" in outputs:
            outputs["vehicle_odometry"].send(autopilots.vehicle_odometry(sent, local, now))

    def _publish_anchor(self, sent: Sent) -> None:
        """Where the estimator's frame lies in the autopilot's. Nothing of ours listens to it."""
        motion, tie = sent.estimate.motion, self.feed.tie
        is_due = abs(sent.stamp - self._anchor_stamp) > _ANCHOR_PERIOD
        if is_due and motion and tie and sent.local is not None:
            self._anchor_stamp = sent.stamp
            T = se3.pose(sent.R_world_body, sent.local) @ se3.inverse(motion.T_world_body)
            above_sea = "" if tie.above_sea is None else repr(tie.above_sea)
            for anchor in self._anchors:
                anchor.send(
                    {"header": encode.header(motion.epoch, above_sea), "pose": encode.pose(T)}
                )

    def _gps_input_is_due(self, stamp: int) -> bool:
        due = (
            "gps_input" in self._outputs and abs(stamp - self._gps_input_stamp) >= _GPS_INPUT_PERIOD
        )
        self._gps_input_stamp = stamp if due else self._gps_input_stamp
        return due

    def _on_pose(self, message: Any) -> None:
        is_px4 = hasattr(message, "pose_frame")
        self.feed.hear(
            *(px4.pose(message) if is_px4 else (decode.stamp(message), decode.pose(message)))
        )

    def _on_origin(self, message: Any) -> None:
        if origin := autopilots.origin(message):
            self.feed.hear_origin(origin)

    def _on_receiver(self, message: Any) -> None:
        self.feed.hear_altitude(px4.sea_level_altitude(message))

    def _on_forecast(self, message: Any) -> None:
        if estimate := self._observer.forecast(clouds.decode_motion(message)):
            self.send(estimate)
