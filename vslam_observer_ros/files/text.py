"""Text and YAML files, in the encodings that editors and spreadsheets save."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import yaml
from bs4 import UnicodeDammit

from vslam_observer_ros.errors import InputError

MAX_LINE = 1 << 16  # characters
MAX_YAML_BYTES = 1 << 20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 100_000
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # in this order, if there is no byte-order mark


def user_path(name: str) -> Path:
    """With `~` as a shell has it: a user that does not exist is left as written."""
    return Path(os.path.expanduser(name))


def open_text(path: Path) -> TextIO:
    """Opens Unicode or Windows' Western code page, with any line ending."""
    try:
        file = path.open("rb")
        start = file.read(MAX_YAML_BYTES) + bytes(4)  # the library complains of an empty text
        found = UnicodeDammit(start, user_encodings=_ENCODINGS)
        file.seek(len(start) - len(found.detector.markup))  # past a byte-order mark
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return io.TextIOWrapper(file, found.original_encoding, errors="replace")


def read_lines(path: Path) -> Iterator[str]:
    """Each line with its line break, if it has one, and without the padding that loggers leave."""
    with open_text(path) as file:
        while line := file.readline(MAX_LINE + 1):
            if len(line.removesuffix("\n")) > MAX_LINE:
                raise InputError(f"{path} has a line over the limit of {MAX_LINE} characters")
            yield _unpadded(line)


def read_text(path: Path) -> str:
    """The whole of a small file, such as a calibration or a parameter file."""
    with open_text(path) as file:
        text = file.read(MAX_YAML_BYTES + 1)
    if len(text) > MAX_YAML_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_YAML_BYTES >> 20} MiB")
    return _unpadded(text)


def _unpadded(text: str) -> str:
    return text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "")


class _Loader(yaml.SafeLoader):
    """Safe YAML that knows OpenCV's matrices, and refuses a key given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"{key.value!r} is given twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _whole_number(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """To YAML and to ROS 045 is 37, which nobody means. As text, it is refused where it matters."""
    return (
        node.value
        if re.fullmatch(r"[-+]?0+[1-7]\d+", node.value)
        else loader.construct_yaml_int(node)
    )


_Loader.add_constructor("tag:yaml.org,2002:int", _whole_number)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.construct_mapping)


def read_yaml(path: Path) -> dict[Any, Any]:
    """The mapping in a YAML or JSON file, OpenCV's dialect included."""
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    # PyYAML takes no tabs. They mean nothing in JSON, but in YAML's indentation they are ambiguous.
    text = re.sub(r"\t" if text.lstrip().startswith("{") else r"(?<=\S)\t+", " ", text)
    text = re.sub(r"^%YAML[: ].*", "", text, count=1, flags=re.MULTILINE)
    try:
        _check_size(text, path)
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: bad YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: bad YAML: {' '.join(str(error).split())}") from None
    if len(documents) > 1 or not all(isinstance(document, dict) for document in documents):
        raise InputError(f"{path} must hold one YAML document of `name: value` lines")
    return documents[0] if documents else {}


def _check_size(text: str, path: Path) -> None:
    """Bounds the nesting, and the number of values once aliases are expanded."""
    count = 0
    open_collections: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, count))
            sizes[event.anchor] = MAX_YAML_VALUES  # an alias inside its own anchor never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = count - before
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_collections) > MAX_YAML_DEPTH or count > MAX_YAML_VALUES:
            raise InputError(
                f"{path} is over the limit of {MAX_YAML_DEPTH} levels or {MAX_YAML_VALUES} values"
            )
