"""flight.mcap: a run as a ROS 2 bag, in standard messages on the nodes' own topics."""

import os
import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import cv2
import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import SECOND, Bearings, Calibration, Estimate, Fix, Frame
from vslam_observer_ros.messages import clouds, encode, estimates, markers
from vslam_observer_ros.messages.topics import FRAMES, TYPES, topic_names
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.bag_writer import Message, serialised, write_messages
from vslam_observer_ros.trajectories.trajectory import Trajectory

FILE_NAME = "flight.mcap"
_CLOUD = "sensor_msgs/msg/PointCloud2"
# Each is a little under its period, for stamps that jitter.
_FRAME_PERIOD, _SCENE_PERIOD, _WHOLE_PERIOD = 0.19 * SECOND, 0.49 * SECOND, 4.99 * SECOND
_SIDE, _RAW_SIDE, _QUALITY = 960, 480, 75  # pixels at most, and the JPEG quality
_MOST_POSES = 500  # in a track that is drawn


@dataclass
class _Picture:
    frame: Frame
    camera: Camera | None  # of a frame that is compressed


@dataclass
class _Pose:
    estimate: Estimate
    T_body_camera: Array
    in_view: Points | None  # if the scene is due to be drawn


class FlightBag:
    """Keeps what the bag needs in a spool file, until the whole flight is known.

    A spool that cannot be written fails the bag alone, when :meth:`write` is called.
    """

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._failure: OSError | None = None
        self._last: dict[str, int] = {}

    def clear(self) -> None:
        """Forgets the flight so far."""
        self._spool.seek(0)
        self._spool.truncate()

    def add(self, item: Bearings | Estimate | Fix, pipeline: Pipeline) -> None:
        """Keeps a fix, a pose, or the frame that the tracker has just taken."""
        if isinstance(item, Fix):
            self._keep(replace(item, stamp=item.stamp - pipeline.egomotion.clocks.camera))
        elif isinstance(item, Estimate):
            assert item.motion
            in_view = pipeline.observer.in_view() if self._due("scene", item.stamp) else None
            self._keep(_Pose(replace(item, motion=None), item.motion.T_body_camera, in_view))
        elif self._due("frame", item.stamp, _FRAME_PERIOD):
            image, camera = pipeline.tracker.overlay(_SIDE), pipeline.tracker.camera
            if image is None or camera is None:
                return
            jpeg = cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, _QUALITY))[1]
            camera = camera.scaled(image.shape[1] / camera.width, image.shape[0] / camera.height)
            self._keep(_Picture(Frame(item.stamp, jpeg), camera))
            if self._due("raw frame", item.stamp):  # RViz needs a plug-in for compressed images
                small = cv2.pyrDown(image) if max(image.shape) > _RAW_SIDE else image
                self._keep(_Picture(Frame.from_pixels(item.stamp, small), None))

    def write(self, path: Path, run: Run) -> None:
        """Writes the bag as one file, which needs no metadata.yaml."""
        if self._failure:
            raise self._failure
        with TemporaryDirectory(dir=path.parent) as scratch:
            write_messages(folder := Path(scratch, path.stem), self._messages(run))
            os.replace(folder / path.name, path)

    def _due(self, name: str, stamp: int, period: float = _SCENE_PERIOD) -> bool:
        if due := not 0 <= stamp - self._last.get(name, stamp + 1) < period:
            self._last[name] = stamp
        return due

    def _keep(self, item: object) -> None:
        try:
            if not self._failure:
                self._spool.write(pickle.dumps(item))
        except OSError as error:
            self._failure = error
            self.clear()  # which leaves the disk to the other results

    def _kept(self) -> Iterator[object]:
        self._spool.seek(0)
        with suppress(EOFError):
            while True:
                yield pickle.load(self._spool)  # this process wrote it, in a file with no name

    def _messages(self, run: Run) -> Iterator[Message]:
        topics, now, whole = topic_names(run.parameters.topics), 0, _whole_flight(run)
        for item in self._kept():
            if isinstance(item, _Picture):
                now = item.frame.stamp
                yield from _picture(item)
            elif isinstance(item, Fix) and now:  # its own stamp may be from a clock that is wrong
                fields = encode.fix(item, run.parameters.frames.base)
                yield serialised(now, topics["gps/fix"] or "gps/fix", TYPES["gps/fix"], fields)
            elif isinstance(item, _Pose):
                now = item.estimate.stamp
                yield from _pose(item, run)
                if self._due("whole", now, _WHOLE_PERIOD):  # for a viewer that starts late
                    yield from (message._replace(time=now) for message in whole)


