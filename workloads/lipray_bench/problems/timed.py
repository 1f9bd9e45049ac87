"""Wrappers that put a problem with costs on a simulated clock. They take what those of `wrappers` do."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from lipray_bench.problems.problem import Clock, Problem
from lipray_bench.spec import count, number

RANDOM_CONFIGURATIONS = 2000
# Each trial takes this share of the mean cost more, so that the cheapest points do not make runs of thousands.
OVERHEAD = 0.05


def for_the_time_of(problem: Problem, configurations: float, rng: np.random.Generator) -> Problem:
    """The time that so many random configurations take on average, one after another."""
    _check(problem, "time", configurations)
    mean = _mean_cost(problem)
    return replace(problem, clock=Clock(configurations * mean, overhead=OVERHEAD * mean))


def for_seconds(problem: Problem, seconds: float, rng: np.random.Generator) -> Problem:
    _check(problem, "seconds", seconds)
    return replace(problem, clock=Clock(float(seconds)))


def on_workers(problem: Problem, workers: int, rng: np.random.Generator) -> Problem:
    return _set(problem, workers=count("workers", workers))


def with_overhead(problem: Problem, seconds: float, rng: np.random.Generator) -> Problem:
    return _set(problem, overhead=number("overhead", seconds, 0))


def with_thinking(problem: Problem, flag: bool, rng: np.random.Generator) -> Problem:
    return _set(problem, thinking=True)


def _check(problem: Problem, option: str, amount: float) -> None:
    if number(option, amount) <= 0:
        raise ValueError(f"{option} must be above 0, not {amount!r}.")
    if problem.clock:
        raise ValueError("Give one of time and seconds.")
    if problem.cost is None or problem.constraints or problem.rules or problem.residuals:
        raise ValueError(f"{option} needs a problem with costs, one value and no constraints, as YAHPO's tasks are.")


def _set(problem: Problem, **changes: Any) -> Problem:
    if problem.clock is None:
        raise ValueError(f"{min(changes)} needs a clock. Give time or seconds too.")
    return replace(problem, clock=problem.clock._replace(**changes))


@functools.lru_cache(256)
def _mean_cost(problem: Problem) -> float:
    cost: Any = problem.cost
    rows = np.random.default_rng(0).random((RANDOM_CONFIGURATIONS, problem.dimension)).tolist()
    return float(np.mean([np.max(cost(problem.active(problem.point_at(row)))) for row in rows]))
