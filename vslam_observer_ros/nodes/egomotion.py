"""``egomotion_node``: IMU, GPS, odometry and bearings to U."""

import time
from collections import deque
from functools import partial
from typing import Any

from vslam_observer_ros.checks.in_flight import FlightChecks
from vslam_observer_ros.egomotion.egomotion import Egomotion, Input
from vslam_observer_ros.egomotion.filter.state import READOUT
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND, Guidance, Mount, Reference, Sensor, Skipped
from vslam_observer_ros.messages import clouds, decode, encode, px4, streams
from vslam_observer_ros.messages.checkpoints import STRING, decode_data
from vslam_observer_ros.messages.topics import TYPES
from vslam_observer_ros.nodes.base import CLOUD, EMPTY, NO_TRACKER, PLAYER, SKIPPED, Base
from vslam_observer_ros.nodes.building import px4_receiver, versioned
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.streams import SENSORS, Requests
from vslam_observer_ros.nodes.transforms import LATCHED_LAST, TF_INPUTS, Lookup
from vslam_observer_ros.nodes.upkeep import TIMESYNC_RATE, Heartbeat, MavrosRate

_REFERENCES = {
    Reference.GPS: "position and heading",
    Reference.GPS_POSITION: "position; the heading needs movement",
}
# By parameter: the input's name, the depth of its queue, and whose mount its frame gives.
# The IMU's queue outlasts a stall of seconds; that of the bearings skips frames instead.
_SENSORS: dict[str, tuple[str, int, Sensor | None]] = {
    "imu": ("imu", 1000, "imu"),
    "accel": ("accel", 1000, None),
    "odometry": ("odometry", 200, None),
    "fix": ("gps/fix", 20, "gps"),
    "velocity": ("gps/velocity", 20, None),
    "baro": ("baro", 50, None),
}
_MODES = {
    "inertial": "the camera and the IMU",
    "odometry": "the camera and the odometry",
    "flow": "the camera and the gyro, with no accelerometer",
    "visual": "the camera, with no IMU or odometry",
}
_SLOW_START = 5 * SECOND  # of frames without a motion, after which a user should know why
_LONGEST_WAIT = SECOND  # by which a tracked frame may trail the skipped ones after it
_PAUSE, _FORECAST_PERIOD = 0.09, 0.033  # seconds without a frame, and between forecasts after that


