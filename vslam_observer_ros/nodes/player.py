"""``player_node``: plays anything that ``run`` reads."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from std_srvs.srv import Trigger

from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.measurements import SECOND, Calibration, Measurement, Mount
from vslam_observer_ros.messages import encode
from vslam_observer_ros.messages.estimates import CAMERA_FRAME
from vslam_observer_ros.messages.topics import FRAMES
from vslam_observer_ros.nodes.base import EMPTY, PLAYER
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.roll_call import RollCall
from vslam_observer_ros.nodes.source import Source
from vslam_observer_ros.parameters.launch_arguments import stages
from vslam_observer_ros.parameters.values import outage
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.outage import outage_span, withhold_gps
from vslam_observer_ros.recordings.recording import Arrival, Choices
from vslam_observer_ros.timing.clocks import Clocks

_CLOCK_PERIOD = SECOND // 50
_SETTLE = 0.5  # seconds for what has been published to be handled
_MAX_PAUSE = 10 * SECOND  # a longer one is a leap of the recorder's clock
_SLOW_START = 3.5  # seconds of waiting for the nodes, after which the log says so
_MOUNT_WAIT = 1.5  # seconds of playing, by which a recording has given any mount that it has


class PlayerNode(Source):
    """Waits for the nodes, then publishes each measurement when it is due, with /clock."""

    def __init__(self) -> None:
        super().__init__(PLAYER)
        settings = self.settings.player
        if self.settings.topics.types == "px4":
            raise InputError("the player publishes standard types, so leave the px4 preset out")
        if not settings.recording:
            raise InputError("set player.recording to what should be played")
        seconds = outage(settings.gps_outage) if settings.gps_outage else (0.0, 0.0)
        self._roll_call: RollCall | None = RollCall(self, stages(settings.nodes))
        choices = Choices(telemetry=user_path(settings.telemetry) if settings.telemetry else None)
        self._recording = open_recording(user_path(settings.recording), self.settings, choices)
        self._clocks = Clocks(self.settings)
        if not (start := self._recording.start(self._clocks)) or self._recording.frames == 0:
            raise InputError(
                f"{settings.recording} has no images; it holds "
                f"{', '.join(self._recording.contents)}"
            )
        self._outage = outage_span(start, seconds)
        self._has_camera_frame = False
        for item in self._recording.opening:
            self.publish(item)
        self._time = Output(self, "/clock", "rosgraph_msgs/msg/Clock")
        self._ended = Output(self, "vslam/ended", EMPTY, 1)
        self._rewind()
        self._paused, self._said = settings.start_paused, set[str]()
        self._due = self._spun = self._opened = time.monotonic()  # on the steady clock
        for name, paused in (("pause", True), ("resume", False), ("toggle_paused", None)):
            self.create_service(Trigger, f"~/{name}", partial(self._on_pause, paused))

    def _rewind(self) -> None:
        self._arrivals: Iterator[Arrival] = self._recording.arrivals()
        self._next = next(self._arrivals)
        self._first, self._ticked, self._seeking = self._next[0], 0, True

    @property
    def _position(self) -> float:
        """The seconds from the recording's start to the next measurement."""
        return (self._next[0] - self._first) / SECOND

    def work(self, timeout: float = 0.2) -> bool:
        """Publishes the next measurement if it is due."""
        self._seeking &= self._position < self.settings.player.start_offset
        if self._seeking:
            return self._skip()
        if self._roll_call or self._paused:
            super().work(0.05)
            if self._roll_call and not self._roll_call.unready() and self._has_viewers():
                self._roll_call.close()
                self._roll_call, self._due = None, time.monotonic() + _SETTLE
                self._say_state()
            return True
        if time.monotonic() - self._spun > timeout:
            self._spun = time.monotonic()
            return super().work(0.0)
        if (wait := self._due - time.monotonic()) > 0:
            time.sleep(min(wait, timeout))
            return True
        return self._play()

    def _skip(self) -> bool:
        """Passes over one measurement before the start, but keeps what describes the rig."""
        item = self._next[1]
        if isinstance(item, Calibration) or (isinstance(item, Mount) and not item.moving):
            self.publish(item)
        self._say_once(f"reading on to {self.settings.player.start_offset:g} s")
        if (following := next(self._arrivals, None)) is None:
            raise InputError(
                f"player.start_offset is past the end; give less than {self._position:.1f} s"
            )
        self._next = following
        return True

    def _play(self) -> bool:
        settings, (arrived, measurement) = self.settings.player, self._next
        if measurement.stamp >= self._ticked + _CLOCK_PERIOD:
            self._ticked = measurement.stamp
            self._time.send({"clock": encode.time(measurement.stamp)})
        for item in withhold_gps([measurement], *self._outage, self._clocks):
            self.publish(item)
        if not self._has_camera_frame and self._position > settings.start_offset + _MOUNT_WAIT:
            self._has_camera_frame = True
            link = encode.transform(0, CAMERA_FRAME, FRAMES["camera"], np.eye(4))
            if static := self.outputs.get("/tf_static"):
                static.send({"transforms": [link]})
        if following := next(self._arrivals, None):
            self._next, pause = following, following[0] - arrived
            self._due += pause / SECOND / settings.rate if 0 <= pause < _MAX_PAUSE else _SETTLE
            self._due = max(self._due, time.monotonic() - 0.1)  # no burst follows a slow disk
            return True
        time.sleep(_SETTLE)
        if settings.loop:
            self._rewind()
            return True
        self.status()  # for the notes that came with the last frames
        self.get_logger().info(f"the recording has ended, at {self._position:.1f} s")
        self._ended.send({})
        time.sleep(_SETTLE)
        return False

    def publish(self, measurement: Measurement) -> None:
        """Also notes whether the recording puts the camera in TF by itself."""
        self._has_camera_frame |= isinstance(measurement, Mount) and measurement.sensor == "camera"
        super().publish(measurement)

    def _on_pause(self, paused: bool | None, _: Any, response: Any) -> Any:
        was_paused, self._paused = self._paused, not self._paused if paused is None else paused
        if was_paused != self._paused:
            self._due = max(self._due, time.monotonic())
            self._say_state()
        response.success, response.message = True, self._state()
        return response

    def _state(self) -> str:
        return f"{'paused at' if self._paused else 'playing from'} {self._position:.1f} s"

    def _say_state(self) -> None:
        verb = "resume" if self._paused else "pause"
        service = self.resolve_service_name(f"~/{verb}")
        self.get_logger().info(
            f"{self._state()}. To {verb}: ros2 service call {service} std_srvs/srv/Trigger"
        )

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self.get_logger().info(printable(line))

    def _has_viewers(self) -> bool:
        return self.outputs["image"].wanted or self.outputs["image/compressed"].wanted

    def status(self) -> Status:
        """Logs the recording's notes, and what the player waits for."""
        for note in self._recording.notes:
            self._say_once(f"note: {note}")
        is_late = time.monotonic() - self._opened > _SLOW_START
        if self._roll_call and is_late and (absent := self._roll_call.absent()):
            self._say_once(
                f"waiting for these nodes: {', '.join(absent)}. To play without one, "
                "leave it out of player.nodes"
            )
        elif self._roll_call and is_late and not self._has_viewers():
            self._say_once("waiting for a subscriber to the images")
        return (
            [],
            {"position (s)": round(self._position, 1), "paused": self._paused},
            self._recording.drops,
        )
