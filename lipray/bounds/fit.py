"""Lower bounds on a function from samples of it, for people who have arrays rather than a run."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from lipray.bounds.choice import held_out_slack, winner
from lipray.bounds.estimate import Estimate, estimate_floor
from lipray.bounds.laws import SOLVERS
from lipray.bounds.lowest import lowest_point
from lipray.bounds.surfaces import NAMES, Recipe, Surfaces
from lipray.bounds.thinning import above_best, coordinates, pooled, separated
from lipray.errors import positive_number, suggestion, whole_number
from lipray.models.samples import Samples
from lipray.space.domain import Domain
from lipray.space.parameters import Array
from lipray.space.problem import Problem
from lipray.space.space import Space

_MOST_ROWS = 800
_APART = 1e-4  # in the unit cube; the cubes of smaller distances drown in rounding
_MOST_POWER = 10
_BLOCK = 4096


def fit_bound(
    x: ArrayLike,
    y: ArrayLike,
    *,
    bounds: Any = None,
    law: str = "auto",
    m: float = 1.0,
    power: float = 0.5,
    folds: int | None = None,
    solver: str = "closed-form",
) -> "LowerBound":
    """Estimate how low a function can go, from its values `y` at the rows of `x`. To maximise, pass `-y`.

    The surface is f̂(x) − l·φ(distance to the nearest sample), after Almasi, Anahideh and Rosenberger (2024). Distances
    are measured with the box scaled to the unit cube, and repeated rows are averaged. The result's `bound` and `gap`
    are estimated as a run's are, and do not depend on the law.

    Args:
        bounds: a (low, high) pair for each column; by default the smallest box around the rows.
        law: φ(r) is "linear" m·r, "exponential" exp(m·r) − 1, "logarithmic" ln(m·r + 1) or "power" m·r^power.
            "lipschitz" and "working-hotelling" are the paper's baselines. "auto" chooses on held-out rows.
        m, power: the law's constants. The paper gives no m, and `power` is at most 10.
        folds: l is the least constant that holds on this many held-out folds; None leaves out one row at a time.
        solver: "closed-form", or "lp" for the paper's linear programme, which gives the same constant.
    """
    _require_known("solver", solver, tuple(SOLVERS))
    folds = None if folds is None else whole_number("folds", folds, 2)
    recipe = Recipe(positive_number("m", m), positive_number("power", power), folds, solver)
    if power > _MOST_POWER:
        raise ValueError(f"power must be at most {_MOST_POWER}, not {power!r}: small distances would vanish.")
    rows = _numbers("x", x)
    values = _numbers("y", y)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size or values.shape not in ((len(rows),), (len(rows), 1)):
        raise ValueError(f"x needs a row for each value of y, but their shapes are {rows.shape} and {values.shape}.")
    space = Space(np.column_stack([rows.min(axis=0), rows.max(axis=0)]) if bounds is None else bounds)
    if not space.is_box:
        raise ValueError("bounds must be a list of (low, high) pairs, one for each column of x, not a dict.")
    domain = Domain(space)
    samples = Samples(domain.dim)
    for index, (row, value) in enumerate(zip(rows, values.ravel().tolist(), strict=True)):
        samples.add(space.encode(space.read_inside(row, f"Row {index} of x")), value)
    return LowerBound(space, Problem(domain, budget=0), samples, law, recipe)


class LowerBound:
    """What `fit_bound` gives. Call it on a point or on rows for the surface there. All of it is estimated."""

    def __init__(self, space: Space, problem: Problem, samples: Samples, law: str, recipe: Recipe) -> None:
        self._space = space
        self._problem = problem
        self._samples = samples
        self._recipe = recipe
        _require_known("law", law, ("auto", *NAMES))
        self._names = NAMES if law == "auto" else (law,)
        domain = problem.domain
        with np.errstate(under="ignore"):
            rows = pooled(samples.means, 3 * _MOST_ROWS)
            places = coordinates(samples.points[rows], domain)
            rows = rows[separated(cdist(places, places), _APART, _MOST_ROWS)]
            if len(rows) < (least := max(min(2 * domain.dim + 2, _MOST_ROWS, domain.size), 3)):
                raise ValueError(
                    f"There are too few rows for a bound: it takes at least {least:.0f} distinct points with "
                    f"{domain.dim} varying parameter{'s' * (domain.dim != 1)}, not {len(rows)}. Add rows."
                )
            self._points = samples.points[rows]
            values, self._half_span = above_best(samples.means[rows])
            self._surfaces = Surfaces(coordinates(self._points, domain), values, recipe)

    def __call__(self, x: ArrayLike) -> Any:
        rows = _numbers("x", x)
        width = len(self._space.names)
        one = rows.ndim == 0 or rows.shape == (width,)
        if not one and rows.shape[1:] != (width,) and (width, rows.ndim) != (1, 1):
            raise ValueError(f"x must be a point or rows of {width} numbers, not an array of shape {rows.shape}.")
        points = np.array([self._space.encode(row) for row in rows.reshape(-1, width)])
        blocks = [self._surface(points[start : start + _BLOCK]) for start in range(0, len(points), _BLOCK)]
        values = self._unscaled(np.concatenate([np.empty(0), *blocks]))
        return float(values[0]) if one else values

    def __repr__(self) -> str:
        return f"LowerBound(best={self.best!r}, bound={self.bound!r}, gap={self.gap!r}, law={self.law!r})"

    @cached_property
    def best(self) -> float:
        """The lowest value seen; a repeated point counts with its mean."""
        return float(self._samples.means.min())

    @property
    def bound(self) -> float | None:
        """The calibrated floor under the minimum, as a run reports it. It does not depend on the law."""
        return self._estimate.bound

    @property
    def gap(self) -> float | None:
        """How far `bound` lies under `best`."""
        return None if self.bound is None else self.best - self.bound

    @property
    def reason(self) -> str | None:
        """Why `bound` and `gap` are None, if they are."""
        return self._estimate.reason

    @cached_property
    def law(self) -> str:
        """The law or baseline of the surface."""
        return self._names[winner(self._slack) if len(self._names) > 1 else 0]

    @property
    def constant(self) -> float:
        """l, for distances in the unit cube; for the Working-Hotelling band, its W."""
        constant = self._surfaces.constant(self.law)
        return constant if self.law == "working-hotelling" else 2 * constant * self._half_span

    @property
    def coverage(self) -> float:
        """The share of rows at which the surface held when neither f̂ nor l was fitted on them."""
        return float((self._slack[self._names.index(self.law)] >= 0).mean())

    @property
    def lowest(self) -> float:
        """The surface's minimum: the paper's own bound, which is often far too low and at times too high."""
        return float(self._unscaled(min(self._lowest[1], 0.0)))

    @property
    def next_x(self) -> Any:
        """The most promising point to try next: the untried one where the surface is lowest, if any is left."""
        point, value = self._lowest
        return self._space.decode(point) if value < np.inf else None

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_floor(self._samples, self._problem)

    @cached_property
    def _slack(self) -> Array:
        with np.errstate(under="ignore"):
            return held_out_slack(self._surfaces.points, self._surfaces.values, self._names, self._recipe)

    @cached_property
    def _lowest(self) -> tuple[Array, float]:
        def where_untried(points: Array) -> Array:
            return np.where([self._samples.row(point) is None for point in points], self._surface(points), np.inf)

        return lowest_point(where_untried, self._problem.domain, self._points[:8], batch=256, rounds=16)

    def _surface(self, points: Array) -> Array:
        with np.errstate(under="ignore"):
            return self._surfaces.at(self.law, coordinates(points, self._problem.domain))

    def _unscaled(self, values: Any) -> Any:
        with np.errstate(over="ignore", under="ignore"):
            return self.best + 2 * values * self._half_span


def _require_known(option: str, given: str, known: tuple[str, ...]) -> None:
    if given not in known:
        raise ValueError(f"There is no {option} {given!r}. {suggestion(given, known)}")


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}.") from None
    if len(broken := np.argwhere(~np.isfinite(np.atleast_1d(numbers)))):
        raise ValueError(f"{name} must hold finite numbers, but row {broken[0][0]} does not. Drop that row.")
    return numbers
