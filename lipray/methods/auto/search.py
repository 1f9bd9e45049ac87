"""The default method's parts, and the rule that gives each evaluation to one of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lipray.methods.auto.axes import AxisSearch
from lipray.methods.auto.bayesian import BayesianOptimisation
from lipray.methods.auto.part import Part, SearchContext
from lipray.methods.auto.proof import Proof
from lipray.methods.auto.related import RelatedStart
from lipray.methods.auto.restarts import Restarts
from lipray.methods.auto.retries import Retries
from lipray.methods.auto.screening import Screening
from lipray.methods.auto.smoothness import SmoothnessTest
from lipray.methods.auto.subspace import SubspaceLearner, SubspaceSearch
from lipray.methods.auto.untried import Untried
from lipray.methods.protocol import BarredResult, Findings, Funds, Outcome, Proposal
from lipray.space.parameters import Array
from lipray.space.problem import Problem
from lipray.space.slices import Slice

# In order of priority, for every problem. The last one never waits.
PARTS: tuple[type[Part], ...] = (
    Proof,
    RelatedStart,
    Untried,
    Screening,
    AxisSearch,
    SubspaceLearner,
    SubspaceSearch,
    SmoothnessTest,
    Restarts,
    BayesianOptimisation,
)


class _Tag(NamedTuple):
    part: Part
    own: Any


class AutoSearch:
    """Each evaluation goes to the first part that wants it."""

    def __init__(self, problem: Problem, rng: np.random.Generator, parts: Sequence[type[Part]] = PARTS) -> None:
        self._context = SearchContext(problem, rng, lambda inner, rng: AutoSearch(inner, rng, parts))
        self._parts = self._context.parts = [part(self._context) for part in parts if part.suits(problem)]
        self._retries = Retries(problem)
        self._widest_at = 0
        self._is_forecast = False
        self._asked = 0

    def plan_for(self, funds: Funds | None) -> None:
        self._context.funds = funds
        self._is_forecast = True

    def keep_to(self, part: Slice | None) -> None:
        self._context.slice = part

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        self._count(pending, remaining)
        if not self._context.slice and (retry := self._retries.ask()):
            return retry
        *choosers, last = (part for part in self._parts if part.keeps_to_a_slice or not self._context.slice)
        for part in choosers:
            if proposal := part.ask(pending):
                return _tagged(proposal, part)
            if part.exclusive:
                break
        proposal = last.ask(pending)
        return proposal and _tagged(proposal, last)

    def _count(self, pending: Array, remaining: int) -> None:
        context = self._context
        context.remaining = remaining
        if self._is_forecast:
            context.problem = replace(context.problem, budget=self._asked + remaining)
        self._asked += 1
        if len(pending) + 1 >= context.width or context.spent > self._widest_at + 2 * context.width:
            context.width = len(pending) + 1
            self._widest_at = context.spent

    def tell(self, outcome: Outcome) -> None:
        context = self._context
        context.steps_spent += outcome.evaluated * len(outcome.curve)
        if outcome.value is None and outcome.tag is None and not context.problem.domain.allowed(outcome.point):
            return  # no model needs to learn where the constraints on parameters lie
        if (settled := self._retries.settle(outcome)) is None:
            return
        outcome = settled
        asker, own = outcome.tag or (None, None)
        row = context.history.add(outcome) if asker is None or asker.shares(own) else -1
        untagged = replace(outcome, tag=None)
        for part in self._parts:
            if part is asker:
                part.tell(replace(outcome, tag=own), row)
            else:
                part.overhear(untagged)

    def learn(self, result: BarredResult) -> None:
        self._context.history.barred.append(result)

    def sees_noise(self) -> bool:
        return any(part.sees_noise() for part in self._parts)

    def findings(self) -> Findings:
        findings = Findings(self._context.recommended(), converged=sum(part.converged for part in self._parts))
        if subspace := self._context.subspace:
            return replace(findings, directions=subspace.directions, weights=subspace.weights)
        return findings


def _tagged(proposal: Proposal, part: Part) -> Proposal:
    return Proposal(proposal.point, _Tag(part, proposal.tag), proposal.replicate)
