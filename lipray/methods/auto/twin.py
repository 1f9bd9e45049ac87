"""The test for noise that the user did not mention."""

import math

import numpy as np

from lipray.methods.auto.history import History
from lipray.methods.auto.part import inward_steps, norms
from lipray.methods.protocol import Proposal
from lipray.parameters import Array
from lipray.problem import Problem

_HAIR = 1e-10


class Twin:
    """Evaluates the best point once more, moved by a hair. Ripples and rounding give the same value; noise does not."""

    def __init__(self, problem: Problem, history: History, rng: np.random.Generator) -> None:
        self._history, self._rng = history, rng
        self._due_at = min(0.6 * problem.budget, 100) if problem.noise is None else math.inf

    def is_due(self) -> bool:
        return len(self._history) >= self._due_at and not self._history.noisy

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        history, self._due_at = self._history, math.inf
        assert history.best is not None
        best = history.points[history.best]
        point = history.domain.snap(best + inward_steps(best, _HAIR, self._rng))
        if not history.is_new(point, pending):
            return None
        return Proposal(point if history.domain.allowed(point) else history.domain.snap(2 * best - point), history.best)

    def tell(self, row: int, tag: int) -> None:
        """`tag` is the first twin's row. A slope a thousand times steeper than any close by is noise."""
        history = self._history
        distances, changes = norms(history.points - history.points[tag]), abs(history.values - history.values[tag])
        others = np.flatnonzero((distances > 1e-4) & np.isfinite(changes))
        nearest = others[np.argsort(distances[others])[: 2 * history.domain.dim]]
        steepest = (changes[nearest] / distances[nearest]).max(initial=0.0)
        history.noisy |= bool(changes[row] > 1e3 * steepest * distances[row] + 1e-12 * abs(history.values[tag]))
