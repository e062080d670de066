"""Parameters by their dotted names: listing, checking and setting."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.parameters.definition import Parameters, Rule

RULES: dict[str, Rule] = {
    f"{group.name}.{item.name}": item.metadata["rule"]
    for group in fields(Parameters)
    for item in fields(getattr(Parameters(), group.name))
}


def flatten(parameters: Parameters) -> dict[str, Any]:
    """Every value by its dotted name."""
    groups = asdict(parameters)
    return {f"{group}.{name}": value for group in groups for name, value in groups[group].items()}


DEFAULTS = flatten(Parameters())
_NO_ROUTE = (
    ("none", "standard"),
    ("none", "px4"),
    ("gps_input", "px4"),
    ("global_position", "standard"),
)


def updated(parameters: Parameters, values: Mapping[str, Any]) -> Parameters:
    """``parameters`` with some values replaced, each checked against its rule."""
    for name, value in values.items():
        if name not in RULES:
            raise InputError(
                f"there is no parameter {name!r}; did you mean {nearest(name, RULES)}?"
            )
        group, item = name.split(".")
        changed = replace(getattr(parameters, group), **{item: _checked(name, value)})
        parameters = replace(parameters, **{group: changed})
    for name, place in (("gps.origin", parameters.gps.origin), ("map.start", parameters.map.start)):
        if place and (abs(place[0]) > 90 or abs(place[1]) > 360):
            raise InputError(
                f"parameter {name} must start with a latitude, from -90 to 90, and a longitude"
            )
    output = parameters.output
    if output.autopilot and (output.route, parameters.topics.types) in _NO_ROUTE:
        raise InputError(
            f"output.autopilot cannot reach this autopilot by the route `{output.route}`; "
            "use the mavros preset with `gps_input`, px4 with `global_position`, or `odometry`"
        )
    return parameters


def outage(text: str) -> tuple[float, float]:
    """Reads the seconds of a GPS outage. Either end may be left open."""
    try:
        first, last = text.split(":")
        start, end = float(first or 0.0), float(last or math.inf)
    except ValueError:
        start = end = math.nan
    if not 0 <= start < min(end, 1e9):
        raise InputError(
            "a GPS outage must be FROM:TO in seconds from the start, such as 30:90, or 30: to last "
            "to the end"
        )
    return start, end


def nearest(word: str, names: Iterable[str]) -> str:
    """The name most like a mistyped word."""
    names = list(names)
    same_ending = [name for name in names if name.endswith(f".{word}")]
    return (same_ending or difflib.get_close_matches(word, names, 1, 0.0))[0]


def allowed(name: str) -> str:
    """The values that a parameter takes, in words."""
    rule, default = RULES[name], DEFAULTS[name]
    if rule.choices:
        return ", ".join(rule.choices)
    if rule.limits is None:
        return "true or false" if isinstance(default, bool) else "text"
    kind = "a whole number" if isinstance(default, int) else "a number"
    if rule.length:
        kind = f"{rule.length - rule.optional} or " * bool(rule.optional) + f"{rule.length} numbers"
    return f"{kind} from {rule.limits[0]:g} to {rule.limits[1]:g}"


def _checked(name: str, value: Any) -> Any:
    rule, default = RULES[name], DEFAULTS[name]
    try:
        if rule.length:
            value = () if value is None else value  # as `ros2 param dump` writes an empty list
            if isinstance(value, str) and rule.optional:  # as a command line gives it
                value = value.strip("[]() ").split(",")
            lengths = len(default), rule.length, rule.length - rule.optional
            if not isinstance(value, str) and len(value) in lengths:
                return tuple(_number(item, rule) for item in value)
        elif rule.limits:
            number = _number(value, rule)
            if isinstance(default, float) or number.is_integer():
                return type(default)(number)
        elif rule.choices:
            if str(value).lower() in rule.choices and isinstance(value, str):
                return value.lower()
        elif isinstance(value, type(default)):
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    hint = f"; did you mean {nearest(str(value), rule.choices)}?" if rule.choices else ""
    raise InputError(f"parameter {name} cannot be {value!r:.60}: it takes {allowed(name)}{hint}")


def _number(value: Any, rule: Rule) -> float:
    if isinstance(value, str) and re.fullmatch(r"[-+]?0+[1-7][0-7]+", value):
        raise InputError(f"{value} has a leading zero, which makes it octal to ROS; leave that out")
    number = float(value)  # YAML 1.1 reads 1e-3 as text
    if isinstance(value, bool) or not rule.limits or not rule.limits[0] <= number <= rule.limits[1]:
        raise ValueError(value)
    return number
