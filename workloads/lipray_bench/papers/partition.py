"""Sunkara and Tripathy, "Adaptive Partitioning Schemes for Optimistic Optimization" (ICML 2025): Figures 3 and 7.

The paper runs a method that plans for its budget once for each of 100 budgets. Here a curve is one run's history, so
only its end compares with the paper's.
"""

from lipray_bench.papers.report import Experiment, Report, RunCells

BUDGET = 2000
SOLVERS = ["sequool-subspace", "sequool", "resoo", "soo", "direct", "dual-annealing", "cma-es", "random"]
WITH_A_NETWORK = ["sequool-subspace,learner=network", "sequool-adaptive"]


def experiments(full: bool) -> list[Experiment]:
    solvers, seeds = ([*SOLVERS, *WITH_A_NETWORK, "auto"], 10) if full else (SOLVERS, 5)
    return [
        Experiment("d72", ["partition-72"], solvers, seeds, BUDGET),
        Experiment("d5", ["partition-5"], solvers, seeds, BUDGET),
    ]


def regenerate(report: Report, full: bool, run_cells: RunCells) -> None:
    report.add_sweeps(experiments(full), run_cells)
