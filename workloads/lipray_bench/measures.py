"""The figures of the suites that COCO's targets do not suit: fits, designs, tuning, and experiments in batches."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lipray_bench.cells import Run
from lipray_bench.scores import Mean, grouped, mean_over_seeds

# How far above the best known value a design may lie, as shares of it.
DESIGN_TARGETS = np.array([0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001])


class Solved(NamedTuple):
    """How many of a solver's fits reached their target, and the medians of what those took."""

    solved: int
    runs: int
    evaluations: float
    rounds: float


def cost_to_solve(run: Run, *, rounds: bool = False) -> float:
    """The evaluations, or rounds, after which a fit's best-looking point stayed solved. Infinite if it failed."""
    if run.target is None or run.value is None or not run.value <= run.target:
        return math.inf
    cost = run.rounds if rounds else run.evaluations
    for evaluation, in_round, value in reversed(run.trace):
        if value > run.target:
            break
        cost = in_round if rounds else evaluation
    return cost


def solved_fits(runs: Iterable[Run]) -> dict[str, Solved]:
    summaries = {}
    for solver, own in grouped((run for run in runs if run.target is not None), "solver").items():
        costs = [(cost_to_solve(run), cost_to_solve(run, rounds=True)) for run in own]
        costs = [cost for cost in costs if math.isfinite(cost[0])]
        evaluations, rounds = np.median(costs, axis=0).tolist() if costs else (math.nan, math.nan)
        summaries[solver] = Solved(len(costs), len(own), evaluations, rounds)
    return summaries


def design_score(run: Run) -> float:
    """The share of `DESIGN_TARGETS` that a feasible point reached."""
    return math.nan if run.optimum is None else float(np.mean(run.regret <= abs(run.optimum) * DESIGN_TARGETS))


def scaled_regret(runs: Iterable[Run]) -> Callable[[Run], float]:
    """A run's regret, where 0 is the best value that these runs or random points found, and 1 the median point's."""
    tasks = grouped((run for run in runs if run.best_random is not None), "best_random", "median_random")
    lowest = {
        task: min([task[0], *(run.value for run in same if run.value is not None)]) for task, same in tasks.items()
    }

    def regret(run: Run) -> float:
        if run.value is None or run.median_random is None:
            return math.inf
        best = lowest[run.best_random, run.median_random]
        return (run.value - best) / (run.median_random - best)

    return regret


def scaled_regrets(runs: Sequence[Run]) -> dict[str, Mean]:
    """Each solver's mean `scaled_regret`, over the problems that have such a scale."""
    scaled = [run for run in runs if run.best_random is not None]
    regret = scaled_regret(scaled)
    return {solver: mean_over_seeds(own, regret) for solver, own in grouped(scaled, "solver").items()}


def shortfalls(runs: Iterable[Run], rounds: Sequence[int] = range(3, 9)) -> dict[str, Mean]:
    """Each solver's regret so far, as a mean over these rounds."""

    def shortfall(run: Run) -> float:
        return float(np.mean(run.regret_after(rounds, rounds=True)))

    return {solver: mean_over_seeds(own, shortfall) for solver, own in grouped(runs, "solver").items()}
