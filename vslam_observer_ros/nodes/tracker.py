"""``tracker_node``: images to bearings."""

from typing import Any

import cv2

from vslam_observer_ros.checks.sensors import check_intrinsics
from vslam_observer_ros.measurements import Frame, Motion, Skipped
from vslam_observer_ros.messages import clouds, decode, encode
from vslam_observer_ros.messages.topics import TYPES, topic_names
from vslam_observer_ros.nodes import bridge
from vslam_observer_ros.nodes.base import CLOUD, SKIPPED, Base
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.tracker.images import is_supported
from vslam_observer_ros.tracker.tracker import Tracker

_IMAGES = ("image", "image/compressed")
_FEW_TRACKS = 15


class TrackerNode(Base):
    """Listens for raw and compressed images, and keeps to whichever comes first."""

    def __init__(self) -> None:
        super().__init__("vslam_tracker")
        cv2.setNumThreads(1)
        self._tracker = Tracker(self.settings)
        self._tracks: int | None = None
        self._bearings = Output(self, "vslam/bearings", CLOUD)
        self._skipped = Output(self, "vslam/skipped", SKIPPED)
        self._keypoints = Output(self, "vslam/keypoints", CLOUD, 2)
        self._survey = Output(self, "vslam/survey", CLOUD, 2)
        self._overlay = Output(self, "vslam/tracks", TYPES["image"], 1)
        topics = topic_names(self.settings.topics)
        if self._tracker.camera is None:
            name = "camera_info"
            self.listen(name, topics[name], TYPES[name], 1, self._on_camera_info, queued=True)
        self._motion: Motion | None = None  # of a frame that may be due to be described
        self.listen("motion", "vslam/motion", CLOUD, 4, self._on_motion, queued=True)
        for name in _IMAGES:  # a short queue, so that overload skips frames
            self.listen(name, topics[name], TYPES[name], 3, self._on_image)

    def _on_camera_info(self, message: Any) -> None:
        rectified = self.settings.camera.rectified_on(self.settings.topics.image)
        self._tracker.calibrate(decode.camera_info(message, rectified).camera)

    def _on_image(self, message: Any) -> None:
        compressed = hasattr(message, "format")
        if _IMAGES[compressed] not in self.inputs:
            return
        if other := self.inputs.pop(_IMAGES[not compressed], None):
            self.destroy_subscription(other.subscription)  # or a driver encodes each image twice
        frame = (
            decode.image(message)
            if compressed or is_supported(message.encoding)
            else bridge.convert(message)
        )
        if (seen := self._tracker.track(frame)) is None:
            return
        frame_id = message.header.frame_id
        if isinstance(seen, Skipped):
            self._skipped.send(clouds.encode_skipped(seen, frame_id))
        else:
            self._tracks = len(seen.ids)
            self._bearings.send(clouds.encode_bearings(seen, frame_id))
            self.diagnostics.finished_frame(frame.stamp)
            if self._overlay.wanted and (picture := self._tracker.overlay()) is not None:
                self._overlay.send(encode.image(Frame.from_pixels(frame.stamp, picture), frame_id))
            if self._tracker.pace.may_skip:  # the rest waits until no pose needs the cores
                return
        self._tracker.finish_frame()
        if not self._describe(frame_id) and (survey := self._tracker.survey()):
            self._survey.send(clouds.encode_bearings(survey, frame_id))

    def _on_motion(self, message: Any) -> None:
        if not (motion := clouds.decode_motion(message)).carried:
            self._motion = motion
            self._tracker.pace.hear(motion)

    def _describe(self, frame_id: str) -> bool:
        """After the bearings are out, so that no pose waits for it. Returns whether it did."""
        motion, self._motion = self._motion, None
        if keypoints := motion and self._tracker.describe(motion):
            self._keypoints.send(clouds.encode_keypoints(keypoints, frame_id))
        return keypoints is not None

    def status(self) -> Status:
        """Missing inputs, and a scene too bare to track."""
        names = [name for name in _IMAGES if name in self.inputs]
        hint = (
            "There is no pose without images. Check topics.image and the camera's driver, which "
            "needs config/fastdds_large_images.xml for large images."
        )
        problems = self.diagnostics.missing(names[0], hint)
        if not problems and self._tracks is not None and self._tracks < _FEW_TRACKS:
            problems.append(
                f"too little texture: only {self._tracks} features are tracked, so the camera "
                "cannot hold the pose. Over water or cloud that passes; otherwise check the focus "
                "and the exposure."
            )
        problems += self.diagnostics.rivals("vslam/bearings")
        if self._tracker.camera is not None:
            problems += map(str, check_intrinsics(self._tracker.camera))
        elif self.inputs[names[0]].count:
            problems += self.diagnostics.missing(
                "camera_info",
                "There is no pose without the lens. Check topics.camera_info, or set "
                "camera.calibration.",
            )
        return problems, {"tracks": self._tracks or 0}, self._tracker.drops
