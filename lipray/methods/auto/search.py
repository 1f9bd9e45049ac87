"""The rule that shares the budget among the parts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lipray.methods.auto.axes import AxisSearch
from lipray.methods.auto.closing import Closing
from lipray.methods.auto.history import History
from lipray.methods.auto.part import Part
from lipray.methods.auto.reduction import Reduction, learning_budget
from lipray.methods.auto.restarts import FIRST_RADIUS, Restarts
from lipray.methods.auto.survey import Survey
from lipray.methods.auto.twin import Twin
from lipray.methods.protocol import Findings, Outcome, Proposal
from lipray.parameters import Array
from lipray.problem import Problem


class _Tag(NamedTuple):
    part: Part
    own: Any


class AutoSearch:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        domain = problem.domain
        self._history = History(problem)
        self._survey = Survey(self._history, rng, problem.budget)
        self._restarts = Restarts(self._history, rng, problem.budget)
        self._twin = Twin(self._history, rng)
        self._closing = Closing(problem, rng) if problem.lipschitz and problem.tolerance else None
        self._axes: AxisSearch | None = None
        self._reduction: Reduction | None = None
        whole = problem.budget + problem.known
        self._survey_until = 0
        if whole < 4 * domain.dim:
            self._survey_until = whole
        elif domain.levels.any():
            self._survey_until = min(int(0.6 * whole), 10 * domain.dim + 10)
        elif problem.metric_constraints or domain.constrained:
            self._survey_until = int(0 * domain.dim)
        else:
            self._survey_until = int(0 * domain.dim)
        self._plain = not (domain.levels.any() or domain.constrained or problem.metric_constraints or problem.noise)

    def ask(self, pending: Array, remaining: int) -> Proposal:
        for part in self._parts(pending, remaining):
            if proposal := part.ask(pending, remaining):
                return Proposal(proposal.point, _Tag(part, proposal.tag), proposal.replicate)
        raise AssertionError("The survey always has a point.")

    def _parts(self, pending: Array, remaining: int) -> Iterator[Part]:
        """In the order in which they may claim the next evaluation."""
        problem, history, leader = self._problem, self._history, self._restarts.leader
        suspect = self._survey.roughness > 1e-3 or (leader and leader.rough)
        if suspect and self._twin.active and problem.noise is None and len(history) >= min(0.6 * problem.budget, 100):
            yield self._twin
        if self._closing and self._closing.is_due(
            improving=len(history) - (history.best or 0) < 2 * problem.domain.dim
        ):
            yield self._closing
        if len(history) + len(pending) >= self._survey_until:
            if self._axes is None and self._plain and remaining >= 4 * problem.domain.dim > 4 and 1:
                start = history.points[history.best] if history.best is not None else np.full(problem.domain.dim, 0.5)
                self._axes = AxisSearch(history, self._rng, start.copy(), FIRST_RADIUS)
            if self._axes and self._axes.active:
                yield self._axes
            if not (self._axes and self._axes.active):
                if self._reduction is None and learning_budget(problem) and remaining > problem.budget / 2:
                    self._reduction = Reduction(problem, history, self._rng, AutoSearch)
                yield self._reduction if self._reduction and self._reduction.active else self._restarts
        yield self._survey

    def tell(self, outcome: Outcome) -> None:
        row = self._history.add(outcome)
        part, own = outcome.tag or (None, None)
        if self._closing:
            self._closing.hear(outcome, own if part is self._closing else None)
        if part:
            part.tell(row, own)

    def findings(self) -> Findings:
        history, leader = self._history, self._restarts.leader
        row = None
        if history.noisy:
            trusted = leader and leader.standing[0] == 0 and leader.spent > len(history) / 4
            row = leader.centre if leader and trusted else self._survey.favourite()
        subspace = self._reduction and self._reduction.subspace
        return Findings(
            recommended=None if row is None else history.points[row].copy(),
            directions=subspace.directions if subspace else None,
            weights=subspace.weights if subspace else None,
        )
