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
_POOL = 400
_MOST_SPREAD = 120
_MOST_NEIGHBOURS = 100
_PROBES = 96
MOST_COORDINATES = 150
MOST_DIMENSIONS = 40
# The weights in `constants` were calibrated with these, and with the other numbers in this file.
_APART = 0.08
_APART_ON_A_LINE = 0.03
_ELSEWHERE = 0.02
_AT_AN_END = 0.01
_MOST_QUARTILES = 100  # in a unit, which therefore stays sane though most of the space gives disasters
_HIGHEST = 1e4
_TINY = 1e-300


def active_dimension(domain: Domain) -> float:
    """How many parameters are active at a random point."""
    return float(domain.active(_probes(domain)).sum(axis=1).mean()) if domain.conditional else domain.dim


def _probes(domain: Domain) -> Array:
    return domain.sample(_PROBES, np.random.default_rng(0))


class Features:
    """Of a bounded number of a trail's points, best first. `measure` needs `unit` to be above 0.

    Attributes:
        spread: the rows that stand for the whole space, in which a cluster counts once.
        unit: the median of their values above the best, in the values' own unit.
    """

    def __init__(self, trail: Trail, problem: Problem) -> None:
        domain = problem.domain
        self._is_fit = problem.residuals
        self._trail = trail
        self._domain = domain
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
        roughness, error, promise, unexplored = self._interpolation_errors()
        slope, misfit = self._local_quadratic()
        domain = self._domain
        features = {
            "dimension": min(self.dimension, MOST_DIMENSIONS),
            "stepped share": math.exp(np.mean(domain.levels > 0)),
            "choices": math.exp(np.mean(domain.categorical)),
            "inactive": math.exp(1 - self.dimension / domain.dim),
            "pruned share": math.exp(1 - self._trail.is_result.mean()),
            "share at an end": math.exp(np.mean(np.abs(self._best - 0.5) > 0.5 - _AT_AN_END)),
            "fit": math.e if self._is_fit else 1.0,
            "promise": promise + 3e-3,
            "unexplored": unexplored + 1e-4,
            "flatness": 1 + 1 / (upper - lower + 0.1),
            "scatter": self._scatter() + 0.03,
            "loneliness": np.sort(self._distances[0])[min(few, len(self._values) - 1)] + 1e-3,
            "clearance": self.clearance + 1e-4,
            "lower quartile": min(lower, 1) + 1e-3,
            "upper quartile": min(upper, 30),
            "median value": np.median(steps[1:]) + 1e-3,
            "low value": np.quantile(steps[1:], 0.1) + 1e-6,
            "runner-up": steps[1] + 1e-12,
            "runner-up3": steps[1] + 1e-3,
            "runners-up": steps[min(few, len(steps) - 1)] + 1e-12,
            "runners-up3": steps[min(few, len(steps) - 1)] + 1e-3,
            "further runners-up": steps[min(3 * few, len(steps) - 1)] + 1e-6,
            "best elsewhere": self._values[self._distances[0] > _ELSEWHERE].min(initial=3.0) + 1e-6,
            "best far": self._values[self._distances[0] > 0.3].min(initial=3.0) + 1e-3,
            "best apart": self._values[self.spread[1]] + 1e-6,
            "slope": slope + 1e-3,
            "slope6": slope + 1e-9,
            "local misfit": misfit + 1e-4,
            "roughness": roughness + 1e-4,
            "error near the best": error + 1e-4,
            "behind a hill": self._lowest_behind_a_hill() + 1e-6,
            "opening": min(np.median(self._heights[:10]), 10) + 1e-2,
        }
        features |= pace_features(self._trail, self._heights, min(lower, 1), self.dimension)
        return {name: float(feature) for name, feature in features.items()}

    def _local_quadratic(self) -> tuple[float, float]:
        """A quadratic through the best point's neighbours: its fall across them, and its relative held-out error."""
        reach = self._distances[0]
        dim = self._places.shape[1]
        rows = np.argsort(reach)[: min(3 * (dim + 1) * (dim + 2) // 4 + 4, _MOST_NEIGHBOURS)]
        steps = (self._places[rows] - self._places[0]) / (reach[rows[-1]] + _TINY)
        values = self._values[rows]
        errors, gradient = _quadratic_fit(steps[:, steps.any(axis=0)], values)
        return float(np.linalg.norm(gradient)), float(np.sqrt(np.mean(errors**2)) / (values.std() + _TINY))

    def _scatter(self) -> float:
        """By how many decades the values around the best stray from a power of the distance, as in one round basin."""
        reach = self._distances[0]
        around = (reach > 1e-6) & (reach < 0.5) & (self._values > 0)
        if around.sum() <= 3:
            return 0.3
        line = np.vander(np.log10(reach[around]), 2)
        heights = np.log10(self._values[around])
        return float(np.std(line @ np.linalg.lstsq(line, heights)[0] - heights))

    def _interpolation_errors(self) -> tuple[float, float]:
        """An interpolant's held-out error: over the spread of the values, and in the best third of them.

        The first is the least over several monotone maps of the values, since a steep wall is not roughness.
        """
        values = self._values[self.spread]
        if len(values) < 4:
            return 1.0, 1.0, 1.0, 1.0
        ranks = np.searchsorted(values, values) / len(values)
        warped = np.column_stack([values, np.sqrt(values), np.log1p(3 * values), ranks])
        model = Rbf(self._places[self.spread], warped, self._distances[np.ix_(self.spread, self.spread)])
        errors = np.abs(model.held_out_errors())
        roughness = (np.sqrt(np.mean(errors**2, axis=0)) / warped.std(axis=0)).min()
        near = self._places[0] + (self._probes - self._places[0]) * np.geomspace(0.03, 1, len(self._probes))[:, None]
        promise = np.fmin(max(-model(np.vstack([near, self._probes]))[:, 2].min() / 3, 0), 1)
        pd = cdist(self._probes, self._places)
        constant = np.quantile(errors[:, 1] / np.partition(self._distances[np.ix_(self.spread, self.spread)], 1, axis=1)[:, 1], 0.8)
        headroom = np.maximum(model(self._probes)[:, 1], 0) / (constant * pd.min(axis=1) + 1e-10)
        unexplored = np.fmin(np.mean((pd[:, 0] > 0.35) / (1 + headroom**2) ** 2), 1)
        return float(np.fmin(roughness, 2)), float(np.fmin(np.median(errors[: max(4, len(values) // 3), 0]), 10)), promise, unexplored

    def _lowest_behind_a_hill(self) -> float:
        """The lowest value, up to 3, among points that have a higher one on their straight way to the best."""
        values = self._values
        reach = self._distances[0]
        start = reach[:, None]
        on_the_way = (reach + self._distances <= 1.1 * start) & (reach > 0.1 * start) & (reach > 1e-6)
        return float(values[(on_the_way & (values > values[:, None])).any(axis=1)].min(initial=3.0))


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


def _quadratic_fit(steps: Array, values: Array) -> tuple[Array, Array]:
    """Leave-one-out errors and the gradient at 0. Few rows get fewer terms."""
    count, dim = steps.shape
    terms = [np.ones((count, 1)), steps]
    if count >= 0.65 * (dim + 1) * (dim + 2) + 2:
        first, second = np.triu_indices(dim)
        terms.append(steps[:, first] * steps[:, second])
    elif count >= 2 * dim + 4:
        terms.append(steps**2)
    design = np.hstack(terms)
    solver = np.linalg.solve(design.T @ design + 1e-11 * np.eye(design.shape[1]), design.T)
    coefficients = solver @ values
    leverage = np.sum(design * solver.T, axis=1)
    return (design @ coefficients - values) / np.maximum(1 - leverage, 1e-3), coefficients[1 : dim + 1]
