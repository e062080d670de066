"""Which parts of a ROS 2 parameter file are meant for our nodes."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.parameters.values import RULES

NODES = ("tracker", "egomotion", "observer", "player", "disco")
_KEY = "ros__parameters"


def select(tree: Mapping[Any, Any], namespace: str | None, node: str = "") -> dict[str, Any]:
    """The values by dotted name, for the nodes in a namespace.

    What is set for one of our nodes serves them all, since they must agree; a ``node``'s own
    section has the last word. A file for a single aircraft needs no namespace.
    """
    sections = list(_sections(tree, ""))
    ours = [(name, values) for name, values in sections if _is_ours(name, values)]
    spaces = {_namespace(name) for name, _ in ours if "*" not in _namespace(name)}
    if not namespace and len(spaces - {"/"}) > 1 and "/" not in spaces:
        raise InputError(
            f"it has sections for {', '.join(sorted(spaces))}; choose one with "
            "--namespace, or namespace:= in a launch"
        )
    wanted = "/" + (namespace or "").strip("/")
    if len(spaces) == 1 and (not namespace or spaces == {"/"}):
        wanted = min(spaces)
    values: dict[str, Any] = {}
    for name, section in sorted(ours, key=lambda item: item[0].endswith(f"/vslam_{node}")):
        if _matches(name, wanted):
            values |= section
    return values


def _sections(tree: Mapping[Any, Any], path: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each section's node name or pattern, with its values. Plain entries are for every node."""
    for key, value in tree.items():
        if key == _KEY and isinstance(value, Mapping):
            yield "/" + path.strip("/"), _dotted(value, "")
        elif _has_section(value):
            yield from _sections(value, f"{path.rstrip('/')}/{str(key).lstrip('/')}")
        else:
            yield "/**", _dotted({key: value}, "")


def _has_section(value: Any) -> bool:
    return isinstance(value, Mapping) and (_KEY in value or any(map(_has_section, value.values())))


def _dotted(tree: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in tree.items():
        is_group = isinstance(value, Mapping)
        values |= _dotted(value, f"{prefix}{key}.") if is_group else {f"{prefix}{key}": value}
    return values


def _is_ours(name: str, values: Mapping[str, Any]) -> bool:
    """By its name, or for a node that was renamed, by what it sets."""
    node = name.rpartition("/")[2]
    named = "*" in node or (node.removeprefix("vslam_") in NODES and node.startswith("vslam_"))
    return named or not node or any(key in RULES for key in values)


def _namespace(name: str) -> str:
    return "**" if name == "/**" else name.rpartition("/")[0] or "/"


def _matches(name: str, namespace: str) -> bool:
    """As in ROS, ``*`` is one level of a name and ``**`` any number."""
    *levels, node = name.strip("/").split("/")
    wild = {"*": "/[^/]+", "**": "(/.+)?"}
    pattern = "".join(wild.get(level, "/" + re.escape(level)) for level in levels)
    return bool(re.fullmatch(pattern + wild["**"] * (node == "**"), namespace.rstrip("/")))
