"""Ask and tell for a method that is written as a generator of batches."""

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from hashlib import blake2b
from typing import TypeVar

import numpy as np

from lipray.methods.protocol import Findings, Outcome, Proposal
from lipray.methods.shared.history import History
from lipray.methods.shared.points import point_key
from lipray.space.parameters import Array
from lipray.space.problem import Problem

_CELL_RESOLUTION = 2.0**-60  # a tree cuts down to the last digit of a float
_EARLIER_RESOLUTION = 2.0**-24  # an earlier phase's points have been through the user's units, however coarse


@dataclass(frozen=True)
class Batch:
    """The points that a plan waits for, by key, and a source of points for workers that would be idle meanwhile."""

    points: dict[int, Array]
    guesses: Callable[[], Array] | None


T = TypeVar("T")
Plan = Generator[Batch, None, T]


class BatchSearch:
    """Runs a plan, hands out its batches point by point, and never asks for one point twice.

    A reading is a row: a point's value, then its margins. It is all NaN where the point has no value.

    Attributes:
        left: the trials that have not been handed out.
        width: the most evaluations seen running at a time.
        earlier: the points that were told before the plan began.
        records: each point that was the best when it was told.
        learned: what `findings` returns; the plan sets it.
    """

    def __init__(self, problem: Problem, plan: Callable[["BatchSearch"], Plan[None]]) -> None:
        self.problem = problem
        self.left = problem.budget
        self.width = 1
        self.earlier: list[Array] = []
        self.records: list[Array] = []
        self.learned = Findings()
        self._plan = plan(self)
        self._begun = False
        self._history = History(problem, _CELL_RESOLUTION)
        self._rows: dict[int, int] = {}  # by the key of the point as it was proposed
        self._earlier_places: dict[int, int] = {}
        self._asked: set[int] = set()
        self._cancelled: set[int] = set()
        self._awaited: set[int] = set()
        self._queue: deque[tuple[int, Array]] = deque()
        self._guesses: Callable[[], Array] | None = None

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        if not self._begun:
            if self.problem.x0 and len(pending) and len(self.earlier) < self.problem.known + self.problem.x0:
                return None  # the plan starts from the best of them
            self._begun = True
            self.left = remaining
            self._advance()
        while self._queue or self._guesses:
            if self._queue:
                key, point = self._queue.popleft()
                if key not in self._rows and key not in self._asked:
                    self._asked.add(key)
                    self.left = remaining - 1
                    self.width = max(self.width, len(pending) + 1)
                    return Proposal(point.copy(), key)
            elif self._guesses:
                self._queue.extend((_key(point), point) for point in self._guesses())
                self._guesses = None
        return None

    def tell(self, outcome: Outcome) -> None:
        history = self._history
        key = _key(outcome.point) if outcome.tag is None else outcome.tag
        if outcome.cancelled and key not in self._cancelled:  # a point that is given back twice counts as a failure
            self._ask_again(key, outcome)
            return
        best = history.best
        row = history.add(outcome)
        if history.best != best:
            self.records.append(outcome.point.copy())
        if key not in self._rows or np.isnan(history.values[self._rows[key]]):
            self._rows[key] = row
        if not self._begun:
            self._earlier_places.setdefault(point_key(outcome.point, _EARLIER_RESOLUTION), len(self.earlier))
            self.earlier.append(outcome.point.copy())
        self._asked.discard(key)
        if outcome.tag is not None and not outcome.evaluated:
            self.left += 1
        # The plan moves here and not in `ask`, so that an ask which gets nothing changes nothing.
        if key in self._awaited:
            self._awaited.remove(key)
            if not self._awaited:
                self._advance()

    def _ask_again(self, key: int, outcome: Outcome) -> None:
        if outcome.tag is None:
            return
        self._cancelled.add(key)
        self._asked.discard(key)
        self.left += 1
        if key in self._awaited:
            self._queue.appendleft((key, outcome.point))

    def findings(self) -> Findings:
        return self.learned

    def evaluate(self, points: Array, guesses: Callable[[], Array] | None = None) -> Plan[Array]:
        """Wait for the readings of snapped points."""
        keys = [_key(point) for point in points]
        if new := {key: point for key, point in zip(keys, points, strict=True) if key not in self._rows}:
            yield Batch(new, guesses)
        rows = [self._rows[key] for key in keys]
        return np.column_stack([self._history.values[rows], self._history.margins[rows]])

    def told_since(self, point: Array) -> int:
        """How many of the earlier points there are from this one on, rounding aside; 0 if it is not among them."""
        return len(self.earlier) - self._earlier_places.get(point_key(point, _EARLIER_RESOLUTION), len(self.earlier))

    def _advance(self) -> None:
        batch = next(self._plan, Batch({}, None))
        self._awaited = set(batch.points)
        self._queue = deque(batch.points.items())
        # A batch that was guessed whole is about to finish. More guesses would cost depth and save little time.
        self._guesses = None if self._awaited <= self._asked else batch.guesses


def violations(readings: Array) -> Array:
    """By how much each reading breaks the constraints on metrics; infinite without a value."""
    total = np.clip(readings[..., 1:], 0.0, 1e300).sum(-1)
    return np.where(np.isnan(readings[..., 0]), np.inf, total)


def _key(point: Array) -> int:
    return point_key(point, _CELL_RESOLUTION)


def seed_from(point: Array) -> int:
    """A seed that every phase reads off this point alike."""
    rounded = np.round(point / _EARLIER_RESOLUTION) + 0.0
    return int.from_bytes(blake2b(rounded.tobytes(), digest_size=16).digest())
