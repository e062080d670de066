"""The observer node's link to an autopilot. It only listens and publishes; it commands nothing."""

import time
from typing import Any

import numpy as np

from vslam_observer_ros.autopilot.announcer import Announcer
from vslam_observer_ros.autopilot.feed import Feed, Sent
from vslam_observer_ros.autopilot.gps_clock import GpsClock
from vslam_observer_ros.autopilot.handover import CHECKED_DISTANCE, Handover
from vslam_observer_ros.autopilot.solution import Solution
from vslam_observer_ros.health import Health, State
from vslam_observer_ros.measurements import SECOND, Estimate
from vslam_observer_ros.messages import autopilots, clouds, decode, encode, px4
from vslam_observer_ros.nodes import streams
from vslam_observer_ros.nodes.base import CLOUD, POSE, Base
from vslam_observer_ros.nodes.building import is_installed, px4_receiver, versioned
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.upkeep import GPS_RATE, MavrosRate, of_mavros, of_px4
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.observer_stage import Observer

_GPS_INPUT_PERIOD = SECOND // 11
_LONGEST_DELAY = 2 * SECOND  # a stamp that seems older is on another clock
_STATUS_TEXT, _GEO_POINT = "mavros_msgs/msg/StatusText", "geographic_msgs/msg/GeoPointStamped"
_TIME = "sensor_msgs/msg/TimeReference"


