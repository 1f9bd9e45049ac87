"""How the scripts here run their cells: on Ray, kept in out/bench, and with no crash passed over; and their ratios."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lipray_bench import Run
from lipray_bench.cells import Cell
from lipray_bench.runner import plan, run_cells
from results import ratio_and_error

FOLDER = "out/bench"


def finished(cells: Sequence[Cell], tag: str = "") -> list[Run]:
    return sound(run_cells(cells, folder=FOLDER, tag=tag, workers="auto"))


def sound(runs: list[Run]) -> list[Run]:
    for run in runs:
        if run.error:
            raise SystemExit(f"{run.solver} crashed on {run.problem}, seed {run.seed}:\n{run.error}")
    return runs


def swept(
    problems: str | Iterable[str], solvers: str | Iterable[str], seeds: Iterable[int], budget: int, tag: str = ""
) -> list[Run]:
    return finished(plan(problems, solvers, seeds, budget), tag)


def ratio(ours: Sequence[Run], theirs: Sequence[Run], figure: Callable[[Run], float]) -> str:
    """Of the two means, with its standard error by the delta method on the seeds' pairs."""
    seeds = sorted({run.seed for run in ours})
    top, bottom = (
        [np.mean([figure(run) for run in runs if run.seed == seed]) for seed in seeds] for runs in (ours, theirs)
    )
    return ratio_and_error(top, bottom)
