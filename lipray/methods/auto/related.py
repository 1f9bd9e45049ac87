"""The part that opens a run with what related studies have found."""

from functools import cached_property

import numpy as np

from lipray.acquisition.maximiser import Maximiser
from lipray.methods.auto.part import Part
from lipray.methods.protocol import Proposal
from lipray.models.gp import whitener
from lipray.models.kernel import MixedKernel
from lipray.space.parameters import Array
from lipray.space.problem import Problem
from lipray.space.related import Translation

_CANDIDATES = 200
_DRAWS = 512

# Tuned on lipray_bench's practice tasks.
_OPENING = 3
_CONTRAST = 1
_RESIDUAL = 0.5
_OWN = 20
_LEAST_TRUST = 0.5
_GUIDED = 15


class RelatedStart(Part):
    """First come the points of which one is likely to be good, whichever of the studies this one resembles. Then the
    centre puts them to a test. While they are trusted, the next turns go to the global search, which builds on them.
    """

    exclusive = True

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return bool(problem.related_studies)

    def ask(self, pending: Array) -> Proposal | None:
        context = self._context
        history = self._history
        context.is_guided = self.exclusive = self.exclusive and context.done < _GUIDED and self._is_trusted()
        if not self.exclusive:
            return None
        if context.done == _OPENING and _CONTRAST and history.is_new(centre := self._domain.centre, pending):
            return Proposal(centre)
        if context.done < _OPENING or len(history) < 2:
            return self._most_promising(pending)
        return None

    def _is_trusted(self) -> bool:
        history = self._history
        if len(history) < 3:
            return True
        weights = self._context.transfer.weights(self._domain.unfolded(history.points), history.goals)
        return max(each.any_trust for each in weights) > _LEAST_TRUST

    def _most_promising(self, pending: Array) -> Proposal | None:
        """The candidate that most lowers the best value so far, in the mean over the drawn problems."""
        points, drawn = self._drawn_problems
        is_new = np.array([self._history.is_new(point, pending) for point in points])
        if not is_new.any():
            return None
        bests = drawn[:, ~is_new].min(1, initial=np.inf)
        means = np.minimum(drawn, bests[:, None]).mean(0)
        return Proposal(points[np.where(is_new, means, np.inf).argmin()])

    @cached_property
    def _drawn_problems(self) -> tuple[Array, Array]:
        """The candidates, and a row of their values for each problem that is drawn from the prior."""
        rng = self._rng
        points = self._candidates()
        unfolded = self._domain.unfolded(points)
        kernel = MixedKernel(self._domain.unconstrained, self._domain.unconstrained.active(unfolded))
        root = np.linalg.inv(whitener(kernel.gram(kernel.embed(unfolded))))
        drawn = _RESIDUAL * rng.standard_normal((_DRAWS, len(points))) @ root.T
        drawn -= drawn.mean(0)
        prior_means = self._context.transfer.prior_means
        goal_weights = rng.dirichlet(np.full(len(prior_means), 0.5), _DRAWS)
        for prior_mean, shares in zip(prior_means, goal_weights.T, strict=True):
            drawn += shares[:, None] * rng.choice(prior_mean.strengths, _DRAWS) @ prior_mean.shapes(unfolded).T
        return points, drawn

    def _candidates(self) -> Array:
        domain = self._domain
        space = domain.space
        studies = self._problem.related_studies
        centre = space.numbers(domain.centre[None])[0]
        best = []
        for study in studies:
            rows = study.numbers[study.feasible] if study.feasible.any() else study.numbers
            best.append(Translation(study.space, space, centre)(rows[: min(_CANDIDATES // len(studies), 12)]))
        points = domain.repair(space.points(np.vstack(best)))
        if _OWN:
            prior_means = self._context.transfer.prior_means

            def acquisition(points: Array, labels: object) -> Array:
                unfolded = domain.unfolded(points)
                return -np.sum([each.shapes(unfolded) @ each.strengths.mean(0) for each in prior_means], axis=0)

            leaders = points[np.argsort(-acquisition(points, points))]
            maximiser = Maximiser(self._context.branches, (0.8, 0.8, 0.5, 0.3), self._rng)
            found = maximiser.ranked(acquisition, leaders, np.full(domain.dim, 0.5), rows=1)
            points = np.vstack([points, found[:_OWN]])
        return np.unique(points, axis=0)
