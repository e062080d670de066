"""Writes a rosbag2, of measurements or of any messages."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer

from vslam_observer_ros.messages.encode import Fields
from vslam_observer_ros.messages.topics import TYPES, Encoder
from vslam_observer_ros.recordings.recording import Arrival
from vslam_observer_ros.recordings.storage import ros2_types

_NEVER = interfaces.QosTime(0, 0)
_LATCHED = interfaces.Qos(
    interfaces.QosHistory.KEEP_LAST, 1, interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL, _NEVER, _NEVER,
    interfaces.QosLiveliness.AUTOMATIC, _NEVER, False,
)  # fmt: skip


def build(kind: str, fields: Fields) -> Any:
    """A rosbags message. Fields that are not given are zero or empty."""
    types, values = ros2_types(), {}
    definition: Any
    for name, (node, definition) in types.fielddefs[kind][1]:
        value = fields.get(name)
        if node == interfaces.Nodetype.NAME:
            value = build(definition, value or {})
        elif node == interfaces.Nodetype.BASE:
            value = ("" if definition[0] == "string" else 0) if value is None else value
        elif definition[0][0] == interfaces.Nodetype.NAME:
            value = [build(definition[0][1], item) for item in value or ()]
        elif value is None:
            value = np.zeros(definition[1], definition[0][1][0])
        values[name] = value
    return types.types[kind](**values)


class Message(NamedTuple):
    """A serialised message, with the time at which it is played."""

    time: int
    topic: str
    kind: str
    data: Any


def serialised(time: int, topic: str, kind: str, fields: Fields) -> Message:
    """Returns the message that has some fields."""
    return Message(time, topic, kind, ros2_types().serialize_cdr(build(kind, fields), kind))


def write_messages(path: Path, messages: Iterable[Message], storage: str = "mcap") -> None:
    """Writes a new bag folder."""
    connections = {}
    with Writer(path, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
        for time, topic, kind, data in messages:
            if topic not in connections:
                qos = [_LATCHED] if topic == "/tf_static" else []
                connections[topic] = writer.add_connection(
                    "/" + topic.lstrip("/"), kind, typestore=ros2_types(), offered_qos_profiles=qos
                )
            writer.write(connections[topic], time, data)


def write_bag(path: Path, arrivals: Iterable[Arrival], storage: str = "mcap") -> None:
    """Writes measurements as a new bag folder, on the topics that the nodes listen to."""
    encoder = Encoder("base_link")
    messages = (
        serialised(time, topic, TYPES[topic], fields)
        for time, measurement in arrivals
        for topic, fields in encoder.encode(measurement)
    )
    write_messages(path, messages, storage)
