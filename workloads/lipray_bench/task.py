"""A problem as a solver sees it. Every evaluation of every solver is counted and recorded here."""

import heapq
import itertools
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from lipray_bench.problems.problem import Array, Clock, Observation, Problem

INFEASIBLE_PENALTY = 1e6


class Finished(BaseException):
    """Ends a solver when its budget is spent. It is no Exception, so that a solver does not catch it by accident."""


class Answer(NamedTuple):
    """What a solver has to say at the end: the point that it recommends, its gap, and other figures."""

    x: Any = None
    gap: float | None = None
    gap_kind: str | None = None
    notes: dict[str, Any] | None = None


class Searcher(Protocol):
    """A solver that `Task.run` drives. `trial` is whatever it knows a trial by, and `seconds` how long that has run."""

    def ask(self, time_left: float) -> tuple[Any, Any] | None:
        """A trial and its point, or None to leave the worker idle until the next result."""

    def stops(self, trial: Any, step: int, value: float, seconds: float) -> bool:
        """Whether a training ends at this step, which is not its last."""

    def tell(self, trial: Any, value: float, seconds: float) -> None: ...


class Task:
    """Call it with a vector inside `bounds`, or give `evaluate` a point of `space`, until the run is ended for you.

    Attributes:
        space: as for `lipray.minimize`.
        bounds: a row (low, high) for each axis. Named parameters are mapped to [0, 1], and rounded to their levels.
        constraints: the names of the margins that `evaluate` returns.
        goals: the names of the values that `evaluate_goals` returns; empty for a problem with one value.
        conditions: for each conditional parameter, the values that earlier ones must have; see `is_active`.
        start: the point of `space` at which to begin, if the problem has one.
        steps: how many steps a full training has; 1 for a problem without curves.
        rng: a generator made from `seed`, for the solver's own use.
        evaluations: how many are spent. With curves, that is the steps so far in full trainings, rounded up.
        round: how many evaluations lie end to end so far; less than `evaluations` if some ran side by side.
        clock: the seconds and the workers of a run on the clock, or None. Such a run goes through `run`.
        cheap, related, features: as in `Problem`.
    """

    def __init__(self, problem: Problem, budget: int, seed: int, good_enough: float = -math.inf) -> None:
        self.space = problem.space
        self.dimension = problem.dimension
        self.bounds = np.tile([0.0, 1.0], (self.dimension, 1)) if isinstance(self.space, Mapping) else problem.bounds
        self.constraints = (*problem.constraints, *problem.rules)
        self.goals = problem.goals
        self.conditions = problem.conditions
        self.is_active = problem.is_active
        self.start = problem.start
        self.steps = problem.steps
        self.clock = problem.clock
        self.cheap = problem.cheap
        self.related = problem.related
        self.features = problem.features
        self.budget = budget
        self.seed = seed
        self.rng = np.random.default_rng([seed, 2])
        self.evaluations = 0
        self.round = 0
        self.steps_left = budget * problem.steps
        self.objective_seconds = 0.0
        self.trace: list[tuple[int, int, float]] = []
        self.front_trace: list[list[float]] = []
        self.best_point: Any = None
        self._problem = problem
        self._running = False
        self._good_enough = good_enough
        self._noise = np.random.default_rng([seed, 1])
        self._best_seen = math.inf

    @property
    def over(self) -> bool:
        return self.steps_left <= 0 or bool(self.trace and self.trace[-1][2] <= self._good_enough)

    def evaluate(self, x: Any, in_round: int | None = None) -> tuple[float, Array]:
        """The observed value at a point of `space`, and the margins, which must be at most 0."""
        if self.goals:
            raise ValueError("This solver takes one value, and the problem has several goals. Use task.evaluate_goals.")
        seen = self._observe(x, in_round)
        return seen.value, seen.margins

    def evaluate_goals(self, x: Any, in_round: int | None = None) -> tuple[Array, Array]:
        """The same with an array of values, one for each goal. All are minimised."""
        seen = self._observe(x, in_round)
        return np.atleast_1d(seen.value), seen.margins

    def residuals(self, x: Any, in_round: int | None = None) -> Array:
        """The observed residuals of a fit at a point of `space`."""
        if not self._problem.residuals:
            raise ValueError("This solver needs residuals, and the problem has none. Give it a fit, such as nist.")
        return self._observe(x, in_round).residuals

    def _observe(self, x: Any, in_round: int | None) -> Observation:
        self._spend(self.steps, in_round)
        started = time.process_time()
        x = self._inside(x)
        seen = self._problem.observe(x, self._noise)
        if self._problem.rules:
            margins = np.append(seen.margins, [margin(x) for margin in self._problem.rules.values()])
            seen = seen._replace(margins=margins)
        if (seen.margins <= 0).all():
            self._record(x, seen.value, seen.exact)
        self.objective_seconds += time.process_time() - started
        return seen

    def train(self, x: Any) -> Iterator[float]:
        """The observed value after each step. Only the steps taken are paid for, and only the last is an answer."""
        problem = self._problem
        if problem.curve is None:
            yield self.evaluate(x)[0]
            return
        started = time.process_time()
        curve = problem.curve(problem.active(self._inside(x))).tolist()
        self.objective_seconds += time.process_time() - started
        for step, exact in enumerate(curve, 1):
            self._spend(1)
            value = problem.distort(exact, self._noise) if problem.distort else exact
            if step == self.steps:
                self._record(x, value, exact)
            yield value

    def run(self, searcher: Searcher) -> None:
        """Keep the clock's workers busy until its time or the budget is spent. Only what ends in time counts."""
        self._running = True
        clock = self.clock or Clock(math.inf)
        now = 0.0
        order = itertools.count()
        # For each busy worker: when its next step ends, and what is needed to take that step.
        busy: list[tuple[float, int, float, Any, Iterator[tuple[int, float]], list[float]]] = []

        def think(call: Any, *arguments: Any) -> Any:
            nonlocal now
            started = time.process_time()
            answer = call(*arguments)
            now += time.process_time() - started if clock.thinking else 0.0
            return answer

        while not self.over:
            while len(busy) < clock.workers and now < clock.seconds:
                if (asked := think(searcher.ask, clock.seconds - now)) is None:
                    break
                trial, x = asked
                times = self._times(x)
                heapq.heappush(busy, (now + times[0], next(order), now, trial, enumerate(self.train(x), 1), times))
            if not busy or busy[0][0] > clock.seconds:
                return
            due, number, began, trial, training, times = heapq.heappop(busy)
            now = max(now, due)
            step, value = next(training)
            if step == self.steps:
                think(searcher.tell, trial, value, times[-1])
            elif not think(searcher.stops, trial, step, value, times[step - 1]):
                heapq.heappush(busy, (began + times[step], number, began, trial, training, times))

    def _times(self, x: Any) -> list[float]:
        """The seconds from a trial's start to the end of each step. Without a clock, a step takes one."""
        if self.clock is None or self._problem.cost is None:
            return np.arange(1.0, self.steps + 1).tolist()
        started = time.process_time()
        times = self.clock.overhead + np.atleast_1d(self._problem.cost(self._problem.active(self._inside(x))))
        self.objective_seconds += time.process_time() - started
        return times.tolist()

    def _inside(self, x: Any) -> Any:
        return dict(x) if isinstance(self.space, Mapping) else np.clip(x, *self.bounds.T)

    def _spend(self, steps: int, in_round: int | None = None) -> None:
        if self.clock and not self._running:
            raise ValueError("On the clock, a solver hands its ask and tell to task.run.")
        if self.over or steps > self.steps_left:
            raise Finished
        self.steps_left -= steps
        before = self.evaluations
        self.evaluations = self.budget - self.steps_left // self.steps
        self.round = self.round + self.evaluations - before if in_round is None else in_round

    def _record(self, x: Any, value: Any, exact: Any) -> None:
        if self.goals:
            earlier = np.reshape(self.front_trace, (-1, 1 + len(self.goals)))[:, 1:]
            if np.isfinite(value).all() and not (earlier <= exact).all(axis=1).any():
                self.front_trace.append([self.evaluations, *exact.tolist()])
        elif -math.inf < value < self._best_seen:
            self._best_seen = value
            self.best_point = x
            self.trace.append((self.evaluations, self.round, exact))

    def __call__(self, vector: Array) -> float:
        """The observed value at a vector, plus a large penalty that grows with each broken constraint."""
        return self.penalised(self.decode(vector))

    def penalised(self, x: Any) -> float:
        """The same for a point of `space`."""
        value, margins = self.evaluate(x)
        excess = float(np.maximum(margins, 0).sum())
        return value + INFEASIBLE_PENALTY * (1 + excess) if excess else value

    def decode(self, vector: Array) -> Any:
        """The point of `space` for a vector inside `bounds`."""
        if not isinstance(self.space, Mapping):
            return vector
        return self._problem.point_at(np.clip(vector, 0, 1).tolist())
