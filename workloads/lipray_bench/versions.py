"""Which code a cell runs: digests of source files, and the versions of installed packages."""

import functools
import importlib.metadata
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lipray
from lipray_bench import spec
from lipray_bench.problems import recipe
from lipray_bench.problems.data import file_digest
from lipray_bench.solvers import PEERS, MethodSolver, modules_of

_BENCH = Path(__file__).parent
_IN_EVERY_CELL = [_BENCH / name for name in ("cells.py", "task.py", "problems/problem.py")]
_BEHIND_PROBLEMS = ("numpy", "scipy", "ioh", "sklearn", "onnxruntime")
_IN_NO_CELL = {"cli", "report", "tables"}  # of lipray's packages
_DISTRIBUTIONS = {"bayes_opt": "bayesian-optimization", "dfols": "DFO-LS", "sklearn": "scikit-learn"}

# For the file of each loaded module: its spec, which a reload replaces, and its digest when it was first read.
_first_read: dict[str, tuple[Any, str]] = {}


def problem_version(text: str) -> list[Any]:
    steps = recipe(text)
    files = [*_IN_EVERY_CELL, *(_file_of(wrapper) for wrapper, _ in steps.wrappers)]
    files += _users_files(steps.name) if spec.is_import_name(text) else [_file_of(steps.build)]
    return [_digests(files), [_release(package) for package in _BEHIND_PROBLEMS]]


def solver_version(text: str) -> list[Any]:
    name = spec.parse(text)[0]
    if name in PEERS:
        return [_digests([_file_of(PEERS[name].solve)]), [_release(package) for package in modules_of(text)]]
    package = Path(lipray.__file__).parent
    files = [path for path in package.rglob("*.py") if path.relative_to(package).parts[0] not in _IN_NO_CELL]
    return _digests([*files, _file_of(MethodSolver), *(_users_files(name) if spec.is_import_name(text) else [])])


def _file_of(definition: Any) -> Path:
    return Path(inspect.getfile(definition.func if isinstance(definition, functools.partial) else definition))


def _users_files(name: str) -> list[Path]:
    """The package that `module:attribute` lies in and, unless that is installed, the modules and packages beside it."""
    top = sys.modules[name.partition(":")[0].partition(".")[0]]
    places = [Path(place) for place in getattr(top, "__path__", None) or [getattr(top, "__file__", None)] if place]
    for folder in {place.parent for place in places if not any(place.parent.glob("*.dist-info"))}:
        places += [*folder.glob("*.py"), *(marker.parent for marker in folder.glob("*/__init__.py"))]
    return [path for place in places for path in (place.rglob("*.py") if place.is_dir() else [place]) if path.is_file()]


def _digests(files: Iterable[Path]) -> list[str]:
    """They hold no path, so that checkouts in several places can share their cells."""
    modules = [vars(module) for module in list(sys.modules.values()) if inspect.ismodule(module)]
    loaded = {module.get("__file__"): module.get("__spec__") for module in modules}
    digests = []
    for path in map(str, set(files)):
        first = now = file_digest(path)
        if path in loaded:
            if path not in _first_read or _first_read[path][0] is not loaded[path]:
                _first_read[path] = loaded[path], now
            first = _first_read[path][1]
        # After an edit, this process runs the old code and a new worker the new. Neither may pass for the other.
        digests.append(first + now)
    return sorted(digests)


@functools.cache
def _release(package: str) -> str:
    try:
        return importlib.metadata.version(_DISTRIBUTIONS.get(package, package))
    except importlib.metadata.PackageNotFoundError:
        return ""
