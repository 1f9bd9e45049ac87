"""Digests of the data that an objective works on, so that a resumed run can tell when the data has changed."""

import argparse
import dataclasses
import datetime
import dis
import functools
import hashlib
import inspect
import numbers
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from lipray.runtime.identity import is_own_objective

_DEEPEST = 12
_MOST_OBJECTS = 1_000_000  # of one input: a second or two
_MOST_BYTES = 1 << 30  # of one array: about a second. Of a larger one, evenly spread blocks are read
_BLOCK_BYTES = 1 << 20
_DIGITS = 16
_SMALL_VALUES = (numbers.Number, range, Enum, np.generic, os.PathLike, datetime.date, datetime.timedelta)


def inputs_of(objective: Any, args: tuple[Any, ...]) -> dict[str, str]:
    """A digest for each input that `identity` knows only by its type, or not at all, under a name for messages."""
    if is_own_objective(objective):
        return dict(getattr(objective, "inputs", {}))
    digests = {}
    for name, data in _inputs(objective, args):
        digest = _Digest()
        with suppress(Exception):  # an odd object goes unwatched, and must not stop the run
            digest.add(data)
            if not digest.is_plain:
                digests[name] = digest.text()
    return digests


def _inputs(objective: Any, args: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """The arguments, and the arrays that the objective holds. A counter or a list there is often its own state."""
    for index, arg in enumerate(args):
        yield from _by_field(f"args[{index}]", arg)
    while isinstance(objective, functools.partial):
        for index, arg in enumerate(objective.args):
            yield from _by_field(f"the bound argument {index}", arg)
        for name, arg in objective.keywords.items():
            yield from _by_field(f"the bound argument {name}", arg)
        objective = objective.func
    if isinstance(objective, type):
        return
    if inspect.isfunction(objective):
        held = {f"the variable {name}": value for name, value in _variables_of(objective).items()}
    else:
        owner = getattr(objective, "__self__", objective)
        held = {f"the attribute {name}": value for name, value in _attributes(owner).items()}
    yield from ((name, value) for name, value in held.items() if _is_bulk(value))


def _by_field(name: str, data: Any) -> Iterator[tuple[str, Any]]:
    if _is_record(data):
        yield from ((f"{name}.{field}", SimpleNamespace(value=value)) for field, value in _fields(data).items())
    else:
        yield name, data


def _variables_of(function: Any) -> dict[str, Any]:
    """Its defaults, and the global and enclosing variables that it names."""
    names = _globals_in(function.__code__)
    variables = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            variables[name] = cell.cell_contents
    parameters = inspect.signature(function, follow_wrapped=False).parameters
    return variables | {name: parameter.default for name, parameter in parameters.items()}


def _globals_in(code: CodeType) -> list[str]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return own + [name for part in inner for name in _globals_in(part)]


def _is_record(data: Any) -> bool:
    if isinstance(data, type):
        return False
    return dataclasses.is_dataclass(data) or isinstance(data, SimpleNamespace | argparse.Namespace)


def _fields(record: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name, None) for field in dataclasses.fields(record)}
    return vars(record)


def _attributes(data: Any) -> Mapping[str, Any]:
    if isinstance(data, type | ModuleType) or inspect.isroutine(data):
        return {}
    return getattr(data, "__dict__", {})


def _is_a(data: Any, module: str, *names: str) -> bool:
    """An instance test that imports nothing: where the library is not loaded, none of its objects exist."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, name) for name in names))


def _is_bulk(data: Any) -> bool:
    return (
        isinstance(data, np.ndarray)
        or _is_a(data, "pandas", "DataFrame", "Series")
        or _is_a(data, "torch", "Tensor")
        or _is_a(data, "scipy.sparse", "sparray", "spmatrix")
        or _is_foreign_array(data)
    )


def _is_foreign_array(data: Any) -> bool:
    """One of a library that holds it in memory. A lazy array or a file's data set could take hours to convert."""
    library = type(data).__module__.partition(".")[0]
    return library in ("polars", "pyarrow", "jax", "jaxlib") and hasattr(type(data), "__array__")


