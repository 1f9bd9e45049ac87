"""Models of related studies, whose shapes are the prior means of this study's goals."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.models.prior_mean import PriorMean, Weights
from lipray.models.warps import log_warps
from lipray.space.domain import Domain
from lipray.space.parameters import Array
from lipray.space.related import RelatedStudy, Translation

_TUNING_STEPS = 20
_MOST_ROWS = 160  # of this study's own, to judge the others by

# Tuned on lipray_bench's practice tasks.
_DEPTHS = (0.4,)
_CHANCE = 0.8  # that a study helps, if its model explains
_WELL_EXPLAINED = 0.3  # this share of its own held-out results
_LEAST_CHANCE = 0.1


class _Shape:
    """One goal of a related study, modelled in that study's own space, on a scale with a deviation of 1."""

    def __init__(self, domain: Domain, points: Array, values: Array) -> None:
        [warp] = log_warps(values, _DEPTHS)
        warped = warp(values)
        warped = (warped - warped.mean()) / warped.std()
        self.model = GaussianProcess(MixedKernel(domain, domain.active(points)))
        self.model.fit(points, warped, steps=_TUNING_STEPS)
        explained = 1 - float(np.mean(self.model.held_out_errors**2))
        self.chance = max(_CHANCE * min(explained / _WELL_EXPLAINED, 1.0), _LEAST_CHANCE)


class _Source:
    """A related study. A parameter that only it has is held as at its best point."""

    def __init__(self, study: RelatedStudy, space: Domain) -> None:
        self._space = study.space
        self._translation = Translation(space.space, study.space, study.numbers[0])
        domain = Domain(study.space)
        points = study.space.points(study.numbers)
        self.shapes: dict[int, _Shape] = {}
        for goal, values in enumerate(study.values.T):
            if len(np.unique(values[known := ~np.isnan(values)])) > 1:
                self.shapes[goal] = _Shape(domain, points[known], values[known])

    def predict(self, goal: int, numbers: Array) -> Array:
        if goal not in self.shapes:
            return np.zeros(len(numbers))
        return self.shapes[goal].model.predict(self._space.points(self._translation(numbers)))[0]


class Transfer:
    """All related studies, as seen from `domain`, which has no equalities.

    Attributes:
        prior_means: one for each goal, with a shape for each study.
    """

    def __init__(self, domain: Domain, studies: Sequence[RelatedStudy]) -> None:
        self._domain = domain
        self._sources = [_Source(study, domain) for study in studies]
        goals = range(studies[0].values.shape[1])
        chances = np.array([[s.shapes[g].chance if g in s.shapes else 0.0 for s in self._sources] for g in goals])
        self._goals_shared = np.maximum(np.count_nonzero(chances, axis=0), 1)
        self.prior_means = [PriorMean(partial(self._shapes, goal), chances[goal]) for goal in goals]

    def _shapes(self, goal: int, points: Array) -> Array:
        numbers = self._domain.space.numbers(points)
        return np.column_stack([source.predict(goal, numbers) for source in self._sources])

    def weights(self, points: Array, values: Array, steps: int = 0) -> list[Weights]:
        """For each goal, given this study's values: a column for each, with NaN where there is none."""
        found = []
        for prior_mean, column in zip(self.prior_means, values.T, strict=True):
            rows = np.flatnonzero(np.isfinite(column))[:_MOST_ROWS]
            if not len(rows):
                found.append(prior_mean.weigh(np.eye(1), np.zeros((1, len(self._sources))), np.zeros(1)))
                continue
            model = GaussianProcess(MixedKernel(self._domain, self._domain.active(points[rows])), prior_mean)
            model.fit(points[rows], column[rows], steps=steps, warps=log_warps(column[rows], _DEPTHS))
            found.append(model.weights)
        return found

    def trust(self, points: Array, values: Array) -> Array:
        """For each study, the chance that it helps to predict these values, as a mean over the goals that it has."""
        return sum(weights.trust for weights in self.weights(points, values, _TUNING_STEPS)) / self._goals_shared
