"""Every outcome so far, as a table."""

import math

import numpy as np
from numpy.typing import NDArray

from lipray.methods.protocol import BarredResult, Outcome
from lipray.methods.shared.limits import LARGEST, Limits
from lipray.methods.shared.points import RESOLUTION, is_among, point_key
from lipray.models.pareto import non_dominated
from lipray.space.parameters import Array
from lipray.space.problem import Problem

Rows = NDArray[np.intp]
# How far a result is from feasible, then its value. Lower is better.
Merit = tuple[float, float]
WORST: Merit = (math.inf, math.inf)

RECENT = 4000  # no step looks through more rows than these, which bounds its cost

_SAME_PLACE = 1e-12
_ROUNDING = 1e-12  # two values at one point that differ by a smaller share are no sign of noise


class History:
    """One row for each evaluation. A failed one has NaN for its value and margins.

    Attributes:
        best: the row of the lowest feasible value, or else of the nearest miss; None while there are only failures.
        noisy: the user said so, or one point has given two values.
        pruned: the rows whose values are only estimates, because their trials were stopped early.
        repeats: for each value at a point that had one before, that point's first row and its own.
        barred: the results at points that the constraints on parameters bar. They have no rows.
        limits: the constraints on metrics; `in_pieces`, they are cut at their kinks.
    """

    def __init__(self, problem: Problem, resolution: float = RESOLUTION, *, in_pieces: bool = False) -> None:
        self.domain = problem.domain
        self.best: int | None = None
        self.noisy = isinstance(problem.noise, float | int) and problem.noise > 0
        self.pruned: set[int] = set()
        self.repeats: list[tuple[int, int]] = []
        self.barred: list[BarredResult] = []
        self._needs_residuals = problem.residuals
        self._residuals: dict[int, Array] = {}
        self._without_residuals: list[int] = []  # rows of a fit that are known by their values alone
        self._aimed = problem.aimed
        self._misses: dict[int, Array] = {}
        self._weights: Array | None = None
        self._goal_scales = np.ones(problem.n_goals)
        self._usual_gain = 0.0
        self._may_be_noisy = problem.noise != 0
        self._resolution = resolution
        self._goals_at = self.domain.dim + 4 + problem.metric_constraints
        self._table = np.empty((64, self._goals_at + problem.n_goals))
        self._size = 0
        self._squares = 0.0
        self._rows: dict[int, int] = {}
        self.limits = Limits()
        self._in_pieces = in_pieces

    def __len__(self) -> int:
        return self._size

    @property
    def points(self) -> Array:
        return self._table[: self._size, : self.domain.dim]

    @property
    def values(self) -> Array:
        return self._table[: self._size, self.domain.dim]

    @property
    def violations(self) -> Array:
        """0 for a feasible row, infinite for a failed one, and otherwise the sum of its broken limits, rescaled."""
        return self._table[: self._size, self.domain.dim + 1]

    @property
    def counts(self) -> Array:
        """How many values a point has had, in the first row at that point; 0 in the later ones."""
        return self._table[: self._size, self.domain.dim + 2]

    @property
    def means(self) -> Array:
        """The mean of those values, where there are any."""
        return self._table[: self._size, self.domain.dim + 3]

    @property
    def margins(self) -> Array:
        return self._table[: self._size, self.domain.dim + 4 : self._goals_at]

    @property
    def goals(self) -> Array:
        """A column for each goal. With several, `values` holds a weighted sum."""
        return self._table[: self._size, self._goals_at :]

    @property
    def measured_noise(self) -> float:
        """The pooled standard deviation of repeated points; 0 if there are none."""
        return math.sqrt(max(self._squares, 0.0) / max(len(self.repeats), 1))

    @property
    def is_exact(self) -> bool:
        """Whether single values can be compared, as far as is known."""
        return not (self.noisy or self.pruned)

    def is_usable(self, row: int) -> bool:
        """Whether a local model can learn from the row: it has a value, and in a fit its residuals."""
        return row in self._residuals if self._needs_residuals else not math.isnan(self.values[row])

    def residuals(self, rows: Rows) -> Array:
        return np.array([self._residuals[row] for row in rows.tolist()])

    def misses(self, rows: Rows, goal: int) -> Array:
        """For a goal that is a number to hit, how far the quantity lies above it."""
        return np.array([self._misses[row][self._aimed.index(goal)] for row in rows.tolist()])

    def comparable(self, points: Array, origin: Array, axes: Rows) -> NDArray[np.bool_]:
        """Whether each point has the same active parameters as `origin`, and differs along `axes` only."""
        differs = abs(points - origin) > _SAME_PLACE
        differs[:, axes] = False
        if self.domain.conditional and len(points):
            active = self.domain.active(np.vstack([points, origin]))
            differs |= active[:-1] != active[-1]
        return np.asarray(~differs.any(axis=1))

    def around(self, origin: Array, axes: Rows) -> tuple[Rows, Rows]:
        """Of the recent comparable rows, the usable ones and those that failed."""
        rows = np.arange(max(len(self) - RECENT, 0), len(self))
        rows = rows[self.comparable(self.points[rows], origin, axes)]
        failed = np.isnan(self.values[rows])
        return rows[~failed & ~np.isin(rows, self._without_residuals)], rows[failed]

    def weigh_goals(self, weights: Array) -> None:
        """From now on a value is this weighted sum of several goals, each over its range on the front."""
        goals = self.goals[-RECENT:][self.violations[-RECENT:] == 0]
        if len(goals) and (ranges := np.ptp(goals[non_dominated(goals)], axis=0)).all():
            self._goal_scales = ranges
        self._weights = weights / self._goal_scales
        self.means[:] = self.values[:] = np.clip(self.goals @ self._weights, -LARGEST, LARGEST)
        self.best = None if self.best is None else int(self.ranked(np.arange(len(self)))[0])

    def is_a_gain(self, row: int) -> bool:
        """Whether a new row is the best; or with several goals, whether it moves the front more than rows lately do."""
        if self.goals.shape[1] == 1 or self.violations[row]:
            return row == self.best
        earlier = self.goals[:row][-RECENT:][self.violations[:row][-RECENT:] == 0]
        gain = max(((earlier - self.goals[row]) / self._goal_scales).max(1).min(initial=1.0), 0.0)
        self._usual_gain += 0.2 * (gain - self._usual_gain)
        return bool(gain > self._usual_gain)

    def row(self, point: Array) -> int | None:
        """The first row at this point that has a value, or else the first."""
        return self._rows.get(point_key(point, self._resolution))

    def is_new(self, point: Array, pending: Array) -> bool:
        return self.row(point) is None and not is_among(point, pending)

    def merit(self, row: int) -> Merit:
        violation = self.violations[row]
        return (violation, self.values[row]) if violation < np.inf else WORST

    def ranked(self, rows: Rows) -> Rows:
        """The best first."""
        return rows[np.lexsort((self.values[rows], self.violations[rows]))]

    def add(self, outcome: Outcome) -> int:
        """Record an outcome unless it is no news, and return its row."""
        key = point_key(outcome.point, self._resolution)
        first = self._rows.setdefault(key, self._size)
        if first < self._size and not outcome.evaluated:
            return first
        row = self._append_failure(outcome.point)
        if outcome.value is None:
            return row
        self.goals[row] = np.clip(outcome.value if outcome.values is None else outcome.values, -LARGEST, LARGEST)
        value = outcome.value if self._weights is None else float(self.goals[row] @ self._weights)
        value = self.values[row] = min(max(value, -LARGEST), LARGEST)
        if outcome.residuals is not None:
            self._residuals[row] = outcome.residuals
        elif self._needs_residuals:
            self._without_residuals.append(row)
        if outcome.misses is not None:
            self._misses[row] = np.clip(outcome.misses, -LARGEST, LARGEST)
        self.violations[row] = 0.0
        if np.isnan(self.values[first]):
            first = self._rows[key] = row
        self._add_to_mean(first, value)
        if outcome.margins is not None and len(outcome.margins):
            self.margins[row] = np.clip(np.nan_to_num(outcome.margins, nan=LARGEST), -LARGEST, LARGEST)
            pieces = outcome.pieces if self._in_pieces else ()
            self.violations[row] = self.limits.add(row, pieces or tuple(self.margins[row][:, None, None]))
        if outcome.pruned:
            self.pruned.add(row)
        elif (
            self._may_be_noisy and first not in self.pruned and abs(value - self.values[first]) > _ROUNDING * abs(value)
        ):
            self.noisy = True
        if self.best is None or self.merit(row) < self.merit(self.best):
            self.best = row
        return row

    def _add_to_mean(self, row: int, value: float) -> None:
        change = value - float(self.means[row])
        self.counts[row] += 1
        self.means[row] += change / self.counts[row]
        if self.counts[row] > 1:
            self.repeats.append((row, self._size - 1))
            self._squares += change * (value - float(self.means[row]))

    def _append_failure(self, point: Array) -> int:
        row = self._size
        self._size += 1
        if row == len(self._table):
            self._table = np.concatenate([self._table, np.empty_like(self._table)])
        self._table[row] = np.nan
        self.points[row] = point
        self.violations[row] = np.inf
        self.counts[row] = 0
        self.means[row] = 0.0
        return row
