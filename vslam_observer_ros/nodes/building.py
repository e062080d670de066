"""rclpy messages from the fields that ``messages`` encodes."""

import importlib
from array import array
from functools import cache
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.messages import px4
from vslam_observer_ros.messages.encode import Fields


@cache
def message_class(name: str) -> Any:
    """The class of ``package/msg/Type`` or ``package/Type``."""
    package, *_, kind = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError):
        raise InputError(
            f"{name} is not installed; install or build {package}, and source it"
        ) from None


def is_installed(name: str) -> bool:
    """Whether there is such a message."""
    try:
        message_class(name)
    except InputError:
        return False
    return True


def px4_receiver(topic: str) -> tuple[str, str]:
    """The topic and the type of PX4's fixes, both of which are others after 1.18."""
    if is_installed(px4.GNSS):
        return versioned(topic.replace("vehicle_gps_position", "vehicle_gnss"), px4.GNSS), px4.GNSS
    return versioned(topic, px4.GPS), px4.GPS


def versioned(topic: str, kind: str) -> str:
    """From PX4 1.16, a type that has changed has its version on the end of its topics."""
    version = getattr(message_class(kind), "MESSAGE_VERSION", 0)
    return f"{topic}_v{version}" if version and not topic.endswith(f"_v{version}") else topic


def fill(message: Any, fields: Fields) -> Any:
    """Sets a message's fields, and returns it."""
    for name, value in fields.items():
        if isinstance(value, dict):
            fill(getattr(message, name), value)
            continue
        if isinstance(value, np.ndarray):
            if value.dtype == np.uint8:  # anything but an array is checked byte by byte
                raw, value = value.data, array("B")
                value.frombytes(raw)
            else:
                value = value.tolist()
        elif isinstance(value, list):
            kind = message_class(message.get_fields_and_field_types()[name][len("sequence<") : -1])
            value = [fill(kind(), item) if isinstance(item, dict) else item for item in value]
        setattr(message, name, value)
    return message
