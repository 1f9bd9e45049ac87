"""A stage's results in the job's folder, a file for each block. A file is there whole, or not at all."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from safetensors import safe_open
from torch import Tensor

from lipray.files import replacing
from lipray_awq.weights import write_tensors

Kind = TypeVar("Kind", bound=type)

_CLASSES: dict[str, type] = {}


def shelved(kind: Kind) -> Kind:
    """Let a dataclass be read from a shelf. The files hold its name and those of its fields."""
    _CLASSES.setdefault(kind.__name__, kind)
    return kind


@dataclass(frozen=True)
class Lazy(Sequence[Any]):
    """A sequence whose items are fetched each time that they are wanted, so that only one need be in memory."""

    fetch: Callable[[int], Any]
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        return self.fetch(range(self.length)[index])

    def __iter__(self) -> Iterator[Any]:
        return map(self.fetch, range(self.length))

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker cannot fetch from this disk, so it gets the items."""
        return list, (list(self),)


class Shelf:
    """Nested values by number or name. Their tensors come back mapped onto the file, and take no memory until read."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        for draft in folder.glob(".*.partial"):  # a kill leaves one
            draft.unlink()

    def __contains__(self, key: int | str) -> bool:
        return self._path(key).exists()

    def __getitem__(self, key: int | str) -> Any:
        with safe_open(self._path(key), "pt") as file:
            return _decoded(json.loads(file.metadata()["value"]), file.get_tensor)

    def get(self, key: int | str, default: Any) -> Any:
        return self[key] if self._path(key).exists() else default

    def __setitem__(self, key: int | str, value: Any) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        tensors: dict[str, Tensor] = {}
        text = json.dumps(_encoded(value, tensors))
        with replacing(self._path(key)) as draft:
            write_tensors(draft, [tensors], {"value": text})

    def _path(self, key: int | str) -> Path:
        # Not *.safetensors, which tools that scan the output folder would take for the model's.
        return self._folder / f"{key}.tensors"


def _encoded(value: Any, tensors: dict[str, Tensor]) -> Any:
    """As JSON: a plain value, or a list of its kind and its contents. Its tensors go into `tensors`."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value
        return ["tensor", name]
    if isinstance(value, range):
        return ["range", [value.start, value.stop]]
    if isinstance(value, list | tuple):
        return ["tuple", [_encoded(item, tensors) for item in value]]
    if isinstance(value, dict):
        return ["dict", {key: _encoded(item, tensors) for key, item in value.items()}]
    if is_dataclass(value):
        return [type(value).__name__, {f.name: _encoded(getattr(value, f.name), tensors) for f in fields(value)}]
    return value


def _decoded(value: Any, tensor: Callable[[str], Tensor]) -> Any:
    if not isinstance(value, list):
        return value
    kind, contents = value
    if kind == "tensor":
        return tensor(contents)
    if kind == "range":
        return range(*contents)
    if kind == "tuple":
        return tuple(_decoded(item, tensor) for item in contents)
    items = {key: _decoded(item, tensor) for key, item in contents.items()}
    return items if kind == "dict" else _CLASSES[kind](**items)
