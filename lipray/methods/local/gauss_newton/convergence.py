"""When a descent has no more to gain."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from lipray.methods.local.gauss_newton.plan import Plan
from lipray.methods.shared.history import History, Merit, Rows
from lipray.methods.shared.moves import norms
from lipray.models.jacobian import jacobian_at_origin, surroundings
from lipray.models.scales import sizes_at
from lipray.results.fit_errors import is_at_minimum, pressed_to_a_bound, spread_of
from lipray.space.parameters import Array

# It has converged when the gain and the hidden gain are below the largest of these shares.
_OF_VALUE = 1e-8  # SciPy's ftol
_OF_LAG = 1e-3  # of its lag behind the best descent
OF_SCATTER = 0.3  # of the noise in the sum of squares

_SMALLEST_REGION = 1e-12
_LARGE_REGION = 0.1  # a smaller one that holds good steps back must grow before anything is concluded
_SHORT_STEP = 0.05  # in scales
_SAME_END = 0.3  # such a step is bound for a known minimum that lies within this share of its length from its end
_PATIENCE = 5  # models for each axis
_STALLED = 1e-3  # the gain over those, as a share of the value or of the violation
_CRAWL = 10  # the best descent goes on while it gains this many tolerances over them
_FLAT = 1e-3  # the change of the residuals, over their length, when a parameter is doubled
_TIE = 1e-6  # a minimum that is better by a smaller share is the same one


class Verdict(NamedTuple):
    """What the points about an answer say of it, by the same test as `Fit.at_minimum`.

    Attributes:
        variance: of one residual.
        flat_axes: those along which the residuals hardly change.
    """

    at_minimum: bool
    scales: Array
    variance: float
    flat_axes: Rows


def verdict_on(history: History, centre: int, axes: Rows) -> Verdict:
    """It does not rest on the descent's own model and region, whose collapse would pass for convergence."""
    origin = history.points[centre]
    rows, _ = history.around(origin, axes)
    rows = np.r_[centre, rows[rows != centre]]
    sizes = sizes_at(history.domain.space, origin)[axes]
    offsets = (history.points[rows] - origin)[:, axes]
    near = surroundings(offsets, history.values[rows], lambda k: history.residuals(rows[[k]])[0], sizes)
    free = history.domain.levels[axes] == 0  # levels are tried one by one
    if not free.any() or near.unspanned[free].any():
        return Verdict(not free.any(), near.scales, 0.0, axes[:0])
    jacobian = jacobian_at_origin(near.offsets, near.residuals)
    effects = norms(jacobian.slopes) * sizes / near.scales
    flat_axes = axes[free & (effects < _FLAT * math.sqrt(history.values[centre]))]
    free &= ~pressed_to_a_bound(jacobian, origin[axes], near.scales)
    count = near.residuals.shape[1]
    spread = spread_of(jacobian, free, math.sqrt(history.values[centre] / max(count - len(axes), 1)))
    variance = history.values[centre] / (count - spread.rank) if count > spread.rank else math.inf
    return Verdict(is_at_minimum(jacobian, near.scales, spread, variance), near.scales, variance, flat_axes)


class Convergence:
    """The tests for the end of one descent.

    Attributes:
        rival: the best feasible sum of squares of the descents that have ended. Far above it, less precision will do.
    """

    def __init__(self, history: History, minima: list[int], dim: int) -> None:
        self._minima = minima
        self._history = history
        self.rival = math.inf
        self._patience = _PATIENCE * (dim + 1)
        self._merits: deque[Merit] = deque(maxlen=self._patience)

    def note(self, merit: Merit) -> None:
        self._merits.append(merit)

    def forget(self) -> None:
        self._merits.clear()

    def tolerance(self, plan: Plan, value: float) -> float:
        return max(_OF_VALUE * value, _OF_LAG * (value - self.rival), OF_SCATTER * plan.near.scatter)

    def beats_rival(self, plan: Plan, value: float) -> bool:
        return (1 + _TIE) * value + 2 * plan.near.scatter < self.rival

    def is_reached(self, plan: Plan, merit: Merit, *, step_failed: bool) -> bool:
        violation, value = merit
        size = plan.near.region.size
        if size < _SMALLEST_REGION or self._has_stalled(plan, merit):
            return True
        if violation:
            return False
        if value == 0 or self._is_bound_for_a_known_minimum(plan, value):
            return True
        if plan.step.is_cut_short and not step_failed and size < _LARGE_REGION:
            return False
        return plan.near.model.design.spare >= 2 and max(plan.gain, plan.hidden_gain) < self.tolerance(plan, value)

    def _has_stalled(self, plan: Plan, merit: Merit) -> bool:
        if len(self._merits) < self._patience:
            return False
        violation, value = merit
        earlier_violation, earlier_value = self._merits[0]
        if earlier_violation:
            return earlier_violation - violation < _STALLED * violation
        least = _STALLED * value if value > self.rival else _CRAWL * self.tolerance(plan, value)
        return earlier_value - value < least

    def _is_bound_for_a_known_minimum(self, plan: Plan, value: float) -> bool:
        near = plan.near
        step = plan.step
        move = near.region.shape.frame @ near.places(step.point)
        if step.is_cut_short or value < self.rival or abs(move).max() > _SHORT_STEP:
            return False
        minima = np.array(self._minima, np.intp)
        values = self._history.values[minima]
        promised = abs(step.expected - values) < _SAME_END * (value - values)
        misses = norms(near.comparable_places(self._history.points[minima[promised]]) - near.places(step.point))
        return bool((misses < _SAME_END * step.length).any())
