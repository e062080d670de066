"""rosbag2 and ROS 1 bags."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_yaml
from vslam_observer_ros.measurements import SECOND, Measurement, Mount, Sensor
from vslam_observer_ros.messages import decode, streams
from vslam_observer_ros.messages.links import Links
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.compressed_video import Images
from vslam_observer_ros.recordings.recording import Arrival, Choices, Recording
from vslam_observer_ros.recordings.storage import Storage, storage_kind
from vslam_observer_ros.recordings.topic_choice import ROLES, choose

_PEEK = 5000  # messages of /tf that are searched for the links of the mount
_READ_AHEAD = 32  # messages
_T = TypeVar("_T")


def bag_files(path: Path) -> list[Path]:
    """The storage files of a bag, with the parts of a split one in order."""
    files = [file for file in (path.iterdir() if path.is_dir() else [path]) if storage_kind(file)]
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def _ahead(messages: Iterator[_T]) -> Iterator[_T]:
    """The same, read a few at a time. That is a third quicker than one between two frames."""
    while batch := list(islice(messages, _READ_AHEAD)):
        yield from batch


class Bag(Recording):
    """Finds its topics by type, the calibration in CameraInfo and the mounts in TF."""

    def __init__(self, path: Path, parameters: Parameters, choices: Choices) -> None:
        super().__init__(path)
        self._storages = self._open(bag_files(path))
        counts: Counter[str] = sum((storage.counts for storage in self._storages), Counter())
        types = {topic: kind for storage in self._storages for topic, kind in storage.types.items()}
        filled = {topic: kind for topic, kind in types.items() if counts[topic]}
        self.topics = topics = choose(filled, choices, parameters.topics, self._peek)
        self.image_topic = topics.image
        roles = {getattr(topics, role): role for role in ROLES}
        self.contents = [
            f"{topic} ({kind.rsplit('/')[-1]}, {counts[topic]}{', used' if topic in roles else ''})"
            for topic, kind in sorted(types.items())
        ]
        self.frames = counts[topics.image]
        rectified = parameters.camera.rectified_on(topics.image)
        self._first = self._first_messages([topic for topic in roles if topic])

        if topics.camera_info in self._first and not parameters.camera.calibration:
            try:
                self.opening.append(decode.camera_info(self._first[topics.camera_info], rectified))
            except InputError as error:
                self.calibration_error = f"{topics.camera_info}: {error}"

        tf = [topic for topic, kind in types.items() if kind.endswith(("/TFMessage", "/tfMessage"))]
        self._static_tf = [topic for topic in tf if topic.endswith("tf_static")]
        self._find_mounts(
            parameters.frames.base, [topic for topic in tf if topic not in self._static_tf]
        )

    def _stream(self) -> Iterator[Arrival]:
        links = self._static_links() if self._moving_tf else Links()
        decoders = self._decoders()
        for topic, time, message in _ahead(self._messages([*decoders, *self._moving_tf])):
            try:
                if topic in decoders:
                    self._stamp_if_zero(topic, message, time)
                    yield from ((time, item) for item in decoders[topic](message))
                elif mount := self._moved(links, message):
                    yield time, mount
            except InputError as error:
                self.drops[f"{topic}: {error}"] += 1

    def _decoders(self) -> dict[str, Callable[[Any], Iterable[Measurement]]]:
        found = streams.decoders(split_imu=bool(self.topics.accel)) | {"image": Images().frames}
        return {
            topic: decoder
            for role, decoder in found.items()
            if (topic := getattr(self.topics, role))
        }

    def _stamp_if_zero(self, topic: str, message: Any, arrival: int) -> None:
        """Gives the time of receipt to the messages of a topic that has no stamps."""
        if decode.stamp(message) == 0 == decode.stamp(self._first.get(topic, message)):
            self.note(f"{topic} has no stamps, so the times at which it was received are used")
            stamp = message.header.stamp
            stamp.sec, stamp.nanosec = divmod(arrival + self._recorder_offset, SECOND)

    @cached_property
    def _recorder_offset(self) -> int:
        """From the recorder's clock to the IMU's, if they are not the same."""
        for _, arrival, message in islice(self._messages([self.topics.imu]), 1):
            stamp = decode.stamp(message)
            return stamp - arrival if stamp and abs(stamp - arrival) > SECOND else 0
        return 0

    def _peek(self, topic: str) -> Iterator[Any]:
        return (message for _, _, message in self._messages([topic]))

    def _open(self, files: list[Path]) -> list[Storage]:
        storages, errors = [], []
        for file in files:
            try:
                storages.append((storage_kind(file) or Storage)(file, self.note))
            except InputError as error:
                errors.append(error)
                self.note(f"{error}; going on without it")
        if not storages:
            raise errors[0]
        if self.path.is_dir() and files[0].suffix != ".bag":
            try:
                listed = read_yaml(self.path / "metadata.yaml")["rosbag2_bagfile_information"][
                    "relative_file_paths"
                ]
                for name in {Path(name).name for name in listed} - {file.name for file in files}:
                    self.note(f"{name} is missing from the bag; using the rest")
            except (InputError, KeyError, TypeError):
                self.note("metadata.yaml is missing or unreadable; reading the files directly")
        return storages

    def _messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        for storage in self._storages:
            for topic, time, raw in storage.messages(topics):
                try:
                    message = storage.deserialise(topic, raw)
                except Exception:  # damaged bytes raise whatever they happen to hit
                    self.drops[f"{topic}: message is damaged"] += 1
                    continue
                yield topic, time, message

    def _first_messages(self, topics: list[str]) -> dict[str, Any]:
        return {topic: message for topic in topics for message in islice(self._peek(topic), 1)}

    def _static_links(self) -> Links:
        links = Links()
        for _, _, message in self._messages(self._static_tf):
            links.update(message)
        return links

    def _find_mounts(self, base: str, tf: list[str]) -> None:
        """Finds the fixed mounts, and whether the camera's has to be followed on /tf."""
        topics = self.topics
        sensors: dict[Sensor, str] = {"camera": topics.image, "imu": topics.imu, "gps": topics.fix}
        frames = {
            sensor: decode.frame_name(self._first[topic].header.frame_id)
            for sensor, topic in sensors.items()
            if topic in self._first
        }
        self._camera = frames.get("camera", "")
        bodies = [base, frames.get("imu", "")]
        if topics.odometry in self._first:
            bodies.insert(0, decode.frame_name(self._first[topics.odometry].child_frame_id))
        bodies = [body for body in bodies if body and body != self._camera]

        static, self._body = self._static_links(), base
        self._moving_tf: list[str] = []
        connected = [body for body in bodies if static.between(body, self._camera)]
        if not connected and self._camera:
            links = self._static_links()
            for _, _, message in islice(self._messages(tf), _PEEK):
                links.update(message)
                if connected := [body for body in bodies if links.between(body, self._camera)]:
                    self._moving_tf = tf
                    break
        if connected and connected[0] != base:
            self._body, self.has_body = connected[0], connected[0] != frames.get("imu")
            if self._body.endswith("optical_frame"):  # a depth camera's own tree
                self._body = static.root(self._body)
            self.note(f"the body is taken to be the frame {self._body}")
        found = {sensor: static.between(self._body, frame) for sensor, frame in frames.items()}
        self.opening += [
            Mount(0, sensor, way[0]) for sensor, way in found.items() if way and way[1]
        ]

    def _moved(self, links: Links, message: Any) -> Mount | None:
        """The camera's mount, if this TFMessage moves it."""
        stamps = links.update(message)
        way = links.between(self._body, self._camera)
        if way is None or not way[1] & stamps.keys():
            return None
        return Mount(
            max(stamps[frame] for frame in way[1] & stamps.keys()), "camera", way[0], moving=True
        )