class EgomotionNode(Base):
    """Publishes U for users on ``vslam/velocity``, and all of a Motion on ``vslam/motion``."""

    def __init__(self) -> None:
        super().__init__("vslam_egomotion")
        self._egomotion = Egomotion(self.settings)
        self._checks = FlightChecks(self._egomotion, self.settings)
        self._lookup = Lookup(self.settings.frames.base)
        self._frames: dict[Sensor, str] = {}
        self._gimbal = self._is_replay = False
        self._unplaced: deque[int] = deque(maxlen=10)  # frames that wait for the gimbal's TF
        self._skipped: deque[Skipped] = deque(maxlen=20)  # that came before their tracked frame
        self._tracked = self._answered = self._fixes = 0
        self._mode = ""  # as last logged
        self._fixed_at = self._published = 0.0
        self._velocity = Output(
            self, "vslam/velocity", "geometry_msgs/msg/TwistWithCovarianceStamped"
        )
        self._motion = Output(self, "vslam/motion", CLOUD)

        for name, qos in TF_INPUTS.items():
            on_message = partial(self._on_tf, name == "/tf_static")
            self.listen(name, name, TYPES[name], qos, on_message, queued=True)
        self._listen_to_sensors()
        self.listen("bearings", "vslam/bearings", CLOUD, 10, self._on_bearings)
        self.listen("skipped", "vslam/skipped", SKIPPED, 20, self._on_skipped)
        self.listen("restart", "vslam/restart", EMPTY, 1, lambda _: self._egomotion.restart())

        self.listen(
            "guidance", "vslam/guidance", STRING, LATCHED_LAST, self._on_guidance, queued=True
        )
        # The observer's checkpoint is kept here, for when it starts again.
        checkpoint = Output(self, "vslam/kept_checkpoint", STRING, LATCHED_LAST)
        self.listen("checkpoint", "vslam/checkpoint", STRING, 1, checkpoint.relay, queued=True)
        self._forecast = None
        if self.settings.output.autopilot:
            self.collect_period = _FORECAST_PERIOD
            self._forecast = Output(self, "vslam/forecast", CLOUD, 2)
        self._requests, self._heartbeat = Requests(self, SENSORS), Heartbeat(self)
        has_mavros = bool(self.settings.topics.stream_service)
        self._timesync = MavrosRate(self, *TIMESYNC_RATE) if has_mavros else None

    def _listen_to_sensors(self) -> None:
        topics = self.settings.topics
        decoders = streams.decoders(split_imu=bool(topics.accel))
        for role, (name, depth, sensor) in _SENSORS.items():
            topic, kind = getattr(topics, role), TYPES["imu" if role == "accel" else name]
            on_message = partial(self._on_sensor, sensor, decoders[role])
            if topics.types == "px4" and role in ("imu", "fix"):
                imu = versioned(topic, px4.IMU), px4.IMU
                topic, kind = imu if role == "imu" else px4_receiver(topic)
                on_message = partial(self._on_sensor, None, decoders[role])
            if topic:
                self.listen(name, topic, kind, depth, on_message, queued=True)

    def work(self, timeout: float = 0.2) -> bool:
        """For an autopilot, also goes on from the IMU whenever the frames pause."""
        self._heartbeat.beat()
        if self._forecast is None:
            return super().work(timeout)
        super().work(_FORECAST_PERIOD)
        if time.monotonic() - self._published > _PAUSE and (motion := self._egomotion.forecast()):
            self._published = time.monotonic() - _PAUSE + _FORECAST_PERIOD
            self._forecast.send(clouds.encode_motion(motion, ""))
        return True

    def _on_guidance(self, message: Any) -> None:
        self._egomotion.guide(decode_data(message, Guidance))

    def waiting(self) -> bool:
        """Whether a frame has come before its samples or its mount."""
        return self._egomotion.waiting

    def _on_tf(self, static: bool, message: Any) -> None:
        self._lookup.add(message, static)
        if static:
            self._find_mounts()
        self._place_gimbal()

    def _on_sensor(self, sensor: Sensor | None, decoder: streams.Decoder, message: Any) -> None:
        if sensor and sensor not in self._frames:
            self._frames[sensor] = decode.frame_name(message.header.frame_id)
            self._find_mounts()
        for measurement in decoder(message):
            self._add(measurement)

    def _on_bearings(self, message: Any) -> None:
        bearings = clouds.decode_bearings(message)
        self.inputs["skipped"].collect()  # two topics keep no common order
        self._frames["camera"] = decode.frame_name(message.header.frame_id)
        if self._egomotion.rig.camera(bearings.stamp) is None:
            self._find_mounts()
        if self._gimbal:
            if self._unplaced and bearings.stamp < self._unplaced[-1]:  # a looped bag
                self._unplaced.clear()
            self._unplaced.append(bearings.stamp)
            self._place_gimbal()
        self._add(bearings)
        self._tracked = bearings.stamp
        self._answered = min(self._answered or bearings.stamp, bearings.stamp)
        self._add_skipped()

    def _on_skipped(self, message: Any) -> None:
        self._skipped.append(clouds.decode_skipped(message))
        self._add_skipped()

    def _add_skipped(self) -> None:
        """Each once its tracked frame has come. Egomotion drops those whose frame has passed."""
        while self._skipped and not 0 < self._skipped[0].after - self._tracked < _LONGEST_WAIT:
            self._add(self._skipped.popleft())

    def _find_mounts(self) -> None:
        for sensor, frame in self._frames.items():
            is_camera = sensor == "camera"
            # An image in the body's own frame says nothing of how the camera sits.
            if frame and frame != self.settings.frames.base and (found := self._lookup.find(frame)):
                if is_camera:
                    self._gimbal = found[1] and self._egomotion.rig.needs_tf
                if not (is_camera and found[1]):
                    self._add(Mount(0, sensor, found[0]))

    def _place_gimbal(self) -> None:
        """Looks up the mount at each frame's own stamp, as soon as TF has reached it."""
        for stamp in list(self._unplaced):
            if found := self._lookup.find(self._frames["camera"], stamp):
                while self._unplaced and self._unplaced[0] <= stamp:
                    self._unplaced.popleft()
                self._add(Mount(stamp, "camera", found[0], moving=True))

    def _add(self, measurement: Input) -> None:
        if not isinstance(measurement, Skipped):
            self._checks.add(measurement)
        for motion in self._egomotion.add(measurement):
            frame = self._frames["camera"]
            self._motion.send(clouds.encode_motion(motion, frame))
            if self._velocity.wanted:
                self._velocity.send(
                    {
                        "header": encode.header(motion.stamp, frame),
                        "twist": encode.twist(motion.U, motion.U_covariance),
                    }
                )
            if motion.fixes != self._fixes:
                self._fixes, self._fixed_at = motion.fixes, time.monotonic()
            self._published, self._answered = time.monotonic(), motion.stamp
            self.diagnostics.finished_frame(motion.stamp)
        self._egomotion.finish_frame()

    def status(self) -> Status:
        """Missing inputs, a rig at fault, and what holds the estimate."""
        self._find_mounts()
        self._requests.ask()
        if self._timesync:
            self._timesync.check()
        egomotion, clocks = self._egomotion, self.get_publishers_info_by_topic("/clock")
        self._is_replay |= any(publisher.node_name == PLAYER for publisher in clocks)
        if not egomotion.waiting_for and egomotion.mode != self._mode:
            self._mode = egomotion.mode
            self.get_logger().info(f"the motion is measured by {_MODES[self._mode]}")
        problems = self.diagnostics.missing("bearings", NO_TRACKER)
        if not problems and self._tracked:
            problems = self._missing_sensors() + self._why_waiting()
        if self._fixes and not egomotion.holds_scale:
            problems.append(
                "only the camera keeps the scale: GPS is not in use, and nothing else measures the "
                "speed. The error will grow faster until GPS is back."
            )
        problems += map(str, self._checks.findings())
        problems += self.diagnostics.rivals("vslam/motion")

        gps = _REFERENCES.get(
            egomotion.estimator.reference if egomotion.estimator else Reference.NONE, "not tied"
        )
        if gps != "not tied" and (age := time.monotonic() - self._fixed_at) > 2.5:
            gps = f"{'refused' if egomotion.gps is Gps.REFUSED else 'no fix'} for {age:.0f} s"
        bias, offset = egomotion.corrections()
        figures = {
            "mode": egomotion.mode,
            "gps": gps,
            "gyro bias (rad/s)": bias.round(4),
            "clock offset (ms)": round(1e3 * offset, 1),
        }
        if (f := egomotion.filter) is not None:
            figures["readout (ms)"] = round(1e3 * f.x[READOUT], 1)
        return problems, figures, egomotion.drops

    def _missing_sensors(self) -> list[str]:
        """Names the silent sensors, except in a replay, where there is no hardware to check."""
        inputs, topics, problems = self.inputs, self.settings.topics, []
        if self._is_replay:
            return []
        has_odometry = "odometry" in inputs and not inputs["odometry"].silent
        if "imu" in inputs and not has_odometry and self.settings.egomotion.mode != "visual":
            remedy = "If the rig has an IMU or odometry, check topics.imu or topics.odometry."
            if topics.stream_service or topics.types == "px4":
                remedy = "Check the link to the autopilot, and its stream rates."
            problems += self.diagnostics.missing(
                "imu", f"Without it the pose drifts more. {remedy}"
            )
        if "gps/fix" in inputs and (self._egomotion.mode != "odometry" or inputs["gps/fix"].count):
            hint = (
                "The pose goes on without GPS. If the rig has a receiver, check it and topics.fix."
            )
            problems += self.diagnostics.missing("gps/fix", hint)
        return problems

    def _why_waiting(self) -> list[str]:
        waiting = self._egomotion.waiting_for
        if waiting == "mount":
            base, frame = self.settings.frames.base, self._frames.get("camera")
            return [
                f"no mount: TF has no way from {base} to the image's frame {frame!r}. "
                "There is no pose without it. Publish it, or set camera.mount. `ros2 bag play` "
                "with an offset skips /tf_static, so play that topic from the start as well."
            ]
        if waiting == "imu or odometry" and not (
            self.inputs["imu"].silent and self.inputs["odometry"].silent
        ):
            return [
                "no IMU or odometry at the images' stamps: the clocks differ, so there is no pose. "
                "Synchronise them, or set camera.time_offset."
            ]
        if waiting == "start" and self._tracked - self._answered > _SLOW_START:
            return [
                "the estimate has not started: there is no pose until it does. It needs a few "
                "seconds of textured ground in view, or GPS."
            ]
        return []
