"""``player_node``: plays anything that ``run`` reads."""

import time

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages import encode
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.roll_call import RollCall
from vslam_observer_ros.nodes.source import Source
from vslam_observer_ros.parameters.launch_arguments import stages
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Arrival, Choices
from vslam_observer_ros.timing.clocks import Clocks

_CLOCK_PERIOD = SECOND // 50
_SETTLE = 0.5  # seconds for the far side of each match, and for /tf_static to be taken
_MAX_PAUSE = 10 * SECOND  # a longer one is a leap of the recorder's clock


class PlayerNode(Source):
    """Waits for the nodes, then publishes each measurement when it is due, with /clock."""

    def __init__(self) -> None:
        super().__init__("vslam_player")
        settings = self.settings.player
        if self.settings.topics.types == "px4":
            raise InputError("the player publishes standard types, so leave the px4 preset out")
        if not settings.recording:
            raise InputError("set player.recording to what should be played")
        choices = Choices(telemetry=user_path(settings.telemetry) if settings.telemetry else None)
        self._recording = open_recording(user_path(settings.recording), self.settings, choices)
        if not self._recording.start(Clocks(self.settings)) or self._recording.frames == 0:
            raise InputError(
                f"{settings.recording} has no images; it holds "
                f"{', '.join(self._recording.contents)}"
            )
        for item in self._recording.opening:
            self.publish(item)
        self._roll_call = RollCall(self, stages(settings.nodes))
        self._time = Output(self, "/clock", "rosgraph_msgs/msg/Clock")
        self._arrivals = self._recording.arrivals()
        self._next: Arrival = next(self._arrivals)
        self._due: float | None = None  # when the next measurement is, on the steady clock
        self._ticked, self._spun = 0, 0.0

    def work(self, timeout: float = 0.2) -> bool:
        """Publishes the next measurement if it is due."""
        if self._due is None:
            super().work(0.05)
            if not self._roll_call.unready() and self._has_viewers():
                self._roll_call.close()
                self._due = time.monotonic() + _SETTLE
            return True
        if time.monotonic() - self._spun > timeout:
            self._spun = time.monotonic()
            super().work(0.0)
        wait = self._due - time.monotonic()
        if wait > 0:
            time.sleep(min(wait, timeout))
            return True

        arrived, measurement = self._next
        if measurement.stamp >= self._ticked + _CLOCK_PERIOD:
            self._ticked = measurement.stamp
            self._time.send({"clock": encode.time(measurement.stamp)})
        self.publish(measurement)
        following = next(self._arrivals, None)
        if following is None:
            if not self.settings.player.loop:
                self.get_logger().info("the recording has ended")
                time.sleep(_SETTLE)
                return False
            self._arrivals, self._ticked = self._recording.arrivals(), 0
            following = next(self._arrivals)
        pause = following[0] - arrived
        self._due += (
            pause / SECOND / self.settings.player.rate if 0 <= pause < _MAX_PAUSE else _SETTLE
        )
        self._due = max(self._due, time.monotonic() - 0.1)  # no burst follows a slow disk
        self._next = following
        return True

    def _has_viewers(self) -> bool:
        return self.outputs["image"].wanted or self.outputs["image/compressed"].wanted

    def status(self) -> Status:
        """Whether it still waits."""
        waiting = []
        if self._due is None:
            awaited = " and ".join(self._roll_call.unready()) or "a subscriber to the images"
            waiting = [f"waiting for {awaited}"]
        return waiting + self._recording.notes, {}, self._recording.drops
