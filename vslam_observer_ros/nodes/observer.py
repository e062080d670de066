"""``observer_node``: bearings and motions to pose, TF, landmarks and the map."""

import math
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
from rclpy.qos import QoSProfile
from std_srvs.srv import SetBool, Trigger

from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.files.writing import write_ply
from vslam_observer_ros.health import Concern, Gps, Health, State
from vslam_observer_ros.mapping.recognition.stored import write_map
from vslam_observer_ros.measurements import SECOND, Bearings, Estimate, Keypoints, Motion
from vslam_observer_ros.messages import clouds, estimates
from vslam_observer_ros.navigation.rehearsal import Rehearsal
from vslam_observer_ros.nodes.autopilot import AutopilotLink
from vslam_observer_ros.nodes.base import CLOUD, EMPTY, NO_TRACKER, POSE, Base
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.drawing import Drawing
from vslam_observer_ros.nodes.journal import Journal
from vslam_observer_ros.nodes.keeping import Keeping
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import Broadcaster
from vslam_observer_ros.pipeline.observer_stage import Observer
from vslam_observer_ros.pipeline.pairing import Pairing

_LEAST_EXCITATION = 0.003  # rad/s


class ObserverNode(Base):
    """Every output carries the stamp of its image, and is packed only if somebody listens."""

    def __init__(self) -> None:
        super().__init__("vslam_observer")
        settings = self.settings
        self._observer, self._pairing = Observer(settings), Pairing(settings)
        self._last: Estimate | None = None
        self._log_stamp = self._reckoned = self._reported = self._summarised = 0
        self._journal = Journal()
        self._pose = Output(self, "vslam/pose", POSE)
        self._odometry = Output(self, "vslam/odometry", "nav_msgs/msg/Odometry")
        self._health = Output(self, "vslam/health", "diagnostic_msgs/msg/DiagnosticStatus")
        self._fix = Output(self, "vslam/fix", "sensor_msgs/msg/NavSatFix")
        self._autopilot = AutopilotLink(self, self._observer) if settings.output.autopilot else None
        self._restart = Output(self, "vslam/restart", EMPTY, 1)
        self._tf = Broadcaster(self) if settings.output.tf else None
        self._drawing = Drawing(self, self._observer, self._tf)
        self.listen("bearings", "vslam/bearings", CLOUD, 30, self._on_bearings, queued=True)
        self.listen("motion", "vslam/motion", CLOUD, 10, self._on_motion)
        self._keypoints: Keypoints | None = None
        self._survey: Bearings | None = None
        if settings.map.dense:
            self.listen("survey", "vslam/survey", CLOUD, 2, self._on_survey, queued=True)
        if settings.map.recognise or settings.map.imagery:
            self.listen("keypoints", "vslam/keypoints", CLOUD, 2, self._on_keypoints, queued=True)
        if on_imagery := self._observer.localiser.on_imagery:
            for note in on_imagery.imagery.notes:
                self.get_logger().warning(printable(note))
        cv2.setNumThreads(1)
        searches = ThreadPoolExecutor(1)
        for locator in self._observer.localiser.locators:
            locator.executor = searches
        self._keeping = Keeping(
            self, self._observer, self._autopilot.feed if self._autopilot else None
        )
        self.listen("ended", "vslam/ended", EMPTY, QoSProfile(depth=1), lambda _: self.finish())
        if self.get_parameter("use_sim_time").value:
            self.get_logger().info("waiting for a replay or a simulator, as use_sim_time is set")
        self.create_service(Trigger, "vslam/accept_gps", self._on_accept_gps)
        self.create_service(SetBool, "vslam/withhold_gps", self._on_withhold_gps)
        self.create_service(Trigger, "vslam/reset", self._on_reset)
        self.create_service(Trigger, "vslam/save_map", self._on_save_map)

    def waiting(self) -> bool:
        """Whether a motion has come before its bearings."""
        return self._pairing.waiting

    def _on_bearings(self, message: Any) -> None:
        self._add(clouds.decode_bearings(message))

    def _on_motion(self, message: Any) -> None:
        self._add(clouds.decode_motion(message))
        self._extend_map()  # after the pose is out

    def _extend_map(self) -> None:
        keypoints, self._keypoints = self._keypoints, None
        survey, self._survey = self._survey, None
        self._observer.recognise(keypoints)
        self._observer.survey(survey)

    def _on_survey(self, message: Any) -> None:
        self._survey = clouds.decode_bearings(message)

    def _on_keypoints(self, message: Any) -> None:
        self._keypoints = clouds.decode_keypoints(message)

    def _add(self, item: Bearings | Motion) -> None:
        for pair in self._pairing.add(item):
            if self._keeping.waits(pair[0]) or (estimate := self._observer.step(*pair)) is None:
                continue
            self._last = estimate
            self._publish(estimate)
            self._keeping.send(estimate.stamp)
            self.diagnostics.finished_frame(estimate.stamp)
            self._drawing.draw(estimate)
            self._log(estimate)

    def _publish(self, estimate: Estimate) -> None:
        frames = self.settings.frames
        if self._autopilot:
            self._autopilot.send(estimate)
        if self._pose.wanted:
            self._pose.send(estimates.pose(estimate, frames))
        if self._odometry.wanted:
            self._odometry.send(estimates.odometry(estimate, frames))
        if self._tf:
            self._tf.send(estimates.transforms(estimate, frames))
        if self._tf and estimate.motion:
            mount = estimate.motion.T_body_camera
            self._tf.send([estimates.camera_transform(estimate.stamp, mount, frames)])
        self._send_health(estimate)

    def _send_health(self, estimate: Estimate) -> None:
        if self._health.wanted:
            self._health.send(estimates.health(estimate))
        if estimate.origin is not None and self._fix.wanted:
            self._fix.send(estimates.fix(estimate, estimate.origin, self.settings.frames))

    def _tell(self, news: tuple[bool, str] | None) -> None:
        if news and news[0]:
            self.get_logger().warning(news[1])
        elif news:
            self.get_logger().info(news[1])

    def _log(self, estimate: Estimate) -> None:
        self._tell(self._journal.add(estimate))
        if 0 < self.settings.output.log_period * SECOND <= abs(estimate.stamp - self._log_stamp):
            self._log_stamp = estimate.stamp
            x, y, z = estimate.T_map_body[:3, 3]
            count = len(self._observer.landmarks)
            self.get_logger().info(f"x {x:8.1f} m  y {y:8.1f} m  z {z:6.1f} m  {count} landmarks")

    def _on_accept_gps(self, _: Any, response: Any) -> Any:
        navigator = self._observer.navigator
        response.success = navigator.standing is not Gps.ABSENT
        response.message = (
            "the next fix will be believed"
            if response.success
            else "nothing was changed, because no fixes are coming"
        )
        if response.success:
            navigator.accept_gps()
        return response

    def _on_withhold_gps(self, request: Any, response: Any) -> Any:
        navigator, limit = self._observer.navigator, self.settings.gps.withhold_limit
        rehearsal, response.success = navigator.rehearsal, True
        if not request.data:
            navigator.rehearsal = None
            response.message = (
                f"GPS is no longer withheld; the error was {rehearsal.error:.1f} m"
                if rehearsal
                else "GPS was not withheld"
            )
        elif self._autopilot and self._autopilot.handover.passes_on:
            response.success = False
            response.message = "the autopilot is still on plain GPS; fly until VSLAM is good"
        elif rehearsal or navigator.standing is Gps.USED:
            navigator.rehearsal = rehearsal or Rehearsal(limit)
            response.message = f"GPS is withheld until the error is {limit:g} m"
        else:
            response.success = False
            response.message = "a rehearsal needs GPS to measure its error, and GPS is not in use"
        return response

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._observer.clear_map()
        self._drawing.clear()
        self._restart.send({})
        response.success = True
        response.message = "the map is cleared and egomotion starts again; odom goes on"
        return response

    def _on_save_map(self, _: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, str(self._save_map())
        except InputError as error:
            response.success, response.message = False, str(error)
        return response

    def _save_map(self) -> Path:
        self.collect()
        self._extend_map()  # with what came after the last frame's motion
        points = self._observer.map()
        if not len(points.colours):
            raise InputError("the map is empty, as the camera has not moved far enough yet")
        name = f"map_{time.strftime('%Y%m%d_%H%M%S')}_{time.time_ns() % SECOND // 1000:06d}.ply"
        path = user_path(self.settings.output.map_folder or ".").resolve() / name
        write_map(path.with_suffix(".npz"), self._observer.stored_map())
        write_ply(path, points.positions, points.colours)
        return path

    def finish(self) -> None:
        """Logs a summary and saves the map, if there have been poses since it last did."""
        log, before, self._summarised = self.get_logger(), self._summarised, self._journal.poses
        if before == self._summarised:
            return
        log.info(self._journal.summary())
        if not self.settings.output.map_folder:
            log.info("the map is not saved. To keep it next time, set map_folder:=FOLDER")
            return
        try:
            log.info(printable(f"the map is saved as {self._save_map()}"))
        except InputError as error:
            log.error(printable(f"the map is not saved: {error}"))

    def status(self) -> Status:
        """Missing inputs, the landmarks, and whether the motion excites them."""
        landmarks = self._observer.landmarks
        problems = self.diagnostics.missing("bearings", NO_TRACKER)
        if self._observer.reckoned > self._reckoned:
            problems.append(
                "egomotion is away: the pose goes by the landmarks alone, and drifts faster. See "
                "what the egomotion node's log says."
            )
        elif not problems and (self._last or not self.count_publishers("vslam/motion")):
            hint = (
                "There is no pose without it. Start the egomotion node, or see what its log says."
            )
            problems = self.diagnostics.missing("motion", hint)
        self._reckoned = self._observer.reckoned
        problems += self.diagnostics.rivals("vslam/pose")
        problems += self._autopilot.problems() if self._autopilot else []
        problems += [f"{warning}."] if (warning := self._observer.mapping.warning) else []
        self._drawing.greet()
        if self._last and self.inputs["motion"].silent and self._last.stamp == self._reported:
            cause = Concern.NO_TRACKER if self.inputs["bearings"].silent else Concern.NO_EGOMOTION
            self._last = replace(self._last, health=Health(State.LOST, Gps.ABSENT, math.inf, cause))
            self._send_health(self._last)
            self._tell(self._journal.news(self._last.health))
            self._drawing.draw_health(self._last)
            if self._autopilot and self.inputs["forecast"].silent:
                self._autopilot.announce(self._last.health)
        self._reported = self._last.stamp if self._last else 0
        excitation = landmarks.excitation
        figures: dict[str, Any] = {
            "places": len(self._observer.mapping.places),
            "landmarks": len(landmarks),
            "outliers": landmarks.outliers,
            "excitation (rad/s)": round(excitation, 4),
            "depth": "observable"
            if excitation > _LEAST_EXCITATION
            else "held: too little parallax",
        }
        if locator := self._observer.localiser.on_imagery:
            figures["imagery: searches, covered, matches"] = (
                locator.asked, locator.covered, len(locator.matches),
            )  # fmt: skip
            problems += [locator.fault] if locator.fault else []
        alerts = self.diagnostics.alerts = []  # the journal logs these
        if self._last:
            health = self._last.health
            figures["position deviation (m)"], figures["health"] = (
                round(health.sigma, 2),
                health.state.value,
            )
            if health.withheld_error is not None:
                alerts.append(f"GPS is withheld: {health.withheld_error:.1f} m from the fixes.")
            if health.state is State.LOST or health.gps is Gps.REFUSED:
                alerts.append(f"the pose is {health.state.value}: {health.reason}.")
        skipped = Counter({"motion: its bearings were lost or late": self._pairing.skipped})
        return problems, figures, skipped + self._observer.drops
