"""Fits beside DFO-LS and SciPy, on NIST's and Moré and Wild's problems.

DATA holds nist/, with NIST's 27 files for nonlinear regression. It needs: pip install DFO-LS optimagic
Finished runs are kept, so the script can be stopped and started again.
"""

import math
from typing import Any

import numpy as np

from lipray_bench import Run, expand, sweep
from lipray_bench.measures import cost_to_solve, solved_fits
from results import Table, arguments, publish

BUDGET = "100d+100"
# For each row: its problems, its seeds, and the settings of lipray, DFO-LS and SciPy.
ROWS = {
    "NIST": ("nist", (21, 22), ("auto", "dfo-ls", "least-squares")),
    "Moré-Wild": ("more-wild", (21,), ("auto", "dfo-ls", "least-squares")),
}
NOISY = {
    "NIST, 1% noise": ("nist,relative_noise=0.01", (21,), ("auto", "dfo-ls,noisy", "least-squares,diff_step=0.01")),
}
# SciPy stands in for DFO-LS, which is no dependency of the tests.
TINY = {"Rosenbrock": ("more-wild-fit,name=rosenbrock_good_start", (21, 22), ("auto", *["least-squares"] * 2))}


def log_ratios(own: list[Run], peer: list[Run]) -> np.ndarray:
    """Of the evaluations, in the runs that both solve."""
    theirs = {(run.problem, run.seed): cost_to_solve(run) for run in peer}
    costs = [(cost_to_solve(run), theirs[run.problem, run.seed]) for run in own]
    return np.log([ours / other for ours, other in costs if math.isfinite(ours + other)])


def table(rows: dict[str, Any], **options: Any) -> Table:
    lines, logs, missed = [], [], 0
    for name, (suite, seeds, solvers) in rows.items():
        runs = [list(sweep(expand([suite]), solver, seeds, BUDGET, early_end=True, **options)) for solver in solvers]
        figures = [figure for own in runs for figure in solved_fits(own).values()]
        logs.append(log_ratios(runs[0], runs[1]))
        ratio = math.exp(logs[-1].mean())
        error = ratio * logs[-1].std(ddof=1) / math.sqrt(len(logs[-1]))
        cells = [f"{figure.solved}; {figure.evaluations:g}" for figure in figures]
        lines.append([f"{name}, of {figures[0].runs}", *cells, f"{ratio:.2f} ± {error:.2f}"])
        missed += figures[0].runs - figures[0].solved
    every = np.concatenate(logs)
    return Table(
        "Least squares",
        "Standard curve-fitting problems, with 100·(parameters + 1) evaluations. All solvers share the start; the "
        "peers restart at random. The ratio is a geometric mean over the "
        "runs that both solve. The method was tuned on these problems, in other boxes.",
        ["runs solved; median evaluations", "lipray", "DFO-LS", "SciPy", "lipray's evaluations over DFO-LS's"],
        lines,
        f"Runs that lipray does not solve: {missed}. It needs more evaluations than DFO-LS in {(every > 0).sum()} of "
        f"{len(every)}, at worst {math.exp(every.max()):.1f} times as many.",
    )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--data", metavar="DATA", help="the folder that holds nist/")
    parser.add_argument("--folder", default="out/bench", help="where finished runs are kept")
    parser.add_argument("--noisy", action="store_true", help="add noisy outputs, with the peers' settings for them")
    given = parser.parse_args()
    rows = ROWS | NOISY if given.noisy else ROWS
    publish(given, [table(TINY if given.tiny else rows, data=given.data, folder=given.folder)])
