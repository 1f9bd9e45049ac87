"""Models of related studies, whose shapes are the prior means of this study's goals."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from lipray.models.gp import GaussianProcess, whitener
from lipray.models.kernel import MixedKernel, squared_distances
from lipray.models.prior_mean import PriorMean
from lipray.models.warps import Warp, log_warps
from lipray.space.domain import Domain
from lipray.space.parameters import Array
from lipray.space.related import RelatedStudy, Translation

_TUNING_STEPS = 20
_MOST_ROWS = 160  # of this study's own, to judge the others by

# Tuned on lipray_bench's practice tasks.
_DEPTHS = (0.4,)
_JUDGING_DEPTHS = (0.4, 0.8, 1.0)
_APART = 0.03  # in the cube
_NEAR_MISS = 0.1  # of a number to hit, in deviations of the quantity
_CHANCE = 0.8  # that a study helps, if its model explains
_WELL_EXPLAINED = 0.3  # this share of its own held-out results
_LEAST_CHANCE = 0.1
_CAUTION = 0.5  # in deviations: a search stays away from poor places, so where it has not been is likely to be poor
_BEST_POINTS = 3  # of each study, which tell where a parameter's good values lie
_NEAR = 0.2  # along an axis
_ELSEWHERE = 0.2  # the density far from all of them


def _apart(kernel: MixedKernel, points: Array, values: Array) -> tuple[Array, Array]:
    """Points that lie apart, and their values, none of which is beyond ±1.

    A search crowds its trials at a best point. Those count as one, or that point's last digits would hide the rest.
    """
    places = kernel.embed(points).places
    is_near = squared_distances(places, places) < _APART**2
    leaders: NDArray[np.intp] = np.full(len(points), -1)
    for row in np.argsort(values, kind="stable"):
        if leaders[row] < 0:
            leaders[is_near[row] & (leaders < 0)] = row
    rows = np.unique(leaders)
    values = values / (abs(values).max() or 1.0)
    return points[rows], np.array([np.median(values[leaders == row]) for row in rows])


class _Source:
    """A related study, modelled in its own space. A parameter that only it has is held as at its best point.

    Attributes:
        chances: for each goal, that its model is of use. It is 0 where there is none.
    """

    def __init__(self, study: RelatedStudy, seen_from: Domain) -> None:
        self._space = study.space
        self._aimed = study.aimed
        self._translation = Translation(seen_from.space, study.space, study.numbers[0])
        self._models: dict[int, GaussianProcess] = {}
        self.chances = np.zeros(study.values.shape[1])
        domain = Domain(study.space)
        points = study.space.points(study.numbers)
        kernel = MixedKernel(domain, domain.active(points))
        for goal, column in enumerate(study.values.T):
            if not (known := np.isfinite(column)).any():
                continue
            apart, values = _apart(kernel, points[known], column[known])
            if np.ptp(values):
                values = values if goal in study.aimed else log_warps(values, _DEPTHS)[0](values)
                model = self._models[goal] = GaussianProcess(kernel)
                model.fit(apart, values / values.std(), steps=_TUNING_STEPS)
                explained = 1 - float(np.mean(model.held_out_errors**2))
                self.chances[goal] = max(_CHANCE * min(explained / _WELL_EXPLAINED, 1.0), _LEAST_CHANCE)

    def shape(self, goal: int, numbers: Array) -> Array:
        if goal not in self._models:
            return np.zeros(len(numbers))
        mean, deviation = self._models[goal].predict(self._space.points(self._translation(numbers)))
        return mean if goal in self._aimed else mean + _CAUTION * deviation


class Transfer:
    """All related studies, as seen from `domain`, which has no equalities.

    This study's `values` have a column for each goal, as in a `RelatedStudy`.

    Attributes:
        prior_means: one for each goal, with a shape for each study.
    """

    def __init__(self, domain: Domain, studies: Sequence[RelatedStudy]) -> None:
        self._domain = domain
        self._studies = studies
        self._aimed = studies[0].aimed
        self._sources = [_Source(study, domain) for study in studies]
        self._chances = np.column_stack([source.chances for source in self._sources])
        self.prior_means = [PriorMean(partial(self._shapes, goal), row) for goal, row in enumerate(self._chances)]

    def _shapes(self, goal: int, points: Array) -> Array:
        numbers = self._domain.space.numbers(points)
        return np.column_stack([source.shape(goal, numbers) for source in self._sources])

    def feasible_points(self, domain: Domain, most: int) -> list[Array]:
        """Each study's, or else its others, the best first. They are in the cube of `domain`, and need its `repair`."""
        space = domain.space
        centre = space.numbers(domain.centre[None])[0]
        return [
            space.points(
                Translation(study.space, space, centre)(study.numbers[study.feasible == study.feasible[0]][:most])
            )
            for study in self._studies
        ]

    def log_popularity(self, points: Array, trust: Array) -> Array:
        """Summed over a point's axes, how often the trusted studies' best points have such a value. Half gives 0.

        So a search keeps what they agree on, and tries each one's value where they differ.
        """
        owners, bests, is_known = self._best_points
        votes = trust[owners, None] * is_known
        has_votes = votes.sum(0) > 0
        densities = np.full(points.shape, _ELSEWHERE)
        for best, shares in zip(bests, votes / np.where(has_votes, votes.sum(0), 1), strict=True):
            steps = points - best
            densities += shares * np.where(
                self._domain.categorical, abs(steps) < 1e-9, np.exp(-((steps / _NEAR) ** 2) / 2)
            )
        return (np.log(densities / (_ELSEWHERE + 0.5)) * (self._domain.active(points) & has_votes)).sum(1)

    @cached_property
    def _best_points(self) -> tuple[NDArray[np.intp], Array, NDArray[np.bool_]]:
        """Each one's study, the points, and the axes on which they have a value of their own."""
        domain = self._domain
        found = self.feasible_points(domain, _BEST_POINTS)
        owners = np.repeat(np.arange(len(found)), [len(points) for points in found])
        points = domain.snap(np.vstack(found))
        is_varied = np.array([np.isin(domain.space.axis_names, study.space.axis_names) for study in self._studies])
        return owners, points, domain.active(points) & is_varied[owners]

    def drawn_values(self, points: Array, count: int, rng: np.random.Generator) -> Array:
        """A row for each of so many problems: a blend of the studies, and of the goals, to minimise."""
        values = np.zeros((count, len(points)))
        goal_weights = rng.dirichlet(np.full(len(self.prior_means), 0.5), count)
        for goal, prior_mean in enumerate(self.prior_means):
            shapes = prior_mean.shapes(points)
            losses = np.log(abs(shapes) + _NEAR_MISS) if goal in self._aimed else shapes
            values += goal_weights[:, [goal]] * rng.choice(prior_mean.strengths, count) @ losses.T
        return values

    def trust(self, points: Array, values: Array) -> Array:
        """For each study, the chance that it helps by itself, as a mean over the goals that it has."""
        total = np.sum([self._trust(goal, points, column) for goal, column in enumerate(values.T)], axis=0)
        return total / np.maximum(np.count_nonzero(self._chances, axis=0), 1)

    def _trust(self, goal: int, points: Array, values: Array) -> list[float]:
        """The kernel is not tuned, so that it is the broad shape that is judged."""
        rows = np.flatnonzero(np.isfinite(values))[:_MOST_ROWS]
        points, values = (points[rows], values[rows]) if len(rows) else (self._domain.centre[None], np.zeros(1))
        kernel = MixedKernel(self._domain, self._domain.active(points))
        points, values = _apart(kernel, points, values)
        white = whitener(kernel.gram(kernel.embed(points)))
        shapes = self._shapes(goal, points)
        warps = [Warp()] if goal in self._aimed else log_warps(values, _JUDGING_DEPTHS)
        # One value's slope is left out, as the likelihood has one degree of freedom less.
        slopes = np.array([warp.log_slopes(values).mean() * (len(values) - 1) for warp in warps])
        trust = []
        for k in range(len(self._studies)):
            prior_mean = PriorMean(self.prior_means[goal].shapes, self._chances[goal, [k]])
            found = [prior_mean.weigh(white, shapes[:, [k]], warp(values)) for warp in warps]
            trust.append(float(softmax(slopes + [w.evidence for w in found]) @ [w.any_trust for w in found]))
        return trust
