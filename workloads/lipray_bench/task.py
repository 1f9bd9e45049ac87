"""A problem as a solver sees it. Every evaluation of every solver is counted and recorded here."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.problem import Array, Problem

INFEASIBLE_PENALTY = 1e6


class Finished(BaseException):
    """Ends a solver when its budget is spent. It is no Exception, so that a solver does not catch it by accident."""


class Task:
    """Call it with a vector inside `bounds`, or give `evaluate` a point of `space`, until the run is ended for you.

    Attributes:
        space: as for `lipray.minimize`.
        bounds: a row (low, high) for each axis. Named parameters are mapped to [0, 1], and rounded to their levels.
        constraints: the names of the margins that `evaluate` returns.
        rng: a generator made from `seed`, for the solver's own use.
        round: how many evaluations lie end to end so far; less than `evaluations` if some ran side by side.
    """

    def __init__(self, problem: Problem, budget: int, seed: int, good_enough: float = -math.inf) -> None:
        self.space, self.constraints, self.dimension = problem.space, problem.constraints, problem.dimension
        self.bounds = np.tile([0.0, 1.0], (self.dimension, 1)) if isinstance(self.space, Mapping) else problem.bounds
        self.budget, self.seed = budget, seed
        self.rng = np.random.default_rng([seed, 2])
        self.evaluations = self.round = 0
        self.objective_seconds = 0.0
        self.trace: list[tuple[int, int, float]] = []
        self._problem, self._good_enough = problem, good_enough
        self._noise = np.random.default_rng([seed, 1])
        self._best_seen = math.inf

    @property
    def over(self) -> bool:
        return self.evaluations >= self.budget or bool(self.trace and self.trace[-1][2] <= self._good_enough)

    def evaluate(self, x: Any, in_round: int | None = None) -> tuple[float, Array]:
        """The observed value at a point of `space`, and the margins, which must be at most 0."""
        if self.over:
            raise Finished
        started = time.process_time()
        x = dict(x) if isinstance(self.space, Mapping) else np.clip(x, *self.bounds.T)
        exact, margins = self._problem.exact(x)
        seen = self._problem.distort(exact, self._noise) if self._problem.distort else exact
        self.evaluations += 1
        self.round = self.round + 1 if in_round is None else in_round
        if -math.inf < seen < self._best_seen and (margins <= 0).all():
            self._best_seen = seen
            self.trace.append((self.evaluations, self.round, exact))
        self.objective_seconds += time.process_time() - started
        return seen, margins

    def __call__(self, vector: Array) -> float:
        """The observed value at a vector, plus a large penalty that grows with each broken constraint."""
        value, margins = self.evaluate(self.decode(vector))
        excess = float(np.maximum(margins, 0).sum())
        return value + INFEASIBLE_PENALTY * (1 + excess) if excess else value

    def decode(self, vector: Array) -> Any:
        """The point of `space` for a vector inside `bounds`."""
        if not isinstance(self.space, Mapping):
            return vector
        places = np.clip(vector, 0, 1).tolist()
        return {name: _value_at(place, p) for (name, p), place in zip(self.space.items(), places, strict=True)}


def as_parameter(parameter: Any) -> Any:
    return parameter if isinstance(parameter, lipray.Float | lipray.Int | lipray.Choice) else lipray.Float(*parameter)


def _value_at(place: float, parameter: Any) -> Any:
    p = as_parameter(parameter)
    if isinstance(p, lipray.Choice):
        options = list(p.values)
        return options[min(int(place * len(options)), len(options) - 1)]
    half_step = (p.step or 0) / 2
    low, high = p.low - half_step, p.high + half_step
    if p.log:
        low = max(low, p.low / 2)
    value = low * (high / low) ** place if p.log else low + place * (high - low)
    if p.step:
        last = math.floor((p.high - p.low) / p.step + 1e-9)
        value = p.low + p.step * min(round((value - p.low) / p.step), last)
    return min(max(value, p.low), p.high)
