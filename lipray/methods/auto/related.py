"""The part that opens a run with what related studies have found."""

from typing import NamedTuple

import numpy as np

from lipray.methods.auto.part import Part, SearchContext
from lipray.methods.protocol import Proposal
from lipray.methods.shared.context import Mask
from lipray.models.gp import whitener
from lipray.models.kernel import MixedKernel
from lipray.space.parameters import Array
from lipray.space.problem import Problem
from lipray.space.slices import Slice

# These bound the cost.
_MOST_ROWS = 1000  # of all related studies together
_CANDIDATES = 120
_DRAWS = 512
_MOST_POINTS = 24  # of a first batch; the rest of it is the design's

# Tuned on lipray_bench's practice tasks.
_OPENING = 4  # points
_RESIDUAL = 0.5  # the deviation of what no related study tells
_GUIDED = 15  # results


class _Portfolio(NamedTuple):
    """Candidates within a slice, and a row of their `values` for each problem that is drawn from the prior.

    Those that are a study's own best go first: a model smooths a narrow peak away.
    """

    within: Slice | None
    points: Array
    values: Array
    is_taken: Mask
    is_best: Mask


class RelatedStart(Part):
    """First come points of which one is likely to be good, whichever of the studies this one resembles (Wistuba and
    others, 2015). Then the centre puts them to a test. Unless they fail it, the next turns go to the global search,
    whose prior mean they are.
    """

    exclusive = True
    keeps_to_a_slice = True

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._portfolio: _Portfolio | None = None
        self._taken: list[Array] = []
        self._opening = min(len(self._problem.related_studies) + 1, _OPENING)
        # A fit's own steps learn far more from each result.
        self._guided = self._opening if self._problem.residuals else _GUIDED
        self._test: Array | None = None

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return bool(problem.related_studies)

    def ask(self, pending: Array) -> Proposal | None:
        results = len(self._history)
        self.exclusive = self.exclusive and results < self._guided and not self._has_failed_the_test()
        self._context.is_guided = self.exclusive and results > 1
        if not self.exclusive:
            return None
        if (point := self._next_of_portfolio(pending, self._opening)) is None:
            point = self._new_test(pending)
        if point is None and results < 2:
            point = self._next_of_portfolio(pending, _MOST_POINTS)
        return None if point is None else Proposal(point)

    def _new_test(self, pending: Array) -> Array | None:
        """A point that they did not choose, unless the study has such already."""
        if self._test is not None or self._context.done > self._opening + self._problem.x0:
            return None
        domain = self._domain
        [self._test] = self._allowed(np.where(domain.categorical, self._rng.random((1, domain.dim)), domain.centre))
        return self._test if self._history.is_new(self._test, pending) else None

    def _has_failed_the_test(self) -> bool:
        """Whether that point beat most of theirs in every goal."""
        history = self._history
        if self._test is None or (test := history.row(self._test)) is None:
            return False
        rows = [row for point in self._taken if (row := history.row(point)) is not None]
        violations, own = history.violations[rows], history.violations[test]
        is_worse = (history.goals[rows] > history.goals[test]).all(1)
        return 2 * int(np.where(violations == own, is_worse, violations > own).sum()) > len(rows)

    def _next_of_portfolio(self, pending: Array, most: int) -> Array | None:
        """The candidate that most lowers the best value so far, in the mean over the drawn problems."""
        while len(self._taken) < most:
            if not self._portfolio or self._portfolio.within is not self._context.slice:
                self._portfolio = self._new_portfolio()
            _, points, values, is_taken, is_best = self._portfolio
            if is_taken.all():
                break
            bests = values[:, is_taken].min(1, initial=values.max())
            gains = np.log(np.maximum(bests[:, None] - values, 0).mean(0) + 1e-9)
            if funds := self._context.funds:
                gains += funds.log_weights(self._domain.unfolded(points), 0.0)
            free = np.flatnonzero(~is_taken & is_best if (~is_taken & is_best).any() else ~is_taken)
            is_taken[chosen := free[gains[free].argmax()]] = True
            self._taken.append(points[chosen])
            if self._history.is_new(points[chosen], pending):
                return points[chosen]
        return None

    def _new_portfolio(self) -> _Portfolio:
        transfer = self._context.transfer
        domain = self._domain
        tried = transfer.feasible_points(domain, _MOST_ROWS // len(self._problem.related_studies))
        points = np.unique(self._allowed(np.vstack(tried)), axis=0)
        values = transfer.drawn_values(domain.unfolded(points), _DRAWS, self._rng)
        bests = self._allowed(np.array([t[0] for t in tried]))
        is_best = (points[:, None] == bests).all(2).any(1)
        # Those that come near the top for some problem.
        kept = np.argsort(np.where(is_best, -1, np.quantile(values.argsort(1).argsort(1), 0.02, axis=0)))[:_CANDIDATES]
        unfolded = domain.unfolded(points[kept])
        kernel = MixedKernel(domain.unconstrained, domain.unconstrained.active(unfolded))
        root = np.linalg.inv(whitener(kernel.gram(kernel.embed(unfolded))))
        rest = _RESIDUAL * self._rng.standard_normal((_DRAWS, len(kept))) @ root.T
        values = values[:, kept] + rest - rest.mean(0)
        return _Portfolio(self._context.slice, points[kept], values, np.zeros(len(kept), bool), is_best[kept])

    def _allowed(self, points: Array) -> Array:
        points = self._domain.repair(points)
        return self._context.slice.moved(points) if self._context.slice else points
