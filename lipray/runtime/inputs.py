"""Finds the code and the data that an objective rests on, so that a resumed run can tell when they have changed."""

import argparse
import dataclasses
import datetime
import dis
import functools
import inspect
import numbers
import os
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from lipray.runtime.identity import is_own_objective
from lipray.runtime.programs.inputs import file_digest
from lipray.space.objects import Objects
from lipray.study.edits import CODE, NO_CODE

_DEEPEST = 12
_MOST_BYTES = 1 << 30  # of one array: a few seconds. Of a larger one, evenly spread rows are read
_MOST_FILES = 200
_PLAIN = (str, bytes, int, float, type(None))
_KNOWN_BY_TEXT = (numbers.Number, range, Enum, np.generic, datetime.date, datetime.timedelta)
_ARRAY_LIBRARIES = ("polars", "pyarrow", "jax", "jaxlib")  # a lazy array of another could take hours to convert
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


def inputs_of(
    objective: Any, args: tuple[Any, ...], store: Path | None = None, objects: Objects | None = None
) -> dict[str, str]:
    """A digest for each input, under a name for messages. The `store` is none, though the objective may name it."""
    import joblib

    if is_own_objective(objective):
        return dict(getattr(objective, "inputs", {}))
    found = _Inputs(objective)
    for index, arg in enumerate(args):
        found.add(f"args[{index}]", arg)
    for name, choices in (objects or {}).items():
        found.add(f"the choices of {name}", choices)
    found.add("the objective's own data", objective)
    digests = {CODE: joblib.hash(sorted(found.code)) if found.code else NO_CODE}
    for name, contents in found.data.items():
        with suppress(Exception):  # an odd object goes unwatched, and must not stop the run
            digests[name] = joblib.hash(contents)
    for name in sorted(found.files)[:_MOST_FILES]:
        with suppress(OSError):
            if Path(name).resolve() != store:
                digests[f"the file {name}"] = file_digest(Path(name))
    return digests


class _Inputs:
    """What can be reached from an objective: the user's own code, the data that it names, and the files that they name.

    Code is read from memory, since its file may have been edited after the import.
    """

    def __init__(self, objective: Any) -> None:
        self.code: set[str] = set()
        self.data = defaultdict[str, list[Any]](list)
        self.files: set[str] = set()
        self._package = _package_of(inspect.unwrap(getattr(objective, "func", objective)))
        self._sources: set[Path] = set()
        self._seen: dict[int, Any] = {}  # holding the objects keeps their ids from being used again

    def add(self, name: str, value: Any) -> None:
        with suppress(Exception):
            self.data[name].append(self._content(value))

    def _content(self, value: Any, depth: int = 0) -> Any:
        """The value in lists, plain values and arrays, whose hash is the same in every process."""
        if isinstance(value, str | os.PathLike):
            self._note_file(value := os.fspath(value))
        if isinstance(value, _KNOWN_BY_TEXT) and type(value) not in _PLAIN:
            return str(value)
        if isinstance(value, _PLAIN):
            return value
        if (arrays := _as_arrays(value)) is not None:
            return [self._array(array, depth) for array in arrays]
        if depth > _DEEPEST:
            return None
        if not isinstance(value, tuple | frozenset):  # Python may or may not share those that are equal
            if id(value) in self._seen:
                return _name_of(value)
            self._seen[id(value)] = value
        return [_name_of(value), *(self._content(part, depth + 1) for part in self._parts(value))]

    def _array(self, array: np.ndarray, depth: int) -> Any:
        rows = np.atleast_1d(array)[:: 1 + array.nbytes // _MOST_BYTES]
        if array.dtype.hasobject or array.dtype.kind == "T":  # its bytes are addresses
            entries = rows.ravel().tolist()
            return [array.shape, [e if type(e) in _PLAIN else self._content(e, depth + 1) for e in entries]]
        return [array.shape, np.ascontiguousarray(rows)]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, dict):
            return sorted(value.items(), key=lambda entry: repr(entry[0]))
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property | functools.cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return [value.__bases__, _attributes(value)] if self._is_own(value) else []
        if isinstance(value, ModuleType):
            return []
        if dataclasses.is_dataclass(value):
            return [type(value), {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}]
        if isinstance(value, SimpleNamespace | argparse.Namespace) or self._is_own(type(value)):
            return [type(value), _attributes(value)]
        # Of a library's object, the rest may be a handle, a clock or a counter.
        held = [part for part in _attributes(value).values() if _as_arrays(part) is not None]
        return [*held, inspect.getattr_static(value, "__wrapped__", None), getattr(value, "__func__", None)]

    def _of_function(self, function: FunctionType) -> list[Any]:
        variables = dict[str, Any]()
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                variables[name] = cell.cell_contents
        if not self._is_own(function):
            return [value for value in variables.values() if callable(value)]  # a decorator holds the user's function
        steps = self._read(function.__code__)
        names = dict.fromkeys(argument for _, argument in steps if isinstance(argument, str))
        used = {argument for step, argument in steps if step == "LOAD_GLOBAL"}
        variables |= {name: value for name, value in list(function.__globals__.items()) if name in used}
        for module in (modules := [value for value in variables.values() if isinstance(value, ModuleType)]):
            if self._is_own(module):
                held = {name: vars(module)[name] for name in names if name in vars(module)}
                variables |= {f"{module.__name__}.{name}": value for name, value in held.items()}
                modules += [value for value in held.values() if isinstance(value, ModuleType) and value not in modules]
        for name, value in sorted(variables.items()):
            self.add(f"the variable {name}", value)
        return [function.__defaults__, function.__kwdefaults__]

    def _read(self, code: CodeType) -> list[tuple[str, Any]]:
        steps = list(_steps(code))
        self.code.add(repr(steps))
        for step, argument in steps:
            if step == "IMPORT_NAME" and (path := _source_of(argument)) and path not in self._sources:
                self._sources.add(path)
                self._read(compile(path.read_bytes(), path, "exec"))
            elif step == "LOAD_CONST" and isinstance(argument, str):
                self._note_file(argument)
        return steps

    def _note_file(self, text: str | bytes) -> None:
        if isinstance(text, str) and "." in text[-10:] and os.path.isfile(text):
            self.files.add(text)

    def _is_own(self, defined: Any) -> bool:
        """Whether a function, a class or a module is the user's: not installed, or in the objective's own package."""
        package = _package_of(defined)
        if package.startswith("lipray") or package in sys.stdlib_module_names:
            return False
        return package == self._package or not _is_installed(getattr(sys.modules.get(package), "__file__", None) or "")


