"""Every outcome so far, as a table."""

import math

import numpy as np
from numpy.typing import NDArray

from lipray.methods.protocol import Outcome
from lipray.methods.shared.points import RESOLUTION, is_among, point_key
from lipray.space.parameters import Array
from lipray.space.problem import Problem

Rows = NDArray[np.intp]
# How far a result is from feasible, then its value. Lower is better.
Merit = tuple[float, float]
WORST: Merit = (math.inf, math.inf)

_LARGEST = 1e290  # slopes must not overflow
_ROUNDING = 1e-12  # two values at one point that differ by a smaller share are no sign of noise


class History:
    """One row for each evaluation. A failed one has NaN for its value and margins.

    Attributes:
        best: the row of the lowest feasible value, or else of the nearest miss; None while there are only failures.
        noisy: the user said so, or one point has given two values.
        pruned: the rows whose values are only estimates, because their trials were stopped early.
    """

    def __init__(self, problem: Problem, resolution: float = RESOLUTION) -> None:
        self.domain = problem.domain
        self.best: int | None = None
        self.noisy = isinstance(problem.noise, float | int) and problem.noise > 0
        self.pruned: set[int] = set()
        self._may_be_noisy = problem.noise != 0
        self._resolution = resolution
        self._goals_at = self.domain.dim + 4 + problem.metric_constraints
        self._table = np.empty((64, self._goals_at + problem.n_goals))
        self._size = 0
        self._repeats = 0
        self._squares = 0.0
        self._rows: dict[int, int] = {}
        self._margin_scales = np.zeros(problem.metric_constraints)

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
        """0 for a feasible row, infinite for a failed one, and otherwise the sum of its broken margins, rescaled."""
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
        """A column for each goal. With several, `values` holds their sums."""
        return self._table[: self._size, self._goals_at :]

    @property
    def measured_noise(self) -> float:
        """The pooled standard deviation of repeated points; 0 if there are none."""
        return math.sqrt(max(self._squares, 0.0) / max(self._repeats, 1))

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
        value = min(max(outcome.value, -_LARGEST), _LARGEST)
        self.values[row] = value
        self.goals[row] = value if outcome.values is None else np.clip(outcome.values, -_LARGEST, _LARGEST)
        self.violations[row] = 0.0
        if np.isnan(self.values[first]):
            first = self._rows[key] = row
        self._add_to_mean(first, value)
        if outcome.margins is not None:
            self._add_margins(row, np.clip(np.nan_to_num(outcome.margins, nan=_LARGEST), -_LARGEST, _LARGEST))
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
            self._repeats += 1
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

    def _add_margins(self, row: int, margins: Array) -> None:
        # A margin's unit is its first breach. It never changes, so rows keep their order.
        broken = margins > 0
        self._margin_scales = np.where(broken & (self._margin_scales == 0), margins, self._margin_scales)
        self.margins[row] = margins
        scales = np.maximum(self._margin_scales[broken], 1 / _LARGEST)
        self.violations[row] = np.arcsinh(margins[broken] / scales).sum()
