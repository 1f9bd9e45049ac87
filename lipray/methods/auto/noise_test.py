"""The test for noise that the user did not mention."""

import math

import numpy as np

from lipray.methods.auto.part import Part, SearchContext
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.moves import inward_steps, norms
from lipray.space.parameters import Array
from lipray.space.problem import Problem

_TINY_STEP = 1e-10  # a new point, at which a smooth function is the same to about ten digits
_LATEST_SHARE = 0.6  # of the budget, which leaves time to act on the answer
_LATEST_COUNT = 100
_APART = 1e-4  # points that are closer may differ by noise alone, so they say nothing of the slope
_STEEPER = 1e3  # than any slope close by: that is a jump
_ROUNDING = 1e-12


class NoiseTest(Part):
    """Evaluates the best point again, after a tiny step. Ripples and rounding give the same value, and noise does not.

    Nor does the edge of a stair, so a jump counts only if it comes again one more step further on.
    """

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """A fit's descents test the residuals themselves."""
        return problem.noise is None and not problem.residuals

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._due_at = min(_LATEST_SHARE * self._problem.budget, _LATEST_COUNT)
        self._first = 0
        self._second: Proposal | None = None

    def ask(self, pending: Array) -> Proposal | None:
        history = self._history
        domain = self._domain
        if self._context.done < self._due_at or history.noisy:
            return None
        if not any(part.sees_noise() for part in self._context.parts):
            return None
        self._due_at = math.inf
        if self._second or history.best is None or history.best in history.pruned:
            return self._second
        best = history.points[history.best]
        step = np.where(domain.levels == 0, inward_steps(best, _TINY_STEP, self._rng), 0.0)
        point = domain.snap(best + step if domain.allowed(best + step) else best - step)
        return Proposal(point, history.best) if history.is_new(point, pending) else None

    def tell(self, outcome: Outcome, row: int) -> None:
        earlier: int = outcome.tag
        if outcome.pruned or not self._jumps(earlier, row):
            return
        if self._second:
            self._history.noisy = True
            self._context.noise = float(np.std(self._history.values[[self._first, earlier, row]], ddof=1))
        self._first = earlier
        points = self._history.points
        self._second = Proposal(self._domain.snap(2 * points[row] - points[earlier]), row)
        self._due_at = 0

    def _jumps(self, earlier: int, row: int) -> bool:
        history = self._history
        distances = norms(history.points - history.points[earlier])
        changes = abs(history.values - history.values[earlier])
        others = np.flatnonzero((distances > _APART) & np.isfinite(changes))
        nearest = others[np.argsort(distances[others])[: 2 * self._domain.dim]]
        steepest = (changes[nearest] / distances[nearest]).max(initial=0.0)
        return bool(changes[row] > _STEEPER * steepest * distances[row] + _ROUNDING * abs(history.values[earlier]))
