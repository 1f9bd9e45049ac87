"""Plan a sweep, and run the cells that are not stored yet."""

import re
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import Literal

import lipray
from lipray_bench import spec
from lipray_bench.cache import Cache
from lipray_bench.cells import Cell, Run, run_cell
from lipray_bench.problems import expand, make_problem
from lipray_bench.problems.data import Folder
from lipray_bench.solvers import make_solver


def sweep(
    problems: str | Iterable[str],
    solvers: str | Iterable[str],
    seeds: Iterable[int],
    budget: int | str,
    *,
    early_end: bool = False,
    folder: Folder | None = None,
    data: Folder | None = None,
    tag: str = "",
    workers: int | Literal["auto"] | None = None,
    address: str | None = None,
    timeout: float | None = None,
    progress: Callable[[Run, int, int], None] | None = None,
) -> list[Run]:
    """Run each solver on each problem with each seed.

    Args:
        problems: problems or suites, such as "bbob,d=5" or "rastrigin,d=2,shift,embed=72".
        solvers: methods or peers, such as "auto,pending=8", "cgp,lipschitz=known,noise=known" or "cma-es".
        budget: evaluations for each run, or text such as "50d" or "100d+100", where d is the dimension.
        early_end: stop a run on exact values once it has reached the last target.
        folder: where finished cells are kept. A cell that crashed is not kept, and is tried again next time.
        data: the folder of public data, for the problems that read it.
        tag: change it to run all but the peers' cells anew. An edit to their code does that by itself.
        workers: None runs the cells in this process; a number or "auto" runs so many Ray tasks at a time.
        address: a Ray cluster, as for `lipray.minimize`.
        timeout: the most seconds for one cell. Like `address`, it implies Ray.
        progress: called with each new run, the number of cells done, and their total.
    """
    cells = plan(problems, solvers, seeds, budget, early_end=early_end, data=data)
    return run_cells(
        cells, folder=folder, data=data, tag=tag, workers=workers, address=address, timeout=timeout, progress=progress
    )


def plan(
    problems: str | Iterable[str],
    solvers: str | Iterable[str],
    seeds: Iterable[int],
    budget: int | str,
    *,
    early_end: bool = False,
    data: Folder | None = None,
) -> list[Cell]:
    """The cells, seed by seed. Every name and option is checked before any is run."""
    problems = expand([problems] if isinstance(problems, str) else problems)
    made = {text: make_solver(text) for text in ([solvers] if isinstance(solvers, str) else solvers)}
    seeds = list(dict.fromkeys(spec.count("A seed", seed, 0) for seed in seeds))
    if not (problems and made and seeds):
        raise ValueError("A sweep needs at least one problem, one solver and one seed.")
    budgets = {}
    for text in problems:
        problem = make_problem(text, min(seeds), data)
        budgets[text] = _evaluations(budget, problem.dimension)
        for name, solver in made.items():
            try:
                solver.check(problem, budgets[text])
            except ValueError as error:
                raise ValueError(f"{name!r} on {text!r}: {error}") from error
    return [Cell(text, name, seed, budgets[text], early_end) for seed in seeds for text in problems for name in made]


def _evaluations(budget: int | str, dimension: int) -> int:
    match = re.fullmatch(r"([1-9][0-9]*)(d(?:\+([0-9]+))?)?", str(budget))
    if not match:
        raise ValueError(
            f"The budget must be a whole number above 0, or grow with the dimension as 50d or 100d+100, not {budget!r}."
        )
    count, per_dimension, extra = match.groups()
    return int(count) * dimension + int(extra or 0) if per_dimension else int(count)


def run_cells(
    cells: Sequence[Cell],
    *,
    folder: Folder | None = None,
    data: Folder | None = None,
    tag: str = "",
    workers: int | Literal["auto"] | None = None,
    address: str | None = None,
    timeout: float | None = None,
    progress: Callable[[Run, int, int], None] | None = None,
) -> list[Run]:
    """The cells' runs, in their order. The options are those of `sweep`."""
    if workers not in (None, "auto"):
        spec.count("workers", workers)
    if timeout is not None and spec.number("timeout", timeout) <= 0:
        raise ValueError(f"timeout must be above 0 seconds, not {timeout!r}.")
    cache = None if folder is None else Cache(folder, tag, data)
    runs = {cell: run for cell in cells if cache and (run := cache.load(cell))}
    if cache and cache.unchecked:
        warnings.warn(
            f"{cache.unchecked} cells of peers in {cache.folder} come from lipray 0.1 or 0.2, and are used as they "
            "are. To run today's versions of those peers, use another folder.",
            lipray.LiprayWarning,
            stacklevel=3,
        )
    missing = [cell for cell in dict.fromkeys(cells) if cell not in runs]
    total = len(runs) + len(missing)
    if not missing or (workers is None and address is None and timeout is None):
        outcomes = _in_this_process(missing, data)
    else:
        from lipray_bench.remote import on_ray

        outcomes = on_ray(missing, data, workers if isinstance(workers, int) else None, address, timeout)
    with closing(outcomes):
        for cell, run in outcomes:
            if cache and run.error is None:
                cache.save(run)
            runs[cell] = run
            if progress:
                progress(run, len(runs), total)
    return [runs[cell] for cell in cells]


def _in_this_process(cells: Sequence[Cell], data: Folder | None) -> Generator[tuple[Cell, Run], None, None]:
    for cell in cells:
        yield cell, run_cell(cell, data)
