"""``observer_node``: bearings and motions to pose, TF, landmarks and the map."""

import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from std_srvs.srv import Trigger

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import write_ply
from vslam_observer_ros.measurements import SECOND, Bearings, Estimate, Motion
from vslam_observer_ros.messages import clouds, encode, estimates
from vslam_observer_ros.nodes.base import CLOUD, Base
from vslam_observer_ros.nodes.building import fill
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import Broadcaster
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.observer.observer import Observer
from vslam_observer_ros.observer.pairing import Pairing

MAX_PATH = 500
_ODOMETRY = "nav_msgs/msg/Odometry"
_LEAST_EXCITATION = 0.003  # rad/s


class ObserverNode(Base):
    """Every output carries the stamp of its image, and is packed only if somebody listens."""

    def __init__(self) -> None:
        super().__init__("vslam_observer")
        settings = self.settings
        self._observer, self._pairing = Observer(settings), Pairing(settings)
        self._last: Estimate | None = None
        self._map_stamp = self._log_stamp = self._reckoned = 0
        self._path: list[Any] = []  # estimates, each replaced by its message once one is needed
        self._path_stamp, self._path_period = 0, SECOND // 5

        self._pose = Output(self, "vslam/pose", "geometry_msgs/msg/PoseStamped")
        self._odometry = [Output(self, "vslam/odometry", _ODOMETRY)]
        if settings.output.autopilot:
            self._odometry.append(Output(self, settings.topics.autopilot, _ODOMETRY))
        self._fix = Output(self, "vslam/fix", "sensor_msgs/msg/NavSatFix")
        self._landmarks = Output(self, "vslam/landmarks", CLOUD, 1)
        self._map = Output(self, "vslam/map", CLOUD, 1)
        self._track = Output(self, "vslam/path", "nav_msgs/msg/Path", 1)
        self._restart = Output(self, "vslam/restart", "std_msgs/msg/Empty", 1)
        self._tf = Broadcaster(self) if settings.output.tf else None
        self.listen("bearings", "vslam/bearings", CLOUD, 30, self._on_bearings, queued=True)
        self.listen("motion", "vslam/motion", CLOUD, 10, self._on_motion)
        self.create_service(Trigger, "vslam/reset", self._on_reset)
        self.create_service(Trigger, "vslam/save_map", self._on_save_map)

    def waiting(self) -> bool:
        """Whether a motion has come before its bearings."""
        return self._pairing.waiting

    def _on_bearings(self, message: Any) -> None:
        self._add(clouds.decode_bearings(message))

    def _on_motion(self, message: Any) -> None:
        self._add(clouds.decode_motion(message))

    def _add(self, item: Bearings | Motion) -> None:
        for pair in self._pairing.add(item):
            if (estimate := self._observer.step(*pair)) is None:
                continue
            if self._last and estimate.stamp <= self._last.stamp:
                self._clear_path()
            self._last = estimate
            self._publish(estimate)
            self.diagnostics.finished_frame(estimate.stamp)
            self._draw(estimate)
            self._log(estimate)

    def _publish(self, estimate: Estimate) -> None:
        frames = self.settings.frames
        if self._pose.wanted:
            self._pose.send(estimates.pose(estimate, frames))
        for output in self._odometry:
            if output.wanted:
                output.send(estimates.odometry(estimate, frames))
        if self._tf:
            self._tf.send(estimates.transforms(estimate, frames))
        if estimate.origin is not None and self._fix.wanted:
            self._fix.send(estimates.fix(estimate, estimate.origin, frames))

    def _draw(self, estimate: Estimate) -> None:
        stamp, frames = estimate.stamp, self.settings.frames
        if self._landmarks.wanted:
            self._landmarks.send(self._cloud(stamp, self._observer.in_view()))
        if stamp - self._path_stamp >= self._path_period:
            self._path_stamp = stamp
            self._path.append(estimate)
            if len(self._path) > MAX_PATH:
                self._path, self._path_period = self._path[::2], 2 * self._path_period
        if 0 <= stamp - self._map_stamp < self.settings.output.map_period * SECOND:
            return
        self._map_stamp = stamp
        if self._map.wanted:
            self._map.send(self._cloud(stamp, self._observer.map()))
        if self._track.wanted:
            self._path = [
                fill(PoseStamped(), estimates.pose(e, frames)) if isinstance(e, Estimate) else e
                for e in self._path
            ]
            self._track.send({"header": encode.header(stamp, frames.map), "poses": self._path})

    def _log(self, estimate: Estimate) -> None:
        if 0 < self.settings.output.log_period * SECOND <= abs(estimate.stamp - self._log_stamp):
            self._log_stamp = estimate.stamp
            x, y, z = estimate.T_map_body[:3, 3]
            count = len(self._observer.landmarks)
            self.get_logger().info(f"x {x:8.1f} m  y {y:8.1f} m  z {z:6.1f} m  {count} landmarks")

    def _cloud(self, stamp: int, points: Points) -> encode.Fields:
        step = max(1, -(-len(points.colours) // self.settings.output.map_points))
        return clouds.encode_points(
            stamp, self.settings.frames.map, points.positions[::step], points.colours[::step]
        )

    def _clear_path(self) -> None:
        self._path, self._path_stamp, self._path_period = [], 0, SECOND // 5

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._observer.clear_map()
        self._clear_path()
        self._restart.send({})
        response.success = True
        response.message = "the map is cleared and egomotion starts again; odom goes on"
        return response

    def _on_save_map(self, _: Any, response: Any) -> Any:
        points = self._observer.map()
        folder = Path(self.settings.output.map_folder).expanduser().resolve()
        path = (
            folder
            / f"map_{time.strftime('%Y%m%d_%H%M%S')}_{time.time_ns() % SECOND // 1000:06d}.ply"
        )
        try:
            if not len(points.colours):
                raise InputError("the map is empty: no landmark has had enough parallax yet")
            write_ply(path, points.positions, points.colours)
            response.success, response.message = True, str(path)
        except InputError as error:
            response.success, response.message = False, str(error)
        return response

    def status(self) -> Status:
        """Missing inputs, the landmarks, and whether the motion excites them."""
        landmarks = self._observer.landmarks
        problems = self.diagnostics.missing(
            "bearings", "Is the tracker running, and does it get images?"
        )
        problems += self.diagnostics.missing("motion", "Is egomotion running, and has it started?")
        if self._observer.reckoned > self._reckoned:
            self._reckoned = self._observer.reckoned
            problems.append("egomotion is away: going by the landmarks alone, for a few seconds.")
        excitation = landmarks.excitation
        figures: dict[str, Any] = {
            "landmarks": len(landmarks),
            "outliers": landmarks.outliers,
            "excitation (rad/s)": round(excitation, 4),
            "depth": "observable"
            if excitation > _LEAST_EXCITATION
            else "held: too little parallax",
        }
        if self._last:
            figures["position deviation (m)"] = round(
                float(np.sqrt(self._last.covariance[3:, 3:].trace())), 2
            )
        return (
            problems,
            figures,
            +Counter({"motion: its bearings were lost or late": self._pairing.skipped}),
        )
