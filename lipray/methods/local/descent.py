"""The one trust-region loop (Conn, Gould and Toint, 2000). A kind of step is a subclass."""

from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lipray.methods.local.opening import Opening
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import WORST, Merit, Rows
from lipray.methods.shared.points import is_among
from lipray.space.parameters import Array

# The usual tests of a step, by the ratio of its gain to the predicted one.
_POOR = 0.1
_GOOD = 0.65


class State(Enum):
    OPENING = auto()  # it evaluates the points that a first model needs
    DESCENDING = auto()
    CONVERGED = auto()
    GIVEN_UP = auto()  # it has no feasible point, no hope of beating its rival, or no way on
    UNSUITED = auto()  # another kind of step should go on from the best point


class Move(NamedTuple):
    """A point's tag, from the row `centre` in a region of this `size`.

    A step has the `gain` that was predicted, and its `length` in radii. A probe only improves the model.
    """

    centre: int
    size: float
    gain: float | None = None
    length: float = 0.0


News = list[tuple[int, Any]]  # rows of the history, with their tags


class Descent:
    """Open; then step or probe, move the centre, resize the region and fit the model again, until the model is done.

    It moves along `axes`, and holds the other parameters as they are at `start`.

    Attributes:
        centre: the row of its best point, and `merit` that point's; under noise, as the model sees it.
        rival: the merit of the best descent that has ended.
        leads: it began at the best point of the run.
        spent: how many results it has had.
        lost_in_noise: its last move was too short to stand out from noise, rounding or ripples.
    """

    # Whether workers that it cannot use start another descent. Otherwise they go to the global search.
    runs_side_by_side: ClassVar[bool] = False
    growth: ClassVar[float] = 2.0  # the next radius over a good step's length

    def __init__(self, context: Context, start: Array, axes: Rows, radius: float, *, leads: bool = False) -> None:
        self._context = context
        self._history = context.history
        self.start = start
        self.axes = axes
        self.leads = leads
        self.state = State.OPENING
        self.centre: int | None = None
        self.merit = WORST
        self.rival = WORST
        self.spent = 0
        self.lost_in_noise = False
        self._step_failed = False
        self._out = 0
        self._has_declined = False
        self._own: set[int] = set()
        self._news: News = []
        self._opening = Opening(self._history, start, axes, np.full(len(axes), radius))
        if (row := self._history.row(start)) is not None:
            self._consider(row)

    @classmethod
    def axes_at(cls, context: Context, start: Array) -> Rows | None:
        """Those that it would move from this point. None if this kind of step cannot work on the problem."""
        raise NotImplementedError

    @property
    def point(self) -> Array:
        return self.start if self.centre is None else self._history.points[self.centre]

    @property
    def has_ended(self) -> bool:
        return self.state not in (State.OPENING, State.DESCENDING)

    @property
    def is_awaiting_batch(self) -> bool:
        """It has given all the points that one fit had, and not all of their results are in."""
        return self._has_declined and self._out > 0

    def covers(self, row: int) -> bool:
        return bool(self._history.comparable(self._history.points[[row]], self.start, self.axes)[0])

    def ask(self, pending: Array) -> Proposal | None:
        """None if it has no use for another worker."""
        self._catch_up()
        proposal = self._next_point(pending) if min(self._out, len(pending)) < self._most_pending else None
        self._has_declined = proposal is None
        self._out += proposal is not None
        return proposal

    def tell(self, outcome: Outcome, row: int) -> None:
        """`row` is -1 for an outcome that it does not share."""
        self._out -= 1
        self.spent += 1
        if row >= 0:
            self._news.append((row, outcome.tag))
        if not self._out:
            self._catch_up()

    def _next_point(self, pending: Array) -> Proposal | None:
        if self.state is State.OPENING and (proposal := self._open(pending)):
            return proposal
        return self._propose(pending) if self.state is State.DESCENDING or self.may_improve else None

    def _open(self, pending: Array) -> Proposal | None:
        if proposal := self._opening.start_proposal(pending):
            return proposal
        waiting = self._out > 0 or is_among(self.start, pending)
        if (row := self._history.row(self.start)) is not None:
            self._consider(row)
            if self.centre is None and self._history.merit(row) == WORST and not waiting:
                self.state = State.GIVEN_UP
                return None
        while not self._opening.is_done(self.point, waiting=waiting):
            if (point := self._opening.probe(self.point, pending)) is not None:
                return Proposal(point)
            if waiting:
                return None
        if self.centre is not None and len(self.axes):
            self.state = State.DESCENDING
            self._refit([])
        elif not waiting:
            self.state = State.GIVEN_UP if self.merit[0] else State.CONVERGED
        return None

    def _catch_up(self) -> None:
        news = self._news
        self._news = []
        if news:
            self._recentre(news)
            if self.state is State.DESCENDING or self.may_improve:
                self._refit(news)

    def _recentre(self, news: News) -> None:
        for row, _ in news:
            self._consider(row)

    def _consider(self, row: int) -> None:
        """Make the row the centre if it is better."""
        history = self._history
        self._own.add(row)
        is_better = self.centre is None or history.merit(row) < history.merit(self.centre)
        if is_better and history.is_usable(row) and self.covers(row):
            self.centre = row
            self.merit = history.merit(row)

    def _size_after_steps(self, news: News, size: float, planned_from: int) -> float | None:
        """The region's next size if the best of the new steps did well, which sets `_step_failed`. Otherwise None."""
        steps = [(row, move) for row, move in news if move and move.gain is not None]
        if not steps:
            return None
        row, move = min(steps, key=lambda step: self._history.merit(step[0]))
        before, after = self._history.violations[[move.centre, row]]
        if before or after or not self.covers(row):
            ratio = float(after < before)
        else:
            ratio = (self._value(move.centre) - self._value(row)) / move.gain if move.gain > 0 else 0.0
        self._step_failed = not ratio > _POOR
        if self._step_failed:
            return None
        if move.centre != planned_from and row != self.centre:
            return size  # a step from an earlier centre says little
        factor = max(self.growth * move.length, self._least_factor(move.length))
        return move.size * min(factor, self.growth if ratio > _GOOD else 1.0)

    # What a kind of step must say.

    def _refit(self, news: News) -> None:
        """Resize the region by the news, fit the model about the centre, and set `state` if the descent has ended."""

    def _propose(self, pending: Array) -> Proposal | None:
        raise NotImplementedError

    # What it may say.

    @property
    def _most_pending(self) -> float:
        return np.inf

    def _value(self, row: int) -> float:
        return float(self._history.values[row])

    def _least_factor(self, length: float) -> float:
        """By which the region may shrink after a good step of this length."""
        return 0.0

    def shares(self, tag: Any) -> bool:
        """Whether a proposal's outcome enters the history."""
        return True

    def follow(self, row: int) -> bool:
        """Go on with another part's new best row. False if a new descent should start there."""
        return row == self.centre

    def successor(self) -> "Descent | None":
        """A descent that should now take its place."""
        return None

    def neighbours(self) -> list[Array]:
        """Points that its steps cannot reach, each of which deserves a descent before it counts as converged."""
        return []

    @property
    def may_improve(self) -> bool:
        """It has ended, but more points would sharpen its answer."""
        return False

    @property
    def last_turns(self) -> float:
        """How many of the run's last evaluations it then deserves, if it leads."""
        return 0

    @property
    def sees_noise(self) -> bool:
        """Its model puts a part of what it sees down to noise."""
        return False

    @property
    def scatter(self) -> float:
        """How much noise may flatter its merit."""
        return 0.0

    def recommended(self) -> int | None:
        """Under noise, its centre, if its model has seen enough to choose the answer."""
        return None


def rank(descent: Descent, leader: Descent | None) -> Merit:
    """Under noise a challenger may just have been lucky, so it must beat the leader by a margin."""
    violation, value = descent.merit
    if leader and descent is not leader:
        value += (4.0 if descent.state is State.OPENING else 0.5) * max(leader.scatter, descent.scatter)
    return violation, value
