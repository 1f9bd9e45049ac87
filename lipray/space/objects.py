"""Choices that are objects. Each has a label, which is all that the search, the store and the tables know of it."""

import os
import re
import zlib
from collections.abc import Mapping
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from lipray.errors import is_number

# For each parameter that has objects among its choices, those objects by label.
Objects = Mapping[str, Mapping[str, Any]]

_LONGEST_LABEL = 80
_ADDRESS = re.compile(r"<(?:function |class )?(?:[\w<>]+\.)*([\w<>]+)(?: object)? at 0x\w+>| at 0x\w+")


def is_plain(value: Any) -> bool:
    """Whether JSON, a table and a command line can all hold it as it is."""
    return value is None or type(value) in (str, bool) or (type(value) in (int, float) and is_number(value))


def label_of(value: Any) -> Any:
    """A plain value itself, and for any other a line of text that is the same in every process."""
    if is_plain(value):
        return value
    text = " ".join(_text(value).split())
    if len(text) <= _LONGEST_LABEL:
        return text
    return f"{text[: _LONGEST_LABEL - 12]}... {zlib.crc32(text.encode(errors='replace')):08x}"


def _text(value: Any) -> str:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, np.ndarray | np.generic):
        return _text(value.tolist())
    if isinstance(value, partial):
        keywords = (f"{name}={_text(entry)}" for name, entry in value.keywords.items())
        return f"{_text(value.func)}({', '.join([*map(_text, value.args), *keywords])})"
    if type(value) is dict:
        return "{" + ", ".join(f"{_text(key)}: {_text(entry)}" for key, entry in value.items()) + "}"
    if type(value) in (set, frozenset):
        return "{" + ", ".join(sorted(map(_text, value))) + "}"
    if type(value) in (list, tuple):
        entries = ", ".join(map(_text, value))
        return f"[{entries}]" if type(value) is list else f"({entries}{',' * (len(value) == 1)})"
    if callable(value) and isinstance(name := getattr(value, "__name__", None), str):
        return name
    return _ADDRESS.sub(r"\1", repr(value))


class PointWithObjects(dict[str, Any]):
    """A point as users get it. It remembers its labels, for JSON and for another study with like objects."""

    def __init__(self, labels: Mapping[str, Any], objects: Objects) -> None:
        super().__init__(with_objects(labels, objects))
        self._labels = {name: (self[name], labels[name]) for name in objects if name in self}

    def labelled(self) -> dict[str, Any]:
        """An entry that the user has since replaced stays as it is."""
        return self | {name: label for name, (given, label) in self._labels.items() if self.get(name) is given}


def with_objects(x: Mapping[str, Any], objects: Objects) -> dict[str, Any]:
    """The point with each label's object in its place."""
    return {name: _copied(objects[name].get(value, value)) if name in objects else value for name, value in x.items()}


def with_labels(x: Any) -> Any:
    return x.labelled() if isinstance(x, PointWithObjects) else x


def _copied(value: Any) -> Any:
    """One trial's `layers.append(1)` must not reach the next. Other objects may be large, or be compared by `is`."""
    if type(value) is dict:
        return {key: _copied(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if type(value) in (set, np.ndarray) else value
