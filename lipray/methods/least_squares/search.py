"""The rule that shares the budget among descents, the levels next to the best minimum, and new starts."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from lipray.methods.least_squares.archive import Archive
from lipray.methods.least_squares.descent import Descent, State
from lipray.methods.least_squares.levels import adjacent_points, smaller_points
from lipray.methods.least_squares.plan import Promise
from lipray.methods.least_squares.starts import Starts
from lipray.methods.protocol import Findings, Outcome, Proposal
from lipray.methods.shared.history import Merit
from lipray.space.parameters import Array
from lipray.space.problem import Problem

# These count evaluations for each axis, and one more.
_LEAST_BUDGET_FOR_ERRORS = 5  # with less, the last evaluations are better spent on steps
_REFINING = 2  # what a rough leader earns whenever a descent ends
_LAST_REFINING = 5  # and what it gets at the end, within this share of the budget:
_LAST_SHARE = 0.15
_LAST_STEPS = 3
# In standard deviations of one noisy sum of squares.
_MARGIN = 0.5
_MARGIN_WITHOUT_MODEL = 4.0


class _Kind(Enum):
    SAMPLE = auto()
    ADJACENT = auto()


class _OfDescent(NamedTuple):
    descent: Descent
    promise: Promise | None


class LeastSquaresSearch:
    """Descents run one after another, and side by side when there are more workers than one can use.

    The leader is the best descent that has ended. Each level next to a new leader's gets a descent of its own, a
    variant, and only when none of those is better does the local search count as converged.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._budget = problem.budget
        self._rng = rng
        self._domain = problem.domain
        self._archive = Archive(problem)
        self._starts = Starts(self._archive, rng)
        self._begun = False
        self._stray_best: int | None = None
        self._running: list[Descent] = []
        self._leader: Descent | None = None
        self._variant: Descent | None = None
        self._adjacent_points: list[Array] = []
        self._adjacent_out = 0
        self._adjacent_rows: list[int] = []
        self._ended = 0
        self._converged = 0
        self._refining_turns = 0

    def ask(self, pending: Array, remaining: int) -> Proposal:
        self._follow_stray_best(pending)
        front = self._front()
        if front and remaining == len(front.axes) and self._budget >= _LEAST_BUDGET_FOR_ERRORS * (remaining + 1):
            front.probe_last()
        if front and remaining <= _LAST_STEPS:
            front.step_last()
        while True:
            if proposal := self._adjacent(pending) or self._refine(pending, remaining) or self._descend(pending):
                return proposal
            if not self._retire() and not self._start_another():
                sample = self._starts.sample(self._leader.point if self._leader else None, pending)
                return Proposal(sample, _Kind.SAMPLE, replicate=self._archive.noisy)

    def tell(self, outcome: Outcome) -> None:
        archive = self._archive
        row = None if outcome.cancelled else archive.add(outcome)
        if isinstance(outcome.tag, _OfDescent):
            outcome.tag.descent.tell(row, outcome.tag.promise)
            if row is not None and row == archive.best and not outcome.tag.descent.covers(row):
                self._stray_best = row
        elif outcome.tag is _Kind.ADJACENT:
            self._adjacent_out -= 1
            # A level that changes nothing needs no descent.
            if row is not None and archive.has_residuals(row) and not self._equals_leader(row):
                self._adjacent_rows.append(row)
        elif row is not None and outcome.tag is _Kind.SAMPLE:
            if outcome.evaluated:
                self._starts.add(row)
        elif row is not None and row == archive.best == archive.row(outcome.point):
            self._stray_best = row
        self._retire()

    def findings(self) -> Findings:
        front = self._front()
        is_smoothed = front is not None and front.is_rough and self._archive.noisy and not front.merit[0]
        return Findings(recommended=front.point.copy() if front and is_smoothed else None, converged=self._converged)

    def _front(self) -> Descent | None:
        """The descent with the best point."""
        descents = [self._leader, *self._running] if self._leader else self._running
        return min(descents, key=self._rank, default=None)

    def _rank(self, descent: Descent) -> Merit:
        """Under noise a challenger may just have been lucky, so it must be better by a margin."""
        violation, value = descent.merit
        if self._leader and descent is not self._leader:
            has_model = descent.state is not State.OPENING
            value += (_MARGIN if has_model else _MARGIN_WITHOUT_MODEL) * max(self._leader.scatter, descent.scatter)
        return violation, value

    def _follow_stray_best(self, pending: Array) -> None:
        """Start from a best point that no descent holds: the user's, or one where other parameters are active.

        With no such point, the first descent starts from the first that is pending, or else in the middle.
        """
        if self._stray_best is not None:
            row = self._stray_best
            self._stray_best = None
            if all(self._archive.row(descent.start) != row for descent in self._running):
                others = [descent for descent in self._running if descent.state is not State.OPENING]
                self._running = [self._descent_from(self._archive.points[row].copy()), *others]
                self._variant = self._variant if self._variant in others else None
        elif not self._begun:
            start = pending[0].copy() if len(pending) else self._domain.centre
            self._running.append(self._descent_from(start))
        self._begun = True

    def _descent_from(self, point: Array, *, hold_levels: bool = False) -> Descent:
        domain = self._domain
        stepped = domain.levels > 0
        held = stepped if hold_levels else domain.categorical | (stepped & domain.switches)
        return Descent(self._archive, point, np.flatnonzero(domain.active(point) & ~held))

    def _start_another(self) -> bool:
        if self._adjacent_rows and not self._variant and not self._adjacent_out:
            row = min(self._adjacent_rows, key=self._archive.merit)
            self._adjacent_rows.remove(row)
            self._variant = self._descent_from(self._archive.points[row].copy(), hold_levels=True)
            self._running.insert(0, self._variant)
            return True
        if (start := self._starts.take()) is not None:
            self._running.append(self._descent_from(start))
        return start is not None

    def _descend(self, pending: Array) -> Proposal | None:
        front = self._front()
        for descent in sorted(self._running, key=lambda descent: descent is not front):
            if self._leader and self._leader.state is State.CONVERGED:
                descent.convergence.rival = self._leader.merit[1]
            if proposal := self._ask(descent, pending):
                return proposal
        return None

    def _refine(self, pending: Array, remaining: int) -> Proposal | None:
        """Under noise, more points about the best minimum make it sharper."""
        leader = self._leader
        if not leader or not leader.is_rough:
            return None
        last_turns = min(_LAST_SHARE * self._budget, _LAST_REFINING * (len(leader.axes) + 1))
        if self._refining_turns:
            self._refining_turns -= 1
        elif remaining > last_turns or self._front() is not leader:
            return None
        return self._ask(leader, pending)

    @staticmethod
    def _ask(descent: Descent, pending: Array) -> Proposal | None:
        proposal = descent.ask(pending)
        return proposal and Proposal(proposal.point, _OfDescent(descent, proposal.tag), proposal.replicate)

    def _adjacent(self, pending: Array) -> Proposal | None:
        while self._adjacent_points:
            if self._archive.is_new(point := self._adjacent_points.pop(), pending):
                self._adjacent_out += 1
                return Proposal(point, _Kind.ADJACENT)
        return None

    def _equals_leader(self, row: int) -> bool:
        centre = self._leader.centre if self._leader else None
        return centre is not None and self._archive.merit(row) == self._archive.merit(centre)

    def _retire(self) -> bool:
        """Take stock of the descents that have ended. Returns whether there were any."""
        ended = [descent for descent in self._running if descent.has_ended]
        for descent in ended:
            self._running.remove(descent)
            if descent.state is State.CONVERGED and descent.centre is not None:
                self._archive.minima.append(descent.centre)
                if descent is not self._variant:
                    self._ended += 1
            if descent is self._variant:
                self._variant = None
            if descent.centre is not None and (not self._leader or self._rank(descent) < self._leader.merit):
                self._leader = descent
                self._adjacent_points = adjacent_points(self._domain, descent.point, self._rng)
                self._adjacent_points += smaller_points(self._domain, descent.point, descent.flat_axes)
                self._adjacent_rows = []
            elif self._leader and self._leader.is_rough:
                self._refining_turns += _REFINING * (len(self._leader.axes) + 1)
        has_variants = self._adjacent_points or self._adjacent_out or self._adjacent_rows or self._variant
        # The count may stop the run, so it waits until the best point is one at which a descent has converged.
        if not has_variants and (front := self._front()) and front.state is State.CONVERGED:
            self._converged = self._ended
        return bool(ended)