def _steps(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Its instructions, and those of the functions within it, without what comments and layout change."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = [step.offset for step in steps]
    for step in steps:
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)
        elif step.opcode in _JUMPS:
            yield step.opname, int(np.searchsorted(offsets, step.argval))
        elif step.opname == "KW_NAMES":
            yield step.opname, code.co_consts[step.arg or 0]
        else:
            yield step.opname, sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval


def _source_of(module: str) -> Path | None:
    """The file of a user's module that a function imports when it runs. It is found without importing it."""
    spec: ModuleSpec | None = None
    for name in module.split("."):
        folders = list(spec.submodule_search_locations or ()) if spec else None
        if not (spec := PathFinder.find_spec(name, folders)):
            return None
    path = (spec and spec.origin) or ""
    is_own = path.endswith(".py") and not _is_installed(path) and not module.startswith("lipray")
    return Path(path) if is_own else None


def _is_installed(path: str) -> bool:
    return "site-packages" in path or "dist-packages" in path or path.startswith(sysconfig.get_path("stdlib"))


def _package_of(defined: Any) -> str:
    if isinstance(defined, FunctionType):  # a decorator's wrapper takes the `__module__` of what it wraps
        name = defined.__globals__.get("__name__")
    else:
        name = defined.__name__ if isinstance(defined, ModuleType) else getattr(defined, "__module__", None)
    return str(name).partition(".")[0]


def _name_of(value: Any) -> str:
    has_a_name = isinstance(value, type | ModuleType | np.ufunc) or inspect.isroutine(value)
    return str(getattr(value, "__name__", "") if has_a_name else type(value).__name__)


def _attributes(value: Any) -> Mapping[str, Any]:
    held = getattr(value, "__dict__", {}).items()
    return {name: part for name, part in held if not name.startswith("__") or isinstance(part, FunctionType)}


def _as_arrays(value: Any) -> list[np.ndarray] | None:
    """The contents of an array, a table or a tensor, whose pickles may hold addresses. None for anything else."""
    if isinstance(value, np.ma.MaskedArray):
        return [value.filled(), np.ma.getmaskarray(value)]
    if _is_a(value, "pandas", "DataFrame", "Series"):
        columns = list(value.items()) if value.ndim > 1 else [(value.name, value)]
        names = np.array([str(name) for name, _ in columns])
        return [names, value.index.to_numpy(), *(column.to_numpy() for _, column in columns)]
    if _is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        entries = value.tocoo()
        return [np.array(value.shape), *entries.coords, entries.data]
    if _is_a(value, "torch", "Tensor"):
        tensors = [(entries := value.coalesce()).indices(), entries.values()] if value.is_sparse else [value]
        return [(t.float() if "bfloat16" in str(t.dtype) else t).numpy(force=True) for t in tensors]
    is_foreign = _package_of(type(value)) in _ARRAY_LIBRARIES and hasattr(type(value), "__array__")
    return [np.asarray(value)] if isinstance(value, np.ndarray) or is_foreign else None


def _is_a(value: Any, module: str, *names: str) -> bool:
    """An instance test that imports nothing: where the library is not loaded, none of its objects exist."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name) for name in names))
