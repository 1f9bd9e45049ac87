"""Features that tell how much is left to gain, read from the results and not from the method.

Each feature is a positive number without a unit. Values count from the best, in units of the median at well-separated
points, and distances in units of the mean distance between two random points. `constants` weighs the features.
"""

import math
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from lipray.bounds.course import Trail
from lipray.bounds.pace import pace_features
from lipray.bounds.thinning import above_best, coordinates, pooled, separated
from lipray.models.rbf import Rbf
from lipray.space.domain import Domain
from lipray.space.parameters import Array
from lipray.space.problem import Problem

# These bound the cost.
_POOL = 300
_MOST_SPREAD = 100
_PROBES = 96
MOST_COORDINATES = 150
MOST_DIMENSIONS = 40
# The weights in `constants` were calibrated with these, and with the other numbers in this file.
_APART = 0.08
_APART_ON_A_LINE = 0.03
_ELSEWHERE = 0.02
_AROUND = 0.5
_USUAL_SCATTER = 0.3
_AT_AN_END = 0.01
_MOST_QUARTILES = 100  # the unit is at most so many lower quartiles, in case most of the space gives disasters
_HIGHEST = 1e4


def active_dimension(domain: Domain) -> float:
    """How many parameters are active at a random point."""
    return float(domain.active(_probes(domain)).sum(axis=1).mean()) if domain.conditional else domain.dim


def _probes(domain: Domain) -> Array:
    return domain.sample(_PROBES, np.random.default_rng(0))


class Features:
    """Of a bounded number of a trail's points, best first. `measure` needs `unit` to be above 0.

    Attributes:
        dimension: how many parameters are active at a random point.
        spread: the rows that stand for the whole space, in which a cluster counts once.
        unit: the median of their values above the best, in the values' own unit.
    """

    def __init__(self, trail: Trail, problem: Problem) -> None:
        domain = problem.domain
        self._trail = trail
        self._problem = problem
        self.dimension = active_dimension(domain)
        turns = pooled(trail.values, _POOL)
        points = trail.points(turns)
        self._best = points[0]
        self._probes, self._places = _placed(_probes(domain), points, domain)
        self._distances = cdist(self._places, self._places)
        self.spread = separated(self._distances, _APART if domain.dim > 1 else _APART_ON_A_LINE, _MOST_SPREAD)
        excess, half_span = above_best(trail.values)
        unit = _robust_scale(excess[turns][self.spread])
        self.unit = 2 * (unit * half_span)
        self._heights = np.minimum(excess / (unit or 1.0), _HIGHEST)
        self._values = self._heights[turns]

    @property
    def value_step(self) -> float:
        """The step to the next value, where three points share the best: values this coarse can hide as much."""
        return float(self._values[self._values > 0][0]) if self._values[2] == 0 else 0.0

    @cached_property
    def clearance(self) -> float:
        """The mean distance from a random point to the nearest sample."""
        return float(cdist(self._probes, self._places).min(axis=1).mean())

    def measure(self) -> dict[str, float]:
        """Every feature by name. The small constant added to each keeps one feature alone from closing the gap."""
        # Equal values count once: a plateau is no convergence, and a fixed penalty is no scale.
        lower, upper = np.quantile(np.unique(self._values[self.spread])[1:], [0.25, 0.75])
        steps = np.unique(self._values)
        few = int(self.dimension) + 2
        roughness, error = self._interpolation_errors()
        features = {
            "roughness": roughness + 1e-4,
            "error near the best": error + 1e-4,
            "scatter": self._scatter() + 0.03,
            "flatness": 1 + 1 / (upper - lower + 0.1),
            "upper quartile": min(upper, 30),
            "median value": np.median(steps[1:]) + 1e-3,
            "runners-up": steps[min(few, len(steps) - 1)] + 1e-12,
            "best elsewhere": self._values[self._distances[0] > _ELSEWHERE].min(initial=3.0) + 1e-6,
            **self._kind_of_problem(),
            **pace_features(self._trail, self._heights, min(lower, 1), self.dimension),
        }
        return {name: float(feature) for name, feature in features.items()}

    def _kind_of_problem(self) -> dict[str, float]:
        """A share may be 0, so its exponential is the feature."""
        domain = self._problem.domain
        is_at_an_end = (np.abs(self._best - 0.5) > 0.5 - _AT_AN_END) & ~domain.categorical
        return {
            "dimension": min(self.dimension, MOST_DIMENSIONS),
            "stepped share": math.exp(np.mean(domain.levels > 0)),
            "inactive share": math.exp(1 - self.dimension / domain.dim),
            "share at an end": math.exp(is_at_an_end.mean()),
            "fit": math.e if self._problem.residuals else 1.0,
        }

    def _scatter(self) -> float:
        """By how many decades the values around the best stray from a power of the distance, as in one round basin."""
        reach = self._distances[0]
        around = (reach > 1e-6) & (reach < _AROUND) & (self._values > 0)
        if around.sum() <= 3:
            return _USUAL_SCATTER
        line = np.vander(np.log10(reach[around]), 2)
        heights = np.log10(self._values[around])
        return float(np.std(line @ np.linalg.lstsq(line, heights)[0] - heights))

    def _interpolation_errors(self) -> tuple[float, float]:
        """An interpolant's held-out error: over the spread of the values, and in the best third of them.

        Without a model, they are as large as the values themselves. The first is the least over several monotone maps
        of the values, since a steep wall is not roughness.
        """
        values = self._values[self.spread]
        if len(values) < 4:
            return 1.0, 1.0
        ranks = np.searchsorted(values, values) / len(values)
        warped = np.column_stack([values, np.sqrt(values), np.log1p(3 * values), ranks])
        try:
            model = Rbf(self._places[self.spread], warped, self._distances[np.ix_(self.spread, self.spread)])
        except np.linalg.LinAlgError:
            return 1.0, 1.0
        errors = np.abs(model.held_out_errors())
        roughness = (np.sqrt(np.mean(errors**2, axis=0)) / warped.std(axis=0)).min()
        near_the_best = np.median(errors[: max(4, len(values) // 3), 0])
        return float(np.fmin(roughness, 2)), float(np.fmin(near_the_best, 10))


def _placed(probes: Array, points: Array, domain: Domain) -> tuple[Array, Array]:
    """Both in coordinates in which random points are 1 apart. Past some number, a random projection stands for them."""
    places = coordinates(np.vstack([probes, points]), domain)
    if places.shape[1] > MOST_COORDINATES:
        places = places @ np.random.default_rng(0).normal(size=(places.shape[1], MOST_COORDINATES))
    places = places / (np.linalg.norm(np.diff(places[: len(probes)], axis=0), axis=1).mean() or 1.0)
    return places[: len(probes)], places[len(probes) :]


def _robust_scale(excess: Array) -> float:
    """The median of the distinct values above the best; 0 if there are none."""
    above = np.unique(excess[excess > 0])
    return float(min(np.median(above), _MOST_QUARTILES * above[(len(above) - 1) // 4])) if len(above) else 0.0
