"""Uniform random points of a polytope, of which the cube may hold only a tiny share: 1/19! for a mixture of twenty.

Each parameter is drawn on its own, from its usual distribution tilted by an exponential, so that the equalities hold
on average. That is the distribution of most entropy, and its density is the same all over the polytope. So it is
enough to draw the free parameters, and to keep a point in proportion to the density of the dependent ones.
"""

from collections.abc import Sequence

import numpy as np

from lipray.space.formulas import Mask
from lipray.space.linear import Linear
from lipray.space.parameters import Array, Choice
from lipray.space.polytope import Polytope

_CELLS = 1024  # of equal density, on each axis
_STEEPEST_TILT = 1e4  # over a range; only a polytope without volume asks for more
_PILOT_DRAWS = 4096
_SPARE = 1.2
_MOST_DRAWS_PER_POINT = 60  # past these, the points that are nearest to being kept are taken, and stirred
_SWEEPS = 8
_ROUNDING = 1e-9
_LEAST_EXPONENT = -100.0  # keeps exp from underflowing
_MOST_NUMBERS_AT_ONCE = 2_000_000


class TiltedSampler:
    """A free parameter on a log scale is drawn by its logarithm. Draws lean toward `limits`, sums with a ceiling.

    Attributes:
        mean: the coordinates of about the polytope's centre.
    """

    def __init__(self, polytope: Polytope, limits: Sequence[Linear]) -> None:
        system = polytope.system
        self._polytope = polytope
        self._count = len(system.free)
        self._ranges = [system.ranges[name] for name in system.free]
        self._edges = np.linspace(0, 1, _CELLS + 1)
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        free = [system.coordinates_of(k, parameter.numbers(middles)) for k, parameter in enumerate(self._ranges)]
        reach = (system.stepped / 2)[self._count :, None]
        lows = system.lows[self._count :, None] - reach
        dependent = lows + middles * (system.highs[self._count :, None] + reach - lows)
        values = np.vstack([*free, np.where(reach > 0, np.rint(dependent), dependent)])

        self._limits, self._ceilings = system.in_coordinates(limits)
        rows = np.vstack([polytope.rows, self._limits])
        multipliers = _multipliers(values, rows, np.append(polytope.totals, self._ceilings), len(polytope.rows))
        self._pressures = multipliers[len(polytope.rows) :]
        self._tilts = -multipliers @ rows
        shares = _tilted(values, self._tilts)[0]
        self.mean = (shares * values).sum(axis=1)
        self._cumulative = np.column_stack([np.zeros(len(shares)), shares.cumsum(axis=1)])
        self._kept_share = float(self._tried(_PILOT_DRAWS, np.random.default_rng(0))[1].mean())

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` points on the polytope's axes. They are uniform, or nearly so where very few draws are kept."""
        per_point = min(_SPARE / max(self._kept_share, 1 / _PILOT_DRAWS), _MOST_DRAWS_PER_POINT)
        left = int(per_point * (count + 4))
        found = []
        scores = []
        while left > 0:
            size = min(left, _MOST_NUMBERS_AT_ONCE // len(self._tilts))
            left -= size
            places, chances = self._tried(size, rng)
            found.append(places[chances > 0])
            scores.append(rng.random(len(found[-1])) / chances[chances > 0])
        # Rejection keeps the scores below 1. The lowest `count` are among those, if there are so many.
        places = np.vstack(found)[np.sort(np.argsort(np.concatenate(scores))[:count])]
        return places if per_point < _MOST_DRAWS_PER_POINT else self._stirred(places, rng)

    def _stirred(self, places: Array, rng: np.random.Generator) -> Array:
        """Gibbs sampling: each free parameter in turn is drawn anew, within what the others leave it."""
        polytope = self._polytope
        system = polytope.system
        numbers = np.column_stack([parameter.numbers(places[:, k]) for k, parameter in enumerate(self._ranges)])
        points = system.coordinates(numbers)
        even = [k for k, p in enumerate(self._ranges) if not isinstance(p, Choice) and not p.log]
        for k in even * _SWEEPS:
            move = np.append(np.eye(1, self._count, k), -polytope.rows[:, k])
            moved = np.flatnonzero(move)
            ends = (np.array([system.lows, system.highs])[:, None, moved] - points[:, moved]) / move[moved]
            reach = 0.5 if system.stepped[k] else 0.0
            low = ends.min(axis=0).max(axis=1) - reach
            lengths = low + rng.random(len(points)) * (ends.max(axis=0).min(axis=1) + reach - low)
            free = points[:, : self._count].copy()
            free[:, k] += np.rint(lengths) if system.stepped[k] else lengths
            tried = system.completed(free)
            points = np.where(self._holds(tried)[:, None], tried, points)
        return polytope.places(points)

    def _holds(self, coordinates: Array) -> Mask:
        is_below = coordinates @ self._limits.T <= self._ceilings + _ROUNDING * np.abs(self._ceilings)
        return self._polytope.holds(coordinates) & is_below.all(axis=1)

    def _tried(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of the free axes, and the chance with which each is to be kept."""
        system = self._polytope.system
        places = rng.random((self._count, count))
        numbers = np.empty_like(places)
        for k, parameter in enumerate(self._ranges):
            places[k] = np.interp(places[k], self._cumulative[k], self._edges)
            numbers[k] = parameter.numbers(places[k])
        coordinates = system.coordinates(numbers.T)
        peaks = np.where(self._tilts > 0, system.highs, system.lows)
        slack = self._ceilings - coordinates @ self._limits.T
        exponents = (coordinates - peaks)[:, self._count :] @ self._tilts[self._count :] - slack @ self._pressures
        chances = np.exp(np.clip(exponents, _LEAST_EXPONENT, 0))
        return places.T, np.where(self._holds(coordinates), chances, 0.0)


def _tilted(values: Array, tilts: Array) -> tuple[Array, Array]:
    """For each parameter, the share of each cell, and the logarithm of what made them sum to 1."""
    exponents = tilts[:, None] * values
    peaks = exponents.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(exponents - peaks, _LEAST_EXPONENT))
    sums = weights.sum(axis=1, keepdims=True)
    return weights / sums, (peaks + np.log(sums))[:, 0]


def _multipliers(values: Array, rows: Array, totals: Array, equalities: int) -> Array:
    """Lagrange's, of the most entropy under the rows: that many equalities, and then ceilings."""
    from scipy.optimize import minimize

    totals = totals - rows @ values[:, 0]
    values = values - values[:, :1]
    scales = np.abs(rows * np.ptp(values, axis=1)).max(axis=1)
    scales[scales == 0] = 1.0

    def dual(scaled: Array) -> tuple[float, Array]:
        shares, logs = _tilted(values, -(scaled / scales) @ rows)
        return logs.sum() + scaled / scales @ totals, (totals - rows @ (shares * values).sum(axis=1)) / scales

    bounds = [(-_STEEPEST_TILT if k < equalities else 0.0, _STEEPEST_TILT) for k in range(len(rows))]
    return minimize(dual, np.zeros(len(rows)), jac=True, method="L-BFGS-B", bounds=bounds).x / scales
