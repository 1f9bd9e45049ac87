"""The part that gives every category, and every side of an `or`, a try."""

import numpy as np

from lipray.methods.auto.part import PlannedPart
from lipray.methods.shared.history import RECENT
from lipray.methods.shared.plans import Plan
from lipray.space.parameters import Array

_DUE = (0.25, 0.5)  # shares of the run, or of its first trials; the second is for those whose first try failed
_FIRST_TRIALS = 400
_MOST_SHARE = 0.25  # of the budget


class Untried(PlannedPart):
    """A model that has seen two categories tie expects the same of the rest, and would never look."""

    def plan(self) -> Plan[None]:
        context = self._context
        history = self._history
        if not (self._domain.categorical.any() or self._domain.constraints):
            return
        for share in _DUE:
            while history.best is None or (context.progress < share and context.done < share * _FIRST_TRIALS):
                yield
            rows = history.ranked(np.union1d(np.arange(len(history))[-RECENT:], [history.best]))
            tried = np.vstack([history.points[rows[np.isfinite(history.values[rows])]], self._planner.pending])
            points = np.array([*self._categories(tried), *self._sides(tried)]).reshape(-1, self._domain.dim)
            yield from self._evaluate(self._domain.repair(points[: int(_MOST_SHARE * context.remaining)]))

    def _categories(self, ranked: Array) -> list[Array]:
        """Each at the best point where its parameter is active. Those of several parameters may share a point."""
        domain = self._domain
        active = domain.active(ranked)
        points: dict[tuple[int, int], Array] = {}
        is_affordable = domain.categorical & (domain.levels <= _MOST_SHARE * self._context.trials)
        for axis in np.flatnonzero(is_affordable & active.any(0)).tolist():
            row = int(active[:, axis].argmax())
            levels = domain.levels[axis]
            untried = np.setdiff1d(np.arange(levels), (ranked[active[:, axis], axis] * levels).astype(int))
            for turn, level in enumerate(untried.tolist()):
                key = (row, -1 - len(points) if domain.switches[axis] or domain.constrained else turn)
                points.setdefault(key, ranked[row].copy())[axis] = (level + 0.5) / levels
        return list(points.values())

    def _sides(self, ranked: Array) -> list[Array]:
        """The best point, with the constrained parameters as in a branch that has no result."""
        if not self._domain.constraints:
            return []
        branches = self._context.branches
        untried = np.setdiff1d(np.arange(len(branches)), branches.of(ranked))
        is_bound = np.isin(np.arange(self._domain.dim), self._domain.constrained_axes)
        return list(np.where(is_bound, branches.draw(untried), ranked[0])) if len(untried) else []
