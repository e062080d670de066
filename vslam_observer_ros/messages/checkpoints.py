"""The observer's checkpoint and its guidance, as JSON in a std_msgs/String."""

import json
import math
import re
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.messages import encode

STRING = "std_msgs/msg/String"
_T = TypeVar("_T")
# The shape of an array, by the project's conventions for names. Any other is a vector in space.
_SHAPES = {"T_.*": (4, 4), "R_.*": (3, 3), ".*covariance": (6, 6), "U|.*twist": (6,), ".*": (3,)}


def encode_data(item: Any) -> encode.Fields:
    """A dataclass of numbers, arrays and others of its kind."""

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        return value.tolist()

    return {"data": json.dumps(item, default=plain, separators=(",", ":"))}


def decode_data(message: Any, kind: type[_T]) -> _T:
    """The inverse of :func:`encode_data`. Each array must have its shape, and be finite."""
    try:
        item: _T = _built(kind, json.loads(message.data))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError(f"this is not a {kind.__name__} of the same version") from None
    return item


def _built(kind: Any, value: Any, name: str = "", default: Any = None) -> Any:
    """Builds a value of a type. If it is a field, that has a name and may have a default."""
    if get_origin(kind) in (Union, UnionType):
        return None if value is None else _built(get_args(kind)[0], value, name)
    if get_origin(kind) is list:
        return [_built(get_args(kind)[0], each, name) for each in value]
    if kind == Array:
        return _array(value, name, default)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{n: _built(hint, value[n], n, usual) for n, hint, usual in _members(kind)})
    if not math.isfinite(value):
        raise ValueError
    return kind(value)


@cache
def _members(kind: Any) -> list[tuple[str, Any, Any]]:
    """The name and type of each field of a dataclass, and what its default factory gives."""
    hints = get_type_hints(kind)
    return [
        (f.name, hints[f.name], None if f.default_factory is MISSING else f.default_factory())
        for f in fields(kind)
    ]


def _array(value: Any, name: str, default: Array | None) -> Array:
    """Checks a field's array against the shape of its default, or else the shape of its name."""
    array = np.array(value, float)
    named = next(shape for pattern, shape in _SHAPES.items() if re.fullmatch(pattern, name))
    if array.shape != (named if default is None else default.shape):
        raise ValueError
    if not np.isfinite(array[:2] if name == "geodetic" else array).all():  # a fix may lack a height
        raise ValueError
    return array
