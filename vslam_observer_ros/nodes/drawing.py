"""The observer node's outputs that are only for looking at."""

from contextlib import suppress
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.measurements import SECOND, Estimate, Fix
from vslam_observer_ros.messages import clouds, encode, estimates, markers, streams
from vslam_observer_ros.messages.topics import TYPES
from vslam_observer_ros.nodes.base import CLOUD, Base
from vslam_observer_ros.nodes.building import fill, px4_receiver
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import Broadcaster
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.pipeline.observer_stage import Observer

MAX_PATH = 500
_PATH_PERIOD = SECOND // 4
_RECOGNISED = 0x00E5E5


class _Trail:
    """Items in order of time. When there are too many, it halves them and its intake."""

    def __init__(self, spacing: int) -> None:
        self.items: list[Any] = []
        self._stamp, self._spacing = 0, spacing

    def add(self, stamp: int, item: Any) -> None:
        if not 0 <= stamp - self._stamp < self._spacing:
            self._stamp = stamp
            self.items.append(item)
            if len(self.items) > MAX_PATH:
                self.items, self._spacing = self.items[::2], 2 * self._spacing


class Drawing:
    """The landmarks in view, the map, the recognised places, the path and the markers."""

    def __init__(self, node: Base, observer: Observer, tf: Broadcaster | None) -> None:
        self._settings, self._observer, self._tf = node.settings, observer, tf
        self._landmarks = Output(node, "vslam/landmarks", CLOUD, 1)
        self._map = Output(node, "vslam/map", CLOUD, 1)
        self._recognised = Output(node, "vslam/recognised", CLOUD, 1)
        self._track = Output(node, "vslam/path", "nav_msgs/msg/Path", 1)
        self._markers: Output | None = None
        self._last: Estimate | None = None
        self._map_stamp = self._track_stamp = 0
        self._receiver = streams.Receiver()
        self.clear()
        with suppress(InputError):  # without visualization_msgs there is no RViz either
            self._markers = Output(node, "vslam/markers", "visualization_msgs/msg/MarkerArray", 1)
        topic, kind = node.settings.topics.fix, TYPES["gps/fix"]
        if node.settings.topics.types == "px4":
            topic, kind = px4_receiver(topic)
        if topic and self._markers:
            node.listen("gps/fix", topic, kind, 1, self._on_fix, queued=True)

    def clear(self) -> None:
        """Starts a new path."""
        self._path = _Trail(SECOND // 5)  # of [estimate, its message once one is needed]
        self._fixes = _Trail(SECOND * 9 // 10)

    def draw(self, estimate: Estimate) -> None:
        """Publishes what is due at a frame."""
        stamp = estimate.stamp
        if self._last and stamp <= self._last.stamp:
            self.clear()
        self._last = estimate
        if self._landmarks.wanted:
            self._landmarks.send(self._cloud(stamp, self._observer.in_view()))
        self._path.add(stamp, [estimate, None])
        if not 0 <= stamp - self._track_stamp < _PATH_PERIOD:
            self._send_path(estimate)
            self._send_markers(estimate)
        if not 0 <= stamp - self._map_stamp < self._settings.output.map_period * SECOND:
            self._send_map(stamp)

    def draw_health(self, last: Estimate) -> None:
        """Shows the last pose again, with the health that it has now that no more come."""
        self._last = last
        self._send_markers(last)

    def greet(self) -> None:
        """Gives new subscribers the map and the path, even if the frames have ended."""
        if self._last and self._map.has_newcomer():
            self._send_map(self._last.stamp)
        if self._last and self._track.has_newcomer():
            self._send_path(self._last)
        if self._last and self._markers and self._markers.has_newcomer():
            self._send_markers(self._last)

    def _on_fix(self, message: Any) -> None:
        with suppress(InputError):  # egomotion counts it
            for item in self._receiver.fix(message):
                if isinstance(item, Fix):
                    self._fixes.add(item.stamp, item.geodetic)

    def _send_path(self, last: Estimate) -> None:
        frames, self._track_stamp = self._settings.frames, last.stamp
        if self._track.wanted:
            entries: list[Any] = [*self._path.items, [last, None]]
            for entry in entries:
                entry[1] = entry[1] or fill(PoseStamped(), estimates.pose(entry[0], frames))
            header = encode.header(last.stamp, frames.map)
            self._track.send({"header": header, "poses": [message for _, message in entries]})

    def _send_markers(self, last: Estimate) -> None:
        if not (self._markers and self._markers.wanted):
            return
        poses = [*(estimate for estimate, _ in self._path.items), last]
        track, fixes = np.array([e.T_map_body[:3, 3] for e in poses]), np.zeros((0, 3))
        if last.origin is not None and self._fixes.items:
            places = np.array(self._fixes.items)
            fixes = geodesy.to_enu(np.where(np.isnan(places), last.origin, places), last.origin)
        view = markers.Viewpoint.over(track, self._observer.in_view().positions)
        frame = self._settings.frames.map
        self._markers.send(markers.scene(last, track, fixes, view, frame))
        if self._tf:
            self._tf.send(
                [encode.transform(last.stamp, frame, markers.VIEW_FRAME, view.T_map_view)]
            )

    def _send_map(self, stamp: int) -> None:
        self._map_stamp = stamp
        if self._map.wanted:
            self._map.send(self._cloud(stamp, self._observer.map()))
        if self._recognised.wanted:
            centres = np.reshape(self._observer.localiser.recognised, (-1, 3))
            self._recognised.send(
                self._cloud(stamp, Points(centres, np.full(len(centres), _RECOGNISED)))
            )

    def _cloud(self, stamp: int, points: Points) -> encode.Fields:
        most, frame = self._settings.output.map_points, self._settings.frames.map
        return clouds.encode_points(stamp, frame, points.positions, points.colours, most)
