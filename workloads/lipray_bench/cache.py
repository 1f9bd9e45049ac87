"""Finished cells, one JSON file each, so that a sweep goes on where it stopped.

A file's name is a digest of all that decides the cell's outcome: its settings, its code and its data. So several
versions of the code can share a folder.
"""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lipray.files import write_atomically
from lipray_bench import sources, spec
from lipray_bench.cells import Cell, Run, run_cell
from lipray_bench.fingerprint import Fingerprint, dotted_name_of
from lipray_bench.problems import make_problem, recipe
from lipray_bench.problems.data import Folder, file_digest
from lipray_bench.solvers import METHODS, PEERS, MethodSolver, make_solver, method_class, modules_of

_PARAMETER_FIELDS = ("low", "high", "log", "step", "values", "ordered")


class Cache:
    """`tag` stands for whatever else has changed. It applies to all cells but a peer's on a built-in problem.

    Attributes:
        unchecked: how many of the loaded cells were stored by lipray 0.1.0, which kept no digest of the code.
    """

    def __init__(self, folder: Folder, tag: str = "", data: Folder | None = None) -> None:
        self.folder = Path(folder) / "cells"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.tag = tag
        self.unchecked = 0
        # Each digest is taken once, before the cell runs, so an edit during the sweep does not pass for what ran.
        self._code = functools.cache(_code_digest)
        self._inputs = functools.cache(functools.partial(_inputs, data=data))

    def load(self, cell: Cell) -> Run | None:
        run = _read(self._path(cell), cell)
        if run is None and (run := _read(self._unchecked_path(cell), cell)):
            self.unchecked += 1
        return run

    def save(self, run: Run) -> None:
        write_atomically(self._path(run), json.dumps(vars(run)).encode(), durably=False)

    def _path(self, cell: Cell) -> Path:
        code = self._code(cell.problem, cell.solver)
        return self._named(*_settings(cell), code, self._inputs(cell.problem, cell.seed), self._tag(cell))

    def _unchecked_path(self, cell: Cell) -> Path:
        """Where lipray 0.1.0 kept the cell."""
        return self._named(1, *_settings(cell), sources.release(modules_of(cell.solver)[0]), self._tag(cell))

    def _tag(self, cell: Cell) -> str:
        is_peer = spec.parse(cell.solver)[0] in PEERS
        return "" if is_peer and not spec.is_import_name(cell.problem) else self.tag

    def _named(self, *key: Any) -> Path:
        digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
        return self.folder / f"{digest[:24]}.json"


def _read(path: Path, cell: Cell) -> Run | None:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        return Run(**{**stored, **vars(cell), "trace": [tuple(step) for step in stored["trace"]]})
    except (FileNotFoundError, ValueError, TypeError, KeyError):  # A damaged cell is run again.
        return None


def _settings(cell: Cell) -> list[Any]:
    return [spec.parse(cell.problem), spec.parse(cell.solver), cell.seed, cell.budget, cell.early_end]


def _code_digest(problem_text: str, solver_text: str) -> list[Any]:
    named = [spec.parse(text)[0] for text in (problem_text, solver_text) if spec.is_import_name(text)]
    named = [name.replace(":", ".") for name in named]
    problem = recipe(problem_text)
    solver = make_solver(solver_text)
    build = problem.build
    fixed: tuple[Any, ...] = ()
    if isinstance(build, functools.partial) and not spec.is_import_name(problem_text):
        fixed = build.args
        build = build.func
    code = Fingerprint(own=(name.partition(".")[0] for name in named))
    code.add(*named, lookups=True)
    code.add(*modules_of(solver_text))
    wrappers = [dotted_name_of(wrapper) for wrapper, _ in problem.wrappers]
    code.add(dotted_name_of(run_cell), dotted_name_of(build), *wrappers)
    if not isinstance(solver, MethodSolver):
        code.add(dotted_name_of(solver.function))
    if code.reaches("lipray"):  # Code that calls lipray itself may ask for any method by name.
        code.add(*(dotted_name_of(method_class(name)) for name in METHODS))
    code.add(dotted_name_of(solver))
    if isinstance(solver, MethodSolver):
        code.add(dotted_name_of(method_class(solver.method)))
    return [code.digest, repr(fixed), wrappers]


def _inputs(problem_text: str, seed: int, data: Folder | None) -> list[Any]:
    """The problem's space and the contents of its files."""
    try:
        problem = make_problem(problem_text, seed, data)
    except (Exception, SystemExit):  # The cell will crash in the same way, and say why.
        return []
    parameters = problem.space.values() if isinstance(problem.space, Mapping) else ()
    fields = [repr([getattr(each, name, None) for name in _PARAMETER_FIELDS]) for each in parameters]
    return [fields, [file_digest(path) for path in problem.files]]
