"""Signs of how much is left to gain, read from the samples alone: not from their order, nor from the method.

Each sign is a positive number without a unit. Values count from the best, in units of the median at well-separated
points, and distances in units of the cube's diagonal. `estimate` weighs the signs.
"""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from lipray.bounds.thinning import above_best, coordinates, pooled, separated
from lipray.domain import Domain
from lipray.models.rbf import Rbf
from lipray.parameters import Array

_POOL, _MOST_SPREAD, _PROBES = 500, 160, 192
_APART = 0.03
_TINY, _HIGHEST = 1e-10, 1e4


class Signs:
    """A bounded number of samples, best first. The signs need `spread` to have some rows, and `unit` to be above 0.

    Attributes:
        spread: the rows that stand for the whole space, in which a cluster counts once.
        unit: the median of their values above the best, in the values' own unit.
    """

    def __init__(self, points: Array, values: Array, domain: Domain) -> None:
        rows = pooled(values, _POOL)
        self._domain, self._best = domain, points[rows[0]]
        self._places = self._scaled(points[rows])
        self._distances = cdist(self._places, self._places)
        self.spread = separated(self._distances, _APART if domain.dim > 1 else _APART / 3, _MOST_SPREAD)
        excess, half_span = above_best(values[rows])
        # Equal values count once, here and below: a plateau is no convergence, and a fixed penalty is no scale.
        median = float(np.median(np.unique(excess[self.spread])))
        self.unit = 2 * median * half_span
        self._values = np.minimum(excess / (median or 1.0), _HIGHEST)
        self._few = min(domain.dim + 2, len(self.spread) - 1)

    def measure(self) -> dict[str, float]:
        """Every sign by name."""
        wide, steps = np.unique(self._values[self.spread]), np.unique(self._values)
        signs = {
            "dimension": self._domain.dim,
            "places": len(self.spread),
            "clearance": self.clearance,
            "lower quartile": np.quantile(wide, 0.25) + 1e-4,
            "upper quartile": min(np.quantile(wide, 0.75), 10),
            "rival places": wide[min(self._few, len(wide) - 1)] + 1e-5,
            "runners-up": steps[min(self._few, len(steps) - 1)] + _TINY,
            "pack": steps[min(3 * self._few, len(steps) - 1)] + _TINY,
            **self._near_the_best(),
            **self._across_the_space(),
            **self._other_basins(),
        }
        return {name: float(sign) for name, sign in signs.items()}

    @property
    def terrace(self) -> float:
        """The step to the next value, where three points share the best: values this coarse can hide as much."""
        return float(self._values[self._values > 0][0]) if self._values[2] == 0 else 0.0

    @cached_property
    def clearance(self) -> float:
        """The mean distance from a random point to the nearest sample, over that to another random point."""
        between = np.linalg.norm(self._probes - np.roll(self._probes, 1, axis=0), axis=1).mean()
        return float(self._probe_distances.min(axis=1).mean() / (between + _TINY)) + 1e-3

    def _near_the_best(self) -> dict[str, float]:
        """What a quadratic through the best point's neighbours still promises, and how far it can be trusted."""
        reach, dim = self._distances[0], self._places.shape[1]
        rows = np.argsort(reach)[: min(3 * (dim + 1) * (dim + 2) // 4 + 4, _MOST_SPREAD)]
        steps, values = (self._places[rows] - self._places[0]) / (reach[rows[-1]] + 1e-300), self._values[rows]
        errors, gradient = _quadratic_fit(steps, values[:, None])
        ordered = self._best[~self._domain.categorical]
        downhill = -gradient[: len(ordered), 0]
        free = ((ordered > 0) | (downhill > 0)) & ((ordered < 1) | (downhill < 0))
        misfit = np.sqrt(np.mean(errors**2))
        # A single smooth basin rises as a power of the distance, at every scale.
        around = (reach > 1e-6) & (reach < 0.2) & (self._values > 0)
        scatter = 0.3
        if around.sum() > 3:
            line, heights = np.vander(np.log10(reach[around]), 2), np.log10(self._values[around])
            scatter = float(np.std(line @ np.linalg.lstsq(line, heights)[0] - heights))
        return {
            "slope": np.linalg.norm(downhill[free]) + self.terrace + _TINY,
            "local error": misfit + _TINY,
            "local misfit": misfit / (values.std() + 1e-300) + 1e-4,
            "radius": reach[rows[-1]] + 1e-7,
            "nearest": reach[rows[1]] + 1e-7,
            "scatter": scatter + 0.01,
        }

    def _across_the_space(self) -> dict[str, float]:
        """How well the spread rows predict each other, and how much room that leaves for a lower value elsewhere."""
        places, values = self._places[self.spread], self._values[self.spread]
        ranks = np.searchsorted(values, values) / len(values)
        bent = np.column_stack([np.sqrt(values), values, values**2, np.log1p(3 * values), ranks])
        bowl_errors, _ = _quadratic_fit(places - places[0], bent)
        distances = self._distances[np.ix_(self.spread, self.spread)]
        model = Rbf(places, bent, distances)
        errors = np.abs(model.held_out_errors())
        # The paper's bound with the linear law, on the values' roots, with a quantile for its maximum.
        constant = np.quantile(errors[:, 0] / np.partition(distances, 1, axis=1)[:, 1], 0.8)
        predicted = model(self._probes, self._probe_distances[:, self.spread])[:, 0]
        allowance = constant * self._probe_distances.min(axis=1)
        headroom = np.maximum(predicted, 0) / (allowance + _TINY)
        return {
            "bowl misfit": (np.sqrt(np.mean(bowl_errors**2, axis=0)) / bent.std(axis=0)).min() + 1e-6,
            "roughness": (np.sqrt(np.mean(errors**2, axis=0)) / bent.std(axis=0)).min() + 1e-4,
            "low error": errors[: len(values) // 3 + 1, 0].mean() + 1e-4,
            "exposure": np.mean((self._probe_distances[:, 0] > 0.15) / (1 + headroom**2) ** 2) + 1e-6,
            "dip": max(0.0, (allowance - predicted).max()) + 1e-2,
        }

    def _other_basins(self) -> dict[str, float]:
        """Points lower than all their neighbours, and points that a hill parts from the best."""
        distances, values, reach = self._distances, self._values, self._distances[0]
        to_better = np.where(np.tri(len(values), k=-1, dtype=bool), distances, np.inf).min(axis=1)
        pits = (to_better > np.partition(distances, self._few + 1, axis=1)[:, self._few + 1]) & (to_better > 0.02)
        on_the_way = (reach + distances <= 1.1 * reach[:, None]) & (reach > 0.1 * reach[:, None]) & (reach > 1e-6)
        behind_a_hill = (on_the_way & (values > values[:, None])).any(axis=1)
        return {
            "pits": pits[1:].sum() / len(self.spread) + 0.01,
            "lowest pit": values[1:][pits[1:]].min(initial=3.0) + 1e-5,
            "behind a hill": values[behind_a_hill].min(initial=3.0) + 1e-6,
        }

    @cached_property
    def _probes(self) -> Array:
        return self._scaled(self._domain.sample(_PROBES, np.random.default_rng(0)))

    @cached_property
    def _probe_distances(self) -> Array:
        return cdist(self._probes, self._places)

    def _scaled(self, points: Array) -> Array:
        return coordinates(points, self._domain) / self._domain.dim**0.5


def _quadratic_fit(steps: Array, values: Array) -> tuple[Array, Array]:
    """Leave-one-out errors and the gradient at 0, for each column of values. Few rows get fewer terms."""
    count, dim = steps.shape
    terms = [np.ones((count, 1)), steps]
    if count >= 0.65 * (dim + 1) * (dim + 2) + 2:
        first, second = np.triu_indices(dim)
        terms.append(steps[:, first] * steps[:, second])
    elif count >= 2 * dim + 4:
        terms.append(steps**2)
    design = np.hstack(terms)
    solver = np.linalg.solve(design.T @ design + 1e-11 * np.eye(design.shape[1]), design.T)
    coefficients, leverage = solver @ values, np.sum(design * solver.T, axis=1)
    return (design @ coefficients - values) / np.maximum(1 - leverage, 1e-3)[:, None], coefficients[1 : dim + 1]
