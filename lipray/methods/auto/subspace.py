"""The part for many dimensions: find the few directions that matter, if there are such, and search along them."""

from dataclasses import replace

import numpy as np

from lipray.methods.auto.part import Part, SearchContext, StructureTest
from lipray.methods.protocol import Outcome, Proposal, Search
from lipray.methods.shared.plans import Plan
from lipray.models.subspace import NoSubspace, lift
from lipray.models.subspace_differences import differences_cost, learn_by_differences
from lipray.space.domain import Domain
from lipray.space.parameters import Array, Choice, Int
from lipray.space.problem import Problem
from lipray.space.space import Space

# Tuned on the partition paper's problems.
_FEWEST_AXES = 30
_AXES_PER_DIRECTION = 10
_MOST_DIRECTIONS = 8
_LEARNING_SHARE = 0.4  # of the budget
_SEARCH_SHARE = 0.7  # of what is left once the directions are known; the rest corrects for their error
_MOST_PER_DIRECTION = 500  # evaluations


def _learning_budget(problem: Problem) -> int:
    """What looking for a subspace may cost; 0 where it is not worth it."""
    axes = int(np.count_nonzero(problem.domain.levels == 0))
    if axes < _FEWEST_AXES or problem.noise:
        return 0
    most = min(axes // _AXES_PER_DIRECTION, _MOST_DIRECTIONS)
    costs = (differences_cost(axes, rank) for rank in range(2, most + 1))
    return max((cost for cost in costs if cost <= _LEARNING_SHARE * problem.budget), default=0)


class SubspaceLearner(StructureTest):
    """Looks for a subspace of the continuous axes, by finite differences."""

    def plan(self) -> Plan[None]:
        budget = _learning_budget(self._problem)
        free = np.count_nonzero(self._context.free)
        if not budget or free < _FEWEST_AXES or self._context.remaining <= self._problem.budget / 2:
            return
        if (self._context.discrete & self._context.free & (self._domain.levels == 0)).any():
            return  # the directions would differ from branch to branch
        self.exclusive = True
        learner = learn_by_differences(self._domain, self._rng, budget)
        try:
            points = next(learner)
            while True:
                points = learner.send((yield from self._evaluate(points, shared=False)))
        except StopIteration as end:
            self._context.subspace = end.value
        except NoSubspace:
            return


class SubspaceSearch(Part):
    """Runs a whole search of its own, on a box within the subspace and on the stepped axes."""

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._stepped = np.flatnonzero(self._domain.levels)
        self._inner: Search | None = None
        self._running: dict[int, Proposal] = {}
        self._left = 0

    def ask(self, pending: Array) -> Proposal | None:
        if self._context.subspace is None:
            return None
        directions = self._context.subspace.directions
        dim = len(directions) + len(self._stepped)
        if self._inner is None:
            self._left = min(int(_SEARCH_SHARE * self._context.remaining), _MOST_PER_DIRECTION * dim) + 1
            domain = self._inner_domain(len(directions))
            inner = Problem(domain, self._left, metric_constraints=self._problem.metric_constraints)
            self._inner = self._context.new_search(inner, self._rng)
        if not self._left:
            return None
        running = np.array([proposal.point for proposal in self._running.values()]).reshape(-1, dim)
        if (proposal := self._inner.ask(running, self._left)) is None:
            return None
        self._left -= 1
        self._running[self._left] = proposal
        return Proposal(self._lifted(proposal.point, directions), self._left)

    def tell(self, outcome: Outcome, row: int) -> None:
        assert self._inner
        proposal = self._running.pop(outcome.tag)
        self._inner.tell(replace(outcome, point=proposal.point, tag=proposal.tag))

    def _inner_domain(self, directions: int) -> Domain:
        levels = self._domain.levels
        stepped = [
            Choice(list(range(levels[axis]))) if self._domain.categorical[axis] else Int(1, int(levels[axis]))
            for axis in self._stepped
        ]
        return Domain(Space({f"x{k}": parameter for k, parameter in enumerate([(0, 1)] * directions + stepped)}))

    def _lifted(self, inner: Array, directions: Array) -> Array:
        coordinates, levels = np.split(inner, [len(directions)])
        # Nearly all of the cube lies within 1 of its centre along any one direction, however far its corners reach.
        reach = np.minimum(abs(directions).sum(1) / 2, 1.0)
        point = lift(0.5 + ((2 * coordinates - 1) * reach @ directions)[None], directions)[0]
        point[self._stepped] = levels
        return self._domain.repair(point)
