"""The observer node's outputs that are only for looking at."""

from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped

from vslam_observer_ros.measurements import SECOND, Estimate
from vslam_observer_ros.messages import clouds, encode, estimates
from vslam_observer_ros.nodes.base import CLOUD, Base
from vslam_observer_ros.nodes.building import fill
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.observer.observer import Observer

MAX_PATH = 500
_FIRST_SPACING = SECOND // 5
_PATH_PERIOD = SECOND // 4
_RECOGNISED = 0x00E5E5


class Drawing:
    """The landmarks in view, the map, the recognised places and the path."""

    def __init__(self, node: Base, observer: Observer) -> None:
        self._settings, self._observer = node.settings, observer
        self._landmarks = Output(node, "vslam/landmarks", CLOUD, 1)
        self._map = Output(node, "vslam/map", CLOUD, 1)
        self._recognised = Output(node, "vslam/recognised", CLOUD, 1)
        self._track = Output(node, "vslam/path", "nav_msgs/msg/Path", 1)
        self._last: Estimate | None = None
        self._map_stamp = self._track_stamp = 0
        self.clear()

    def clear(self) -> None:
        """Starts a new path."""
        self._path: list[Any] = []  # estimates, each replaced by its message once one is needed
        self._path_stamp, self._spacing = 0, _FIRST_SPACING

    def draw(self, estimate: Estimate) -> None:
        """Publishes what is due at a frame."""
        stamp = estimate.stamp
        if self._last and stamp <= self._last.stamp:
            self.clear()
        self._last = estimate
        if self._landmarks.wanted:
            self._landmarks.send(self._cloud(stamp, self._observer.in_view()))
        if stamp - self._path_stamp >= self._spacing:
            self._path_stamp = stamp
            self._path.append(estimate)
            if len(self._path) > MAX_PATH:
                self._path, self._spacing = self._path[::2], 2 * self._spacing
        if not 0 <= stamp - self._track_stamp < _PATH_PERIOD:
            self._send_path(estimate)
        if not 0 <= stamp - self._map_stamp < self._settings.output.map_period * SECOND:
            self._send_map(stamp)

    def greet(self) -> None:
        """Gives new subscribers the map and the path, even if the frames have ended."""
        if self._last and self._map.has_newcomer():
            self._send_map(self._last.stamp)
        if self._last and self._track.has_newcomer():
            self._send_path(self._last)

    def _send_path(self, last: Estimate) -> None:
        frames, self._track_stamp = self._settings.frames, last.stamp
        if self._track.wanted:
            *self._path, tip = (
                fill(PoseStamped(), estimates.pose(e, frames)) if isinstance(e, Estimate) else e
                for e in (*self._path, last)
            )
            header = encode.header(last.stamp, frames.map)
            self._track.send({"header": header, "poses": [*self._path, tip]})

    def _send_map(self, stamp: int) -> None:
        self._map_stamp = stamp
        if self._map.wanted:
            self._map.send(self._cloud(stamp, self._observer.map()))
        if self._recognised.wanted:
            centres = np.reshape(self._observer.mapping.recognised, (-1, 3))
            self._recognised.send(
                self._cloud(stamp, Points(centres, np.full(len(centres), _RECOGNISED)))
            )

    def _cloud(self, stamp: int, points: Points) -> encode.Fields:
        step = max(1, -(-len(points.colours) // self._settings.output.map_points))
        frame = self._settings.frames.map
        return clouds.encode_points(stamp, frame, points.positions[::step], points.colours[::step])
