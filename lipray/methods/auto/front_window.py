"""Which results the models hold, and how much of the front counts. This keeps a long run cheap."""

import numpy as np

from lipray.methods.shared.history import RECENT, History, Rows
from lipray.methods.shared.moves import norms
from lipray.methods.shared.penalties import without_penalties
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_CAPACITY = 140  # rows in the models
_MOST_FRONT = 80  # points of the front within the reference point
_MOST_KEPT = 2000  # points of the front that are remembered
_NEAR_SHARE = 0.7  # of the modelled rows

# The reference point lies beyond the front by so many of its ranges. Chosen on lipray_bench's practice suites.
_MARGINS = (0.25, 3.0)
_OPENING = 12  # values, which show what is usual
_USUAL_QUANTILE = 0.9


class FrontWindow:
    """A short run is modelled whole. A long one turns to one point of the front after another, its centre.

    Attributes:
        rows: those to model, failures included.
        front: the feasible rows that no other dominates, as far as they count.
    """

    def __init__(self, history: History, rng: np.random.Generator) -> None:
        self._history = history
        self._rng = rng
        self.rows: Rows = np.empty(0, np.intp)
        self.front: Rows = np.empty(0, np.intp)
        self._front = self.front
        self._corner = np.full(history.goals.shape[1], np.inf)
        self._read = 0
        self._centre: int | None = None
        self._opening: Rows = np.empty(0, np.intp)

    def update(self, may_move: bool) -> None:
        """Take in the new rows. The history must hold a value."""
        history = self._history
        new = np.arange(self._read, len(history))
        self._read = len(history)
        self.rows = np.append(self.rows, new)
        self._opening = np.append(self._opening, new[history.violations[new] < np.inf])[:_OPENING]
        for row in new[history.violations[new] == 0]:
            self._admit(row)
        if may_move and (len(self.rows) > _CAPACITY or len(self._front) > _MOST_FRONT):
            self._centre = self._lonely_row()
            if len(history) > _CAPACITY:
                self.rows = self._rows_about(self._centre)
        self._corner = self._corner_about(self._centre)
        self.front = self._front[(history.goals[self._front] <= self._corner).all(1)]

    def reference(self, front: Array) -> Array:
        """The point up to which hypervolume counts: beyond this front, and beyond most of the run's first values."""
        opening = np.column_stack([without_penalties(column) for column in self._history.goals[self._opening].T])
        worst = front.max(0)
        ranges = np.ptp(front, axis=0)
        ranges = np.where(ranges > 0, ranges, np.ptp(opening, axis=0))
        ranges = np.where(ranges > 0, ranges, np.maximum(abs(worst), 1.0))
        usual = np.quantile(opening, _USUAL_QUANTILE, axis=0, method="lower")
        nearest, farthest = (worst + margin * ranges for margin in _MARGINS)
        return np.where(self._corner < np.inf, self._corner, np.clip(usual, nearest, farthest))

    def _admit(self, row: int) -> None:
        """A row joins the front unless one there is as good in every goal."""
        goals = self._history.goals
        values = goals[self._front]
        if not (values <= goals[row]).all(1).any():
            self._front = np.append(self._front[(values < goals[row]).any(1)], row)
        if len(self._front) > _MOST_KEPT:
            self._front = self._front[self._front != self._rng.choice(self._front)]

    def _corner_about(self, centre: int | None) -> Array:
        """A corner that few enough points of the front beat. It is infinite in the goals that it need not limit."""
        goals = self._history.goals
        if centre is None or len(self._front) <= _MOST_FRONT:
            return np.full(goals.shape[1], np.inf)
        values = goals[self._front]
        ranges = np.maximum(np.ptp(values, axis=0), 1e-300)
        reach = np.sort(((values - goals[centre]) / ranges).max(1))[_MOST_FRONT]
        corner = goals[centre] + reach * ranges
        return np.where(corner < values.max(0), corner, np.inf)

    def _lonely_row(self) -> int:
        """A row of the front, by its crowding distance (Deb and others, 2002); or the nearest miss."""
        history = self._history
        if not len(self._front):
            assert history.best is not None
            return history.best
        room = np.full(len(self._front), 1e-9)
        for values in history.goals[self._front].T:
            order = np.argsort(values, kind="stable")
            gaps = np.diff(values[order]) / (np.ptp(values) or 1.0)
            widest = gaps.max(initial=0.0)
            room[order] += np.append(gaps, 0.0) + np.append(widest, gaps)
        return int(self._rng.choice(self._front, p=room**2 / (room @ room)))

    def _rows_about(self, centre: int) -> Rows:
        """The nearest rows, and a random few of the rest."""
        history = self._history
        pool = np.union1d(np.append(self._front, centre), np.arange(max(len(history) - RECENT, 0), len(history)))
        offsets = history.points[pool] - history.points[centre]
        distances = norms(np.where(history.domain.categorical, offsets != 0, offsets))
        distances[pool == centre] = -1.0
        near, far = np.split(pool[np.argsort(distances, kind="stable")], [int(_NEAR_SHARE * _CAPACITY)])
        return np.append(near, self._rng.choice(far, _CAPACITY - len(near), replace=False))
