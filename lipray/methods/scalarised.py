"""Several goals for a method that knows only one value, in the manner of ParEGO (Knowles, 2006).

ParEGO draws new weights for every point. A method here cannot unlearn a value, so weights last for a round, and
each round is a fresh search that is told all the results so far.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lipray.methods.protocol import Method, Outcome, Proposal, Search
from lipray.models.pareto import non_dominated
from lipray.models.sobol import SobolPoints
from lipray.space.parameters import Array
from lipray.space.problem import Problem

_AUGMENTATION = 0.05  # Knowles's ρ
_OPENING_SHARE = 0.1
_LEAST_OPENING = 3
_ROUNDS = 8
_SHORTEST_ROUND = 10


@dataclass(frozen=True)
class Scalarised:
    method: Method

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        return _Rounds(self.method, problem, rng)


class _Tag(NamedTuple):
    round: int
    own: Any


class _Chebyshev:
    """The largest weighted goal plus a little of their sum, with each goal scaled to the front's range."""

    def __init__(self, values: Array, weights: Array) -> None:
        front = values[non_dominated(values)]
        self._best = front.min(0)
        ranges = np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), np.ptp(values, axis=0))
        self._factors = weights / np.where(ranges > 0, ranges, 1.0)

    def __call__(self, values: Array) -> float:
        weighted = self._factors * (values - self._best)
        return float(weighted.max() + _AUGMENTATION * weighted.sum())


class _Rounds:
    def __init__(self, method: Method, problem: Problem, rng: np.random.Generator) -> None:
        self._method = method
        self._goals = problem.n_goals
        self._problem = replace(problem, n_goals=1)
        self._rng = rng
        method.start(self._problem, rng.spawn(1)[0])  # so that a refusal comes before any evaluation
        self._opening = SobolPoints(problem.domain, rng.spawn(1)[0])
        self._opening_size = max(_LEAST_OPENING, int(_OPENING_SHARE * problem.budget))
        self._round_length = max(_SHORTEST_ROUND, problem.budget // _ROUNDS)
        self._outcomes: list[Outcome] = []
        self._with_values = 0
        self._round = 0
        self._round_ends = 0
        self._search: Search | None = None
        self._scalarise: _Chebyshev | None = None

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        if self._with_values < self._opening_size:
            return Proposal(self._opening.next())
        if self._search is None or len(self._outcomes) >= self._round_ends:
            self._search = self._next_round(remaining, len(pending))
        proposal = self._search.ask(pending, remaining)
        return proposal and replace(proposal, tag=_Tag(self._round, proposal.tag))

    def _next_round(self, remaining: int, pending: int) -> Search:
        weights = self._rng.dirichlet(np.ones(self._goals)) if self._round else np.full(self._goals, 1 / self._goals)
        usable = [o for o in self._outcomes if o.feasible] or [o for o in self._outcomes if o.values is not None]
        self._scalarise = _Chebyshev(np.array([outcome.values for outcome in usable]), weights)
        self._round += 1
        self._round_ends = len(self._outcomes) + pending + self._round_length
        problem = replace(self._problem, budget=remaining, known=len(self._outcomes), x0=pending)
        search = self._method.start(problem, self._rng.spawn(1)[0])
        for outcome in self._outcomes:
            search.tell(self._with_one_value(outcome, None))
        return search

    def tell(self, outcome: Outcome) -> None:
        if outcome.evaluated:
            self._outcomes.append(outcome)
            if outcome.values is not None:
                self._with_values += 1
        is_own = isinstance(outcome.tag, _Tag) and outcome.tag.round == self._round
        if self._search is not None and (is_own or outcome.evaluated):
            self._search.tell(self._with_one_value(outcome, outcome.tag.own if is_own else None))

    def _with_one_value(self, outcome: Outcome, tag: Any) -> Outcome:
        assert self._scalarise
        value = None if outcome.values is None else self._scalarise(outcome.values)
        return replace(outcome, value=value, values=None, tag=tag)


def for_problem(method: Method, problem: Problem) -> Method:
    """The method itself, unless there are several goals and it does not say that it handles them."""
    return Scalarised(method) if problem.n_goals > 1 and not getattr(method, "handles_goals", False) else method
