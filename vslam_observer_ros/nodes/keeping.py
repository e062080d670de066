"""What the observer node tells the egomotion node, and leaves with it in case it dies."""

import time
from dataclasses import dataclass
from typing import Any

from vslam_observer_ros.autopilot.feed import Feed, Tie
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND, Guidance, Motion
from vslam_observer_ros.messages.checkpoints import STRING, decode_data, encode_data
from vslam_observer_ros.nodes.base import Base
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import LATCHED_LAST
from vslam_observer_ros.pipeline.observer_stage import Checkpoint, Observer

_PERIOD = SECOND // 2
_JOINED_LATE = 2 * SECOND  # after egomotion started, so there may have been an observer before
_WAIT = 1.5  # seconds for egomotion to hand back a checkpoint


@dataclass
class Kept:
    """One message, so that both come back or neither."""

    observer: Checkpoint | None
    autopilot: Tie | None


class Keeping:
    """Sends guidance as soon as it matters, and a checkpoint twice a second."""

    def __init__(self, node: Base, observer: Observer, feed: Feed | None) -> None:
        self._observer, self._feed = observer, feed
        self._guidance = Output(node, "vslam/guidance", STRING, LATCHED_LAST)
        self._checkpoint = Output(node, "vslam/checkpoint", STRING, 1)
        self._sent, self._guided = 0, Guidance(Gps.ABSENT, 0, 0.0)
        self._first_motion: float | None = None
        topic = "vslam/kept_checkpoint"
        node.listen("checkpoint", topic, STRING, LATCHED_LAST, self._on_kept, queued=True)

    def waits(self, motion: Motion | None) -> bool:
        """Whether to skip a motion, as the pose of an earlier observer may yet come.

        If the observer drops its checkpoint at this motion, the autopilot's part goes too.
        """
        if motion and self._observer.drop_stale_checkpoint(motion):
            if self._feed:
                self._feed.tie = None
            return False
        if motion is None or self._observer.epoch or motion.stamp - motion.epoch < _JOINED_LATE:
            return False
        self._first_motion = self._first_motion or time.monotonic()
        return time.monotonic() - self._first_motion < _WAIT

    def send(self, stamp: int) -> None:
        """After each pose."""
        guidance = self._observer.navigator.guidance()
        due, changed = abs(stamp - self._sent) >= _PERIOD, guidance.gps is not self._guided.gps
        # Egomotion holds fixes out until it hears that we have followed one of them.
        awaited = not self._observer.navigator.adopted and guidance != self._guided
        if due or changed or awaited:
            self._guided = guidance
            self._guidance.send(encode_data(guidance))
        if due or changed:
            self._sent = stamp
            tie = self._feed.tie if self._feed else None
            self._checkpoint.send(encode_data(Kept(self._observer.checkpoint(), tie)))

    def _on_kept(self, message: Any) -> None:
        if not self._observer.epoch:
            kept = decode_data(message, Kept)
            self._observer.resume(kept.observer)
            if self._feed and self._observer.epoch:
                self._feed.tie = kept.autopilot
