"""Searches that are written as generators: they yield points, and go on once all of those have results."""

from collections import deque
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.history import History
from lipray.methods.shared.limits import LARGEST
from lipray.space.parameters import Array

T = TypeVar("T")
Plan = Generator[None, None, T]


class Slot(NamedTuple):
    """A point's tag. One that is not `shared` stays out of the history, as finite differences would crowd models."""

    position: int
    shared: bool


class Planner:
    """Runs a plan. A bare `yield` in it passes one turn.

    A reading is a row: a point's value, then its margins. It is all NaN where the point has no value.
    """

    def __init__(self, history: History, plan: Plan[None]) -> None:
        self._history = history
        self._plan = plan
        self._queue: deque[Proposal] = deque()
        self._readings = np.empty((0, 1))
        self._awaited = 0
        self.pending = np.empty((0, history.domain.dim))
        self.has_ended = False

    def ask(self, pending: Array) -> Proposal | None:
        if not (self._awaited or self.has_ended):
            self.pending = pending
            self.has_ended = next(self._plan, self) is self
        return self._queue.popleft() if self._queue else None

    def tell(self, outcome: Outcome) -> None:
        self._awaited -= 1
        if outcome.value is not None:
            margins = () if outcome.margins is None else outcome.margins
            self._readings[outcome.tag.position] = np.clip([outcome.value, *margins], -LARGEST, LARGEST)

    def evaluate(self, points: Array, *, shared: bool = True) -> Plan[Array]:
        """The points' readings. One that is known, or barred by a constraint, is not proposed."""
        history = self._history
        points = history.domain.snap(points)
        self._readings = np.full((len(points), 1 + history.margins.shape[1]), np.nan)
        for index in np.flatnonzero(history.domain.allowed(points)).tolist():
            if (row := history.row(points[index])) is None:
                self._queue.append(Proposal(points[index], Slot(index, shared)))
            else:
                self._readings[index] = history.values[row], *history.margins[row]
        self._awaited = len(self._queue)
        if self._awaited:
            yield
        return self._readings


def feasible_values(readings: Array) -> Array:
    """Infinite where a point has no value, or breaks a constraint."""
    usable = ~np.isnan(readings[:, 0]) & (readings[:, 1:] <= 0).all(axis=1)
    return np.where(usable, readings[:, 0], np.inf)
