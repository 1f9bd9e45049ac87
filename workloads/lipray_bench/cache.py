"""Finished cells, one JSON file each, so that a sweep goes on where it stopped."""

import functools
import hashlib
import importlib.metadata
import json
import os
from pathlib import Path

from lipray_bench import spec
from lipray_bench.cells import Cell, Run
from lipray_bench.solvers import PEERS, modules_of

# Raise this when a problem, a peer's settings or the record changes, to retire the cells that are stored.
REVISION = 1

_DISTRIBUTIONS = {"bayes_opt": "bayesian-optimization"}


class Cache:
    """`tag` names the state of code that has no version: it applies to all but a peer on a built-in problem."""

    def __init__(self, folder: str | os.PathLike[str], tag: str = "") -> None:
        self.folder, self.tag = Path(folder) / "cells", tag
        self.folder.mkdir(parents=True, exist_ok=True)

    def load(self, cell: Cell) -> Run | None:
        try:
            stored = json.loads(self._path(cell).read_text(encoding="utf-8"))
            return Run(**{**stored, **vars(cell), "trace": [tuple(step) for step in stored["trace"]]})
        except (FileNotFoundError, ValueError, TypeError, KeyError):  # A damaged cell is run again.
            return None

    def save(self, run: Run) -> None:
        path = self._path(run)
        draft = path.with_suffix(f".{os.getpid()}.tmp")
        draft.write_text(json.dumps(vars(run)), encoding="utf-8")
        draft.replace(path)

    def _path(self, cell: Cell) -> Path:
        problem, solver = spec.parse(cell.problem), spec.parse(cell.solver)
        tag = "" if solver[0] in PEERS and not spec.is_import_name(cell.problem) else self.tag
        release = _release(modules_of(cell.solver)[0])
        key = json.dumps(
            [REVISION, problem, solver, cell.seed, cell.budget, cell.early_end, release, tag], sort_keys=True
        )
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"


@functools.cache
def _release(module: str) -> str:
    try:
        return importlib.metadata.version(_DISTRIBUTIONS.get(module, module))
    except importlib.metadata.PackageNotFoundError:
        return ""
