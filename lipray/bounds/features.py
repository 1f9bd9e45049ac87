"""What a run's results show of how much is left to gain. It is read from the trials, and not from the method."""

import math
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from lipray.bounds.gain import OPENING
from lipray.bounds.order import TrialOrder
from lipray.bounds.thinning import above_best, coordinates, pooled, separated
from lipray.models.samples import Samples
from lipray.space.parameters import Array
from lipray.space.problem import Problem

# These bound the cost.
_POOL = 300
_MOST_SPREAD = 100
_PROBES = 96
_APART = 0.08  # of the mean distance between two random points
_BESIDE = 0.01  # of each range
# Heights above the best value, in lower quartiles of the well-separated points' heights.
_ARRIVED = 1e-3
_APPROACHING = 0.03
_AWAY = 0.1
_NEAR = 10  # runner-up heights
_MOST_QUARTILES = 100  # caps the unit, in case most of the space gives disasters
SMALLEST = 1e-9  # of the unit: a smaller height is not told from none


class Features:
    """Heights count from the best value, in `unit`. All but the attributes need `unit` to be above 0.

    Attributes:
        dimension: how many parameters are active at a random point.
        count: how many distinct points there are, pruned ones included.
        is_table: whether all results were known beforehand.
        trials: how many results and trials there were, with the repeated and failed ones.
        opening: the median of the first ten values. A table has none, and an ordinary value stands for them.
        spread: the rows that stand for the whole space, in which a cluster counts once.
        unit: the median of their distinct heights, in the values' own unit.
    """

    def __init__(self, samples: Samples, order: TrialOrder, problem: Problem) -> None:
        self._problem = problem
        domain = problem.domain
        probes = domain.sample(_PROBES, np.random.default_rng(0))
        self.dimension = float(domain.active(probes).sum(axis=1).mean()) if domain.conditional else domain.dim
        known, self._own = order.split(samples)
        self.is_table = not order.trials
        self.trials = len(known) + order.trials
        points, values = order.with_pruned(samples)
        self.count = len(values)
        self._lowest = float(values.min())

        rows = pooled(values, _POOL)
        to_infeasible = cdist(points[rows[:1]], order.valueless.points).min(initial=np.inf)
        self._is_at_a_limit = problem.metric_constraints and to_infeasible < _BESIDE * math.sqrt(self.dimension)
        places = coordinates(np.vstack([probes, points[rows]]), domain)
        places = places / (np.linalg.norm(np.diff(places[:_PROBES], axis=0), axis=1).mean() or 1.0)
        self._probes, self._places = places[:_PROBES], places[_PROBES:]
        apart = _APART if domain.dim > 1 else _APART / 3  # a line has room for few
        self.spread = separated(cdist(self._places, self._places), apart, _MOST_SPREAD)

        excess, half_span = above_best(values)
        # Equal values count once: a plateau is no convergence, and a fixed penalty is no scale.
        distinct = np.unique(excess[rows][self.spread] if len(self.spread) > 1 else [0.0, excess.max()])[1:]
        decile, quartile, median = np.quantile(distinct, [0.1, 0.25, 0.5]) if len(distinct) else (0.0, 0.0, 0.0)
        unit = float(min(median, _MOST_QUARTILES * quartile))
        self.unit = 2 * (unit * half_span)
        opening = np.append(known, self._own)[:OPENING]
        self.opening = 2 * float(np.median(opening / 2)) if len(known) < OPENING else self._lowest + self.unit
        self._rivals = float(decile) / (unit or 1.0)
        self._quartile = float(quartile) / (unit or 1.0)
        self._heights = excess[rows] / (unit or 1.0)
        self._steps = np.unique(excess)[1:] / (unit or 1.0)

    @property
    def clearance(self) -> float:
        """The mean distance from a random point to the nearest sample. One random point has 1."""
        return float(cdist(self._probes, self._places).min(axis=1).mean())

    @property
    def value_step(self) -> float:
        """The step to the next value, where three points share the best: values this coarse can hide as much."""
        return float(self._steps[0]) if self._heights[2] == 0 else 0.0

    @cached_property
    def ends(self) -> list[float]:
        """The height at which each descent to the best value ended, lowest first.

        A new one is counted when the values have been away for more than a few trials, and come back by degrees: a
        descent that only takes turns with another search comes back at a leap. A fit's steps are leaps anyway.
        """
        few = round(self.dimension) + 1
        is_fit = self._problem.residuals
        heights = self._own_heights
        arrived = np.flatnonzero(heights < _ARRIVED)
        returns = [
            k + 1
            for k in np.flatnonzero(np.diff(arrived) > (few if is_fit else few + 1))
            if (away := heights[arrived[k] + 1 : arrived[k + 1]]).max() > _AWAY
            and (is_fit or away[-few:].min() < _APPROACHING)
        ]
        return sorted(self._quartile * float(visit.min(initial=1.0)) for visit in np.split(heights[arrived], returns))

    @property
    def remainder(self) -> float | None:
        """What is left in the best point's own basin, if the run shows that basin to be the best; else None.

        It does when three descents end there, or two in a fit, which cuts its last ones short. Under constraints it
        does when the run arrived in its first half, at a limit: most designs have one optimum, which their limits set.
        """
        enough = 2 if self._problem.residuals else 3
        if len(self.ends) >= enough:
            return min(self.ends[enough - 1], self.runner_up)
        first_half = self._own_heights[: len(self._own) // 2]
        if self._is_at_a_limit and (first_half < _ARRIVED).any():
            return float(self._steps[min(round(self.dimension), len(self._steps) - 1)])
        return None

    @property
    def _own_heights(self) -> Array:
        """In lower quartiles."""
        return (self._own - self._lowest) / (self.unit * self._quartile)

    @property
    def runner_up(self) -> float:
        """The height of the next-best values: the (2·d + 2)-th, past those of the last step or two."""
        return float(self._steps[min(2 * round(self.dimension) + 1, len(self._steps) - 1)])

    def is_closing_in(self, depth: float) -> bool:
        """Whether a descent has come down on a level this far below the best, and has not settled above it."""
        return max(depth, self._steps[0]) <= _ARRIVED * self._quartile and depth <= _NEAR * self.runner_up

    @cached_property
    def by_name(self) -> dict[str, float]:
        """What the power laws in `estimate` are made of. Each is above 0."""
        heights = {
            "rivals": self._rivals,
            "median": np.median(self._steps),
            "quartile": self._steps[len(self._steps) // 4],
            "runner_up": self.runner_up,
        }
        return {name: float(np.clip(height, SMALLEST, _MOST_QUARTILES)) for name, height in heights.items()} | {
            "trials": self.count / self.dimension,
            "descents": len(self.ends),
        }

    def ahead(self, n: int) -> dict[str, float]:
        """The features of a forecast for `n` more trials. Each doubling of a run is about the same chance to gain."""
        return self.by_name | {"horizon": math.log1p(n / self.trials)}