def outputs(settings: Parameters) -> dict[str, tuple[str, str]]:
    """The topic and the type of each message of the route, by its kind. The main one is first."""
    topics, route = settings.topics, settings.route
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
        self.feed, self._announcer = Feed.of(settings), Announcer()
        self.handover, self._clock = Handover(self.feed, settings.gps.time_offset), GpsClock()
        self._routes = outputs(settings)
        self._outputs = {name: Output(node, *where) for name, where in self._routes.items()}
        self._text = None
        if is_installed(_STATUS_TEXT):
            self._text = Output(node, settings.topics.status_text, _STATUS_TEXT)
        self._last: Sent | None = None
        self._gps_input_stamp = 0
        self._listen()
        self._requests = streams.Requests(node, streams.AUTOPILOT)
        self._gps_rate = MavrosRate(node, *GPS_RATE) if "gps_input" in self._outputs else None

    def _listen(self) -> None:
        node, topics, route = self._node, self._node.settings.topics, self._node.settings.route
        pose, origin = (topics.autopilot_pose, POSE), (topics.autopilot_origin, _GEO_POINT)
        receiver = topics.gps_raw, "mavros_msgs/msg/GPSRAW"
        state = of_mavros(topics, "state"), "mavros_msgs/msg/State"
        if is_px4 := topics.types == "px4":
            pose = versioned(topics.autopilot_pose, px4.ODOMETRY), px4.ODOMETRY
            origin, receiver = (origin[0], px4.LOCAL_POSITION), px4_receiver(topics.fix)
        node.listen("autopilot pose", *pose, 5, self._on_pose, queued=True)
        if route != "odometry":
            if is_px4:
                state = of_px4(topics, "out/vehicle_control_mode", px4.MODE), px4.MODE
            node.listen("receiver", *receiver, 1, self._on_receiver)
            node.listen("autopilot state", *state, 1, self._on_state, queued=True)
        elif is_px4:
            node.listen("receiver", *receiver, 1, self._on_altitude, queued=True)
        if route == "gps_input":
            clock = of_mavros(topics, "time_reference")
            node.listen("autopilot time", clock, _TIME, 1, self._on_time, queued=True)
        elif is_installed(origin[1]):
            topic = versioned(*origin)
            node.listen("autopilot origin", topic, origin[1], 1, self._on_origin, queued=True)
        node.listen("forecast", "vslam/forecast", CLOUD, 2, self._on_forecast)

    def send(self, estimate: Estimate) -> None:
        """Takes each frame's estimate."""
        if receiver := self._node.inputs.get("receiver"):
            receiver.collect()  # or a backlog of estimates would make it seem to have stopped
        output = self.handover.step(estimate)
        if isinstance(output, Sent):
            self._last = output
            self._publish(output)
        elif output:
            self._pass_on(output)
        elif estimate.health.state is State.LOST and not self.handover.passes_on:
            self._send_gps_input(estimate.stamp, None)
        self.announce(estimate.health)

    def announce(self, health: Health) -> None:
        """Tells the pilot of a change, where the link can carry text."""
        news = self._announcer.step(health, time.monotonic(), self.handover.passes_on)
        if self._text and news:
            self._text.send({"header": encode.header(self._now(), ""), **news._asdict()})

    def problems(self) -> list[str]:
        """Says why our estimate is not being sent, if it is not. Call it about once a second."""
        self._requests.ask()
        if self._gps_rate:
            self._gps_rate.check()
        if self.handover.passes_on:
            return [
                "the autopilot is on plain GPS, and nothing checks it yet. The estimate takes over "
                f"once it has agreed with GPS over {CHECKED_DISTANCE:.0f} m of flight."
            ]
        cause, last, main = self.feed.silence, self._last, next(iter(self._outputs))
        if last and not cause:
            if "odometry" in main and last.local is None:
                cause = (
                    "its origin is not known yet. That comes from the autopilot, or from its pose "
                    "while there is GPS or the aircraft is at rest"
                )
            elif "odometry" not in main and last.place is None:
                cause = (
                    "the height above the sea is not known. It comes from the receiver, or with "
                    "no GPS from the third number of map.start"
                )
        problems = [f"nothing is sent to the autopilot: {cause}."] if cause else []
        if cause and not (last and last.local is not None):
            hint = "Check the link to the autopilot, and topics.autopilot_pose."
            problems += self._node.diagnostics.missing("autopilot pose", hint)
        return problems

    def _now(self) -> int:
        return int(self._node.get_clock().now().nanoseconds)

    def _publish(self, sent: Sent) -> None:
        local, outputs = sent.local, self._outputs
        if solution := sent.solution():
            self._send_gps_input(sent.stamp, solution)
            self._send_global_position(autopilots.decisive(solution, sent.estimate.health.gps))
        if local is None and "global_position" in outputs:
            local = np.full(3, np.nan)  # the velocity is what counts
        if local is not None and "odometry" in outputs:
            outputs["odometry"].send(autopilots.odometry(sent, local))
        if local is not None and "vehicle_odometry" in outputs:
            outputs["vehicle_odometry"].send(autopilots.vehicle_odometry(sent, local, self._now()))

    def _pass_on(self, fix: Solution) -> None:
        """Sends the receiver's own solution.

        ArduPilot needs that only to arm. Once armed, it is told that we have no fix, and so turns
        to the receiver itself, which also gives it the climb rate that MAVLink leaves out.
        """
        self._send_gps_input(fix.stamp, None if self.handover.armed else fix)
        self._send_global_position(fix)
        if output := self._outputs.get("vehicle_odometry"):
            output.send(autopilots.vehicle_velocity(fix, self._resets, self._now()))

    @property
    def _resets(self) -> int:
        return self.feed.tie.resets if self.feed.tie else 0

    def _send_global_position(self, solution: Solution) -> None:
        if output := self._outputs.get("global_position"):
            kind = self._routes["global_position"][1]
            output.send(autopilots.global_position(solution, self._resets, self._now(), kind))

    def _send_gps_input(self, stamp: int, solution: Solution | None) -> None:
        """Sends a solution if one is due, or for None that we have no fix."""
        output = self._outputs.get("gps_input")
        if output and abs(stamp - self._gps_input_stamp) >= _GPS_INPUT_PERIOD:
            self._gps_input_stamp, age = stamp, min(max(self._now() - stamp, 0), _LONGEST_DELAY)
            when = self._clock.at(time.monotonic_ns() - age)
            output.send(
                autopilots.gps_input(solution, *when) if solution else autopilots.no_fix(stamp)
            )

    def _on_pose(self, message: Any) -> None:
        is_px4 = hasattr(message, "pose_frame")
        self.feed.hear(
            *(px4.pose(message) if is_px4 else (decode.stamp(message), decode.pose(message)))
        )

    def _on_origin(self, message: Any) -> None:
        if origin := autopilots.origin(message):
            self.feed.hear_origin(origin)

    def _on_state(self, message: Any) -> None:
        self.handover.armed = autopilots.is_armed(message)

    def _on_time(self, message: Any) -> None:
        utc = message.time_ref.sec * SECOND + message.time_ref.nanosec
        self._clock.hear(utc, time.monotonic_ns())

    def _on_receiver(self, message: Any) -> None:
        if fix := self.handover.hear(autopilots.solution(message, self._node.settings.gps)):
            self._pass_on(fix)

    def _on_altitude(self, message: Any) -> None:
        self.feed.hear_altitude(px4.sea_level_altitude(message))

    def _on_forecast(self, message: Any) -> None:
        if estimate := self._observer.forecast(clouds.decode_motion(message)):
            self.send(estimate)
