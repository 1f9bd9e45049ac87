"""Sunkara and Tripathy, "Adaptive Partitioning Schemes for Optimistic Optimization" (ICML 2025): Figures 3 and 7.

The paper runs a method that plans for its budget once for each of 100 budgets. Here a curve is one run's history, so
only its end compares with the paper's. Its random search is in the learned subspace, and ours in the whole space.
Its HEBO, REMBO and HeSBO are left out, and SLSQP, the closest rival, is added.
"""

from lipray_bench.papers.report import Experiment, Report, RunCells
from lipray_bench.problems import SUITES

BUDGET = 2000
SOLVERS = ["sequool-subspace", "sequool", "resoo", "soo", "direct", "dual-annealing", "cma-es", "slsqp", "random"]
WITH_A_NETWORK = ["sequool-subspace,learner=network", "sequool-adaptive"]


def experiments(full: bool) -> list[Experiment]:
    solvers = [*SOLVERS, *WITH_A_NETWORK, "auto"] if full else SOLVERS
    seeds = 10 if full else 3
    *two_hidden, hartmann = SUITES["partition-72"]
    # RESOO is told the hidden dimension; the other solvers are not.
    told_six = ["resoo,m=6" if name == "resoo" else name for name in solvers]
    return [
        Experiment("d72", two_hidden, solvers, seeds, BUDGET),
        Experiment("d72-hartmann", [hartmann], told_six, seeds, BUDGET),
        Experiment("d5", ["partition-5"], solvers, seeds, BUDGET),
    ]


def regenerate(report: Report, full: bool, run_cells: RunCells) -> None:
    report.add_sweeps(experiments(full), run_cells)