class _Digest:
    """A hash of nested data that is the same in every process.

    Attributes:
        is_plain: it has hashed only what `identity` compares already.
    """

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._room = _MOST_OBJECTS
        self._open: set[int] = set()
        self.is_plain = True

    def text(self) -> str:
        return self._hash.hexdigest()[:_DIGITS]

    def add(self, data: Any, *, plain_counts: bool = True) -> None:
        self._room -= 1
        if data is None or isinstance(data, str | int | float):
            if plain_counts:
                self._write(data.hex() if isinstance(data, float) else data)
        elif self._room > 0 and len(self._open) < _DEEPEST and id(data) not in self._open:
            self._open.add(id(data))
            if _is_bulk(data):
                self.is_plain = False
                self._add_bulk(data)
            else:
                self._add_container(data, plain_counts)
            self._open.remove(id(data))

    def _write(self, *parts: Any) -> None:
        self._hash.update(ascii(parts).encode())

    def _add_container(self, data: Any, plain_counts: bool) -> None:
        entries: Any = ()
        if isinstance(data, list | tuple):
            entries = data
        elif isinstance(data, Mapping | set | frozenset):
            if plain_counts and not (isinstance(data, dict) and all(isinstance(key, str | int) for key in data)):
                self.is_plain = False
            keys = sorted(data, key=_order)
            entries = [(key, data[key]) for key in keys] if isinstance(data, Mapping) else keys
        elif _is_record(data):
            self.is_plain = False
            entries = sorted(_fields(data).items())
        elif isinstance(data, functools.partial):
            entries = (data.func, data.args, data.keywords)
        elif (text := _as_text(data)) is not None:
            if plain_counts:
                self.is_plain = False
                self._write(text)
        else:
            # Only the arrays of an unknown object: the rest may be a handle, a clock or a counter.
            entries = list(_attributes(data).values())
            plain_counts = False
        if plain_counts:
            self._write(len(entries))
        for entry in entries:
            self.add(entry, plain_counts=plain_counts)

    def _add_bulk(self, data: Any) -> None:
        if _is_a(data, "pandas", "DataFrame", "Series"):
            self._add_table(data)
        elif _is_a(data, "torch", "Tensor"):
            self._add_tensor(data.detach())
        elif _is_a(data, "scipy.sparse", "sparray", "spmatrix"):
            entries = data.tocoo()
            self._write(data.shape)
            for array in (*entries.coords, entries.data):
                self._add_array(array)
        else:
            self._add_array(np.asanyarray(data))

    def _add_table(self, table: Any) -> None:
        self._add_array(table.index.to_numpy())
        for name, column in table.items() if table.ndim > 1 else [(table.name, table)]:
            self._write(str(name))
            self._add_array(column.to_numpy())

    def _add_tensor(self, tensor: Any) -> None:
        import torch

        self._write(tuple(tensor.shape), str(tensor.dtype))
        if tensor.layout != torch.strided:
            entries = tensor.to_sparse_coo().coalesce()
            self._add_tensor(entries.indices())
            tensor = entries.values()
        flat = tensor.resolve_conj().reshape(-1)
        for block in _blocks(len(flat), flat.element_size()):
            self._hash.update(flat[block].cpu().contiguous().view(torch.uint8).numpy())  # NumPy lacks bfloat16

    def _add_array(self, array: np.ndarray) -> None:
        if isinstance(array, np.ma.MaskedArray):
            self._add_array(np.ma.getmaskarray(array))
            array = array.filled()
        self._write(array.shape, str(array.dtype))
        if array.dtype.hasobject or array.dtype.kind == "T":  # its bytes are addresses
            for entry in array.ravel()[:: 1 + array.size // _MOST_OBJECTS].tolist():
                self.add(entry if isinstance(entry, np.ndarray | list | tuple | dict) else _describe(entry))
            return
        flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
        for block in _blocks(array.size, array.itemsize):
            self._hash.update(flat[block].tobytes())


def _blocks(count: int, item_bytes: int) -> Iterator[slice]:
    length = max(1, _BLOCK_BYTES // max(1, item_bytes))
    stride = length * (1 + count * item_bytes // _MOST_BYTES)
    return (slice(start, start + length) for start in range(0, count, stride))


def _as_text(data: Any) -> str | None:
    """What identifies a small value, a function or a class; None for anything else."""
    if isinstance(data, bytes | bytearray):
        return hashlib.sha256(data).hexdigest()
    if isinstance(data, type) or inspect.isroutine(data) or isinstance(data, np.ufunc):
        return str(getattr(data, "__qualname__", data.__name__))
    return str(data) if isinstance(data, _SMALL_VALUES) else None


def _describe(data: Any) -> str:
    """Its text, unless that may hold an address in memory."""
    text = str(data)
    return type(data).__name__ if " at 0x" in text else text


def _order(key: Any) -> tuple[str, str]:
    return type(key).__name__, _describe(key)
