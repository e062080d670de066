"""The observer's checkpoint and its guidance, as JSON in a std_msgs/String."""

import json
import math
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.messages import encode

STRING = "std_msgs/msg/String"
_T = TypeVar("_T")
_hints = cache(get_type_hints)


def encode_data(item: Any) -> encode.Fields:
    """A dataclass of numbers, arrays and others of its kind."""

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        return value.tolist()

    return {"data": json.dumps(item, default=plain, separators=(",", ":"))}


def decode_data(message: Any, kind: type[_T]) -> _T:
    """The inverse of :func:`encode_data`."""
    try:
        item: _T = _built(kind, json.loads(message.data))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError(f"this is not a {kind.__name__} of the same version") from None
    return item


def _built(kind: Any, value: Any) -> Any:
    if get_origin(kind) in (Union, UnionType):
        return None if value is None else _built(get_args(kind)[0], value)
    if get_origin(kind) is list:
        return [_built(get_args(kind)[0], each) for each in value]
    if kind == Array:
        return np.array(value, float)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{name: _built(hint, value[name]) for name, hint in _hints(kind).items()})
    if not math.isfinite(value):
        raise ValueError
    return kind(value)