def _picture(picture: _Picture) -> Iterator[Message]:
    stamp, image = picture.frame.stamp, encode.image(picture.frame, FRAMES["camera"])
    if picture.camera is None:
        yield serialised(stamp, "vslam/tracks", TYPES["image"], image)
    else:
        info = encode.camera_info(Calibration(stamp, picture.camera), FRAMES["camera"])
        yield serialised(stamp, "vslam/tracks/camera_info", TYPES["camera_info"], info)
        yield serialised(stamp, "vslam/tracks/compressed", TYPES["image/compressed"], image)


def _pose(pose: _Pose, run: Run) -> Iterator[Message]:
    estimate, frames = pose.estimate, run.parameters.frames
    stamp, links = estimate.stamp, estimates.transforms(estimate, frames)
    links.append(encode.transform(stamp, frames.base, FRAMES["camera"], pose.T_body_camera))
    health = estimates.health(estimate)
    health["level"] = ord(health["level"])  # rclpy wants a byte, and rosbags a number
    outputs = {
        "pose": ("geometry_msgs/msg/PoseStamped", estimates.pose(estimate, frames)),
        "health": ("diagnostic_msgs/msg/DiagnosticStatus", health),
    }
    if estimate.origin is not None:
        outputs["fix"] = TYPES["gps/fix"], estimates.fix(estimate, estimate.origin, frames)
    if pose.in_view is not None:
        now, placed = stamp + _clock(run), estimate.origin is not None
        track = _thinned(run.in_map, ~(run.record.off_the_earth & placed), now).positions
        track, fixes = np.vstack([track, estimate.T_map_body[:3, 3]]), np.zeros((0, 3))
        if run.gps and placed:
            fixes = _thinned(run.gps, np.ones(len(run.gps), bool), now).positions
        view = markers.Viewpoint.over(track, pose.in_view.positions)
        scene = markers.scene(estimate, track, fixes, view, frames.map)
        outputs["markers"] = "visualization_msgs/msg/MarkerArray", scene
        outputs["landmarks"] = _CLOUD, _cloud(stamp, pose.in_view, run)
        links.append(encode.transform(stamp, frames.map, markers.VIEW_FRAME, view.T_map_view))
    yield serialised(stamp, "/tf", TYPES["/tf"], {"transforms": links})
    for name, (kind, fields) in outputs.items():
        yield serialised(stamp, f"vslam/{name}", kind, fields)


def _whole_flight(run: Run) -> list[Message]:
    """Returns the map and both tracks, from the first pose to the last."""
    stamp, frame = int(run.in_map.stamps[0]) - _clock(run), run.parameters.frames.map
    messages = [serialised(stamp, "vslam/map", _CLOUD, _cloud(stamp, run.best.points, run))]
    for name, each in {"path": run, "smoothed": run.smoothed and run.best}.items():
        if each:
            track = _thinned(each.in_map, ~each.record.off_the_earth)
            assert track.rotations is not None
            poses = [
                {
                    "header": encode.header(t - _clock(run), frame),
                    "pose": encode.pose(se3.pose(R, x)),
                }
                for t, R, x in zip(track.stamps, track.rotations, track.positions, strict=True)
            ]
            path = {"header": encode.header(stamp, frame), "poses": poses}
            messages.append(serialised(stamp, f"vslam/{name}", "nav_msgs/msg/Path", path))
    return messages


def _clock(run: Run) -> int:
    """Returns what is added to a stamp of the bag to give one on the run's common clock."""
    return -run.to_image_stamps - run.recording.shift


def _thinned(track: Trajectory, wanted: Array, until: float = np.inf) -> Trajectory:
    """Returns those of a track's evenly spread poses that are wanted, up to a stamp."""
    rows = np.arange(0, len(track), len(track) // _MOST_POSES + 1)
    return track[rows[wanted[rows] & (track.stamps[rows] <= until)]]


def _cloud(stamp: int, points: Points, run: Run) -> encode.Fields:
    most, frame = run.parameters.output.map_points, run.parameters.frames.map
    return clouds.encode_points(stamp, frame, points.positions, points.colours, most)
