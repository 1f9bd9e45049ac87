"""Finished cells, one JSON file each, so that a sweep goes on where it stopped.

A file's name is a digest of all that decides the cell's outcome: its settings, its code and its data. So several
versions of the code can share a folder.
"""

import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lipray.files import write_atomically
from lipray_bench import spec
from lipray_bench.cells import Cell, Run
from lipray_bench.problems import make_problem
from lipray_bench.problems.data import Folder, file_digest
from lipray_bench.solvers import PEERS
from lipray_bench.versions import problem_version, solver_version

_PARAMETER_FIELDS = ("low", "high", "log", "step", "values", "ordered")
_NAME_LENGTH = 32
_RELEASED_NAMES = "?" * 24 + ".json"  # lipray 0.1 and 0.2, whose digests cannot be worked out again


class Cache:
    """`tag` stands for whatever else has changed. It applies to all cells but a peer's on a built-in problem.

    Attributes:
        unchecked: how many of the loaded cells are a peer's that lipray 0.1 or 0.2 stored.
    """

    def __init__(self, folder: Folder, tag: str = "", data: Folder | None = None) -> None:
        self.folder = Path(folder) / "cells"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.tag = tag
        self.unchecked = 0
        # Each digest is taken once, before the cell runs, so an edit during the sweep does not pass for what ran.
        self._problem = functools.cache(problem_version)
        self._solver = functools.cache(solver_version)
        self._inputs = functools.cache(functools.partial(_inputs, data=data))
        self._released = {_digest(_settings(run)): run for run in _read_all(self.folder, _RELEASED_NAMES)}

    def load(self, cell: Cell) -> Run | None:
        run = _read(self._path(cell))
        if run is None and _is_a_peer_on_a_built_in(cell) and (run := self._released.get(_digest(_settings(cell)))):
            self.unchecked += 1
        return run and replace(run, **vars(cell))

    def save(self, run: Run) -> None:
        write_atomically(self._path(run), json.dumps(vars(run)).encode(), durably=False)

    def _path(self, cell: Cell) -> Path:
        code = [self._problem(cell.problem), self._solver(cell.solver)]
        tag = "" if _is_a_peer_on_a_built_in(cell) else self.tag
        return self.folder / f"{_digest([*_settings(cell), code, self._inputs(cell.problem, cell.seed), tag])}.json"


def stored_runs(folder: Folder) -> list[Run]:
    """Every cell in a sweep's folder, oldest first, whatever code or release it came from."""
    cells = Path(folder) / "cells"
    if not cells.is_dir():
        raise ValueError(f"{folder} is not the folder of a sweep: it holds no folder named cells.")
    return _read_all(cells, "*.json")


def _read_all(folder: Path, pattern: str) -> list[Run]:
    paths = sorted(folder.glob(pattern), key=lambda path: path.stat().st_mtime_ns)
    return [run for path in paths if (run := _read(path))]


def _read(path: Path) -> Run | None:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        return Run(**{**stored, "trace": [tuple(step) for step in stored["trace"]]})
    except (FileNotFoundError, ValueError, TypeError, KeyError):  # A damaged cell is run again.
        return None


def _digest(key: list[Any]) -> str:
    return hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:_NAME_LENGTH]


def _is_a_peer_on_a_built_in(cell: Cell) -> bool:
    return spec.parse(cell.solver)[0] in PEERS and not spec.is_import_name(cell.problem)


def _settings(cell: Cell) -> list[Any]:
    return [spec.parse(cell.problem), spec.parse(cell.solver), cell.seed, cell.budget, cell.early_end]


def _inputs(problem_text: str, seed: int, data: Folder | None) -> list[Any]:
    """The problem's space, the contents of its files, and its related studies."""
    try:
        problem = make_problem(problem_text, seed, data)
    except (Exception, SystemExit):  # The cell will crash in the same way, and say why.
        return []
    parameters = problem.space.values() if isinstance(problem.space, Mapping) else ()
    fields = [repr([getattr(each, name, None) for name in _PARAMETER_FIELDS]) for each in parameters]
    return [fields, [file_digest(path) for path in problem.files], problem.related]
