"""The test that decides between a search by slopes and one by averages."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lipray.methods.auto.part import StructureTest
from lipray.methods.shared.moves import inward_steps
from lipray.methods.shared.plans import Plan
from lipray.space.parameters import Array

# Tuned on BBOB and on the rover.
_FEWEST_AXES = 8  # below these, a descent does as well as either search
_MOST_MODELLED_AXES = 15  # up to here its model holds a whole quadratic, and makes more of batches and short budgets
_LONG_BUDGET = 30  # evaluations for each axis
_SHORT_BUDGET = 10  # likewise; with fewer, models of single results do better up to
_MANY_AXES = 40
_LEAST_BUDGET = 50  # pays for the test and two blocks of differences
_POINTS = 9  # on a line
_AXES_PER_LINE = 20
_BUDGET_PER_LINE = 100
_SPACING = 0.006
_OFFSETS = (0.05, 0.3, 0.3)  # of the lines from the best point, which may be special: a centre of symmetry, say
_ROUGHEST = 0.35  # fourth differences over first ones: under 0.1 on smooth functions, and about 6 on noise
_SURELY_ROUGH = 2.5


class SmoothnessTest(StructureTest):
    """Compares differences of evenly spaced values along a few lines, as ECnoise does (Moré and Wild, 2011)."""

    def sees_noise(self) -> bool:
        return self._context.smooth is False

    def _suits_a_model(self, axes: int) -> bool:
        if axes > _MOST_MODELLED_AXES:
            return self._context.remaining < (_SHORT_BUDGET * axes if axes <= _MANY_AXES else _LEAST_BUDGET)
        return axes < _FEWEST_AXES or self._context.width > axes or self._context.remaining < _LONG_BUDGET * axes

    def plan(self) -> Plan[None]:
        context = self._context
        while context.turns.global_is_due:
            yield
        start = context.start(self._planner.pending)
        moved = (self._domain.levels == 0) & context.movable(start)
        if self._suits_a_model(int(moved.sum())) or self._history.pruned:
            return
        if self._problem.noise:
            context.smooth = False
            return
        self.exclusive = True
        yield from self._evaluate(start[None])
        count = min(moved.sum() // _AXES_PER_LINE, self._context.remaining // _BUDGET_PER_LINE)
        roughness = yield from self._roughness(start, moved, _OFFSETS[: max(count, 1)])
        if count <= 1 and _ROUGHEST <= roughness < _SURELY_ROUGH:  # one line may have crossed a valley's floor
            roughness = yield from self._roughness(start, moved, _OFFSETS[1:2])
        if not np.isnan(roughness):
            context.smooth = roughness < _ROUGHEST

    def _roughness(self, start: Array, moved: NDArray[np.bool_], offsets: Sequence[float]) -> Plan[float]:
        """That of the roughest line. It is infinite where values tie, and NaN where one is missing."""
        lines = []
        for offset in offsets:
            first = start + inward_steps(start, offset, self._rng)
            step = inward_steps(first, _POINTS * _SPACING, self._rng) / _POINTS
            lines.append(np.where(moved, first + np.outer(np.arange(_POINTS), step), start))
        readings = yield from self._evaluate(np.vstack(lines), shared=False)
        values = readings[:, 0].reshape(len(lines), _POINTS)
        if not np.diff(values).all():
            return np.inf
        return float((abs(np.diff(values, 4)).mean(axis=1) / abs(np.diff(values)).mean(axis=1)).max())
