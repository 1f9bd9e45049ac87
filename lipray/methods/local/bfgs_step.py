"""Steps for smooth, exact functions of many coupled parameters: BFGS on finite differences."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from lipray.methods.local.descent import Descent, State
from lipray.methods.local.line_search import LineSearch
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.methods.shared.plans import Plan, Planner, Slot, feasible_values
from lipray.models.bfgs import QuasiNewtonModel
from lipray.space.parameters import Array

# Steps of the differences, in the cube. The first is the root of float64's precision.
_FIRST_DIFFERENCE = 1e-8
_DIFFERENCE_RANGE = (1e-11, 1e-6)
_CHECK_FACTOR = 3.7  # for a second difference; no simple number, or rounded values could agree by chance
_CHECK_TOLERANCE = 0.05

# Tuned on BBOB.
_MOST_PROMISE = 4  # after Nocedal and Wright's equation 3.60, which has 2
_LONGEST_FIRST_TRY = 0.5
_SHORT_STEP = 1e-7  # a line search that fails after such a step has met the error of the differences
_SHORTEST_STEP = 1e-10
_MOST_BLOCKED = 2  # line searches in a row that end at a constraint or a failure
_CATCH_UP = 0.1  # the least share of its lag behind the best that a run must make up in `_MEMORY` steps
_MEMORY = 2
_FEWEST_GRADIENTS = 8  # where the budget pays for fewer, steps move blocks of axes in turn
_BLOCK = 16
_MOST_LINE_POINTS = 8


class _Iterate(NamedTuple):
    point: Array
    value: float


class BFGS(Descent):
    """A line search takes the place of a region. Noise, rounding, kinks and limits that bind are left to others."""

    def __init__(self, context: Context, start: Array, axes: Rows, radius: float, *, leads: bool = False) -> None:
        super().__init__(context, start, axes, radius, leads=leads)
        self._planner = Planner(self._history, self._plan())
        self._has_jumped = False
        self.state = State.DESCENDING

    @classmethod
    def axes_at(cls, context: Context, start: Array) -> Rows | None:
        axes = np.flatnonzero(context.movable(start) & (context.problem.domain.levels == 0))
        return axes if context.smooth and len(axes) and context.history.is_exact else None

    def _propose(self, pending: Array) -> Proposal | None:
        return self._planner.ask(pending)

    def shares(self, tag: Slot) -> bool:
        return tag.shared

    def tell(self, outcome: Outcome, row: int) -> None:
        self._planner.tell(outcome)
        super().tell(outcome, row)

    def follow(self, row: int) -> bool:
        """What it has learned of the curvature is likely to hold at other levels too."""
        point = self._history.points[row]
        axes = self.axes_at(self._context, point)
        if follows := axes is not None and np.array_equal(axes, self.axes):
            self.start = point.copy()
            self._consider(row)
            self._has_jumped = True
        return follows

    def _plan(self) -> Plan[None]:
        if feasible_values((yield from self._planner.evaluate(self.start[None])))[0] == math.inf:
            self.state = State.UNSUITED
            return
        if (row := self._history.row(self.start)) is not None:
            self._consider(row)
        if self.leads and self._context.remaining < _FEWEST_GRADIENTS * len(self.axes):
            yield from self._by_blocks()
            self.state = State.UNSUITED
        else:
            self.state = yield from self._run(self.axes)

    def _by_blocks(self) -> Plan[None]:
        """One step down the slope of each block in turn, so that the value falls from the start."""
        before = None
        while self.merit != before:
            before = self.merit
            axes = self._context.rng.permutation(self.axes)
            for block in np.array_split(axes, max(len(axes) // max(_BLOCK, self._context.width), 1)):
                if (yield from self._run(block, most_steps=1)) is State.UNSUITED:
                    return

    def _run(self, axes: Rows, most_steps: float = math.inf) -> Plan[State]:
        """Step from the centre until the descent ends, and say how it did."""
        model = QuasiNewtonModel(len(axes))
        gains: deque[float] = deque(maxlen=_MEMORY)
        # At a kink, the best point deserves another kind of step.
        stuck = State.UNSUITED if self.leads and most_steps > 1 else State.GIVEN_UP
        moved = math.inf
        blocked = 0
        steps = 0
        while steps < most_steps:
            if self._has_jumped:
                model.forget_last_point()
                self._has_jumped = False
            at = _Iterate(self.point.copy(), self.merit[1])
            differences = _differences(at, axes, model.curvatures)
            slopes = yield from self._slopes(at, axes, differences)
            if not slopes.any():
                return stuck
            if np.isnan(slopes).any() or not (steps or (yield from self._is_exact(at, axes, differences, slopes))):
                return State.UNSUITED
            direction, slope = model.step(at.point[axes], slopes, differences)
            if not slope < 0:
                return stuck if direction.any() else State.CONVERGED
            line = yield from self._line_search(at, axes, direction, slope, gains[-1] if gains else math.inf)
            length, value = line.best
            blocked = blocked + 1 if line.is_blocked else 0
            if blocked >= _MOST_BLOCKED:
                return State.UNSUITED
            if not length:
                return State.CONVERGED if moved < _SHORT_STEP else stuck
            moved = length * float(np.linalg.norm(direction))
            gains.append(at.value - value)
            steps += 1
            if moved < _SHORTEST_STEP:
                return State.CONVERGED
            if len(gains) == _MEMORY and not self.rival[0] and sum(gains) < _CATCH_UP * (value - self.rival[1]):
                return State.GIVEN_UP
        return stuck

    def _line_search(self, at: _Iterate, axes: Rows, direction: Array, slope: float, gain: float) -> Plan[LineSearch]:
        """The first try is the model's step, unless that promises far more than the last step's `gain`."""
        first = min(1.0, _LONGEST_FIRST_TRY / float(np.linalg.norm(direction)), _MOST_PROMISE * gain / -slope)
        line = LineSearch(at.value, slope, first, longest=1 / abs(direction).max())
        while len(lengths := line.ask(min(self._context.width, _MOST_LINE_POINTS))):
            readings = yield from self._planner.evaluate(_along(at.point, axes, np.outer(lengths, direction)))
            line.tell(lengths, feasible_values(readings))
        return line

    def _slopes(self, at: _Iterate, axes: Rows, differences: Array) -> Plan[Array]:
        readings = yield from self._planner.evaluate(_along(at.point, axes, np.diag(differences)), shared=False)
        return (readings[:, 0] - at.value) / differences

    def _is_exact(self, at: _Iterate, axes: Rows, differences: Array, slopes: Array) -> Plan[bool]:
        """Whether a longer difference gives the steepest slope again. Noise and rounding would not."""
        steepest = [int(abs(slopes).argmax())]
        again = yield from self._slopes(at, axes[steepest], _CHECK_FACTOR * differences[steepest])
        return bool(abs(again - slopes[steepest])[0] < _CHECK_TOLERANCE * abs(slopes[steepest])[0])


def _along(point: Array, axes: Rows, moves: Array) -> Array:
    points = np.tile(point, (len(moves), 1))
    points[:, axes] = np.clip(point[axes] + moves, 0, 1)
    return points


def _differences(at: _Iterate, axes: Rows, curvatures: Array) -> Array:
    """Steps at which rounding and curvature err alike (Gill, Murray, Saunders and Wright, 1983)."""
    sizes = np.full(len(axes), _FIRST_DIFFERENCE)
    if curvatures.all():
        sizes = np.clip(4 * np.sqrt(math.ulp(at.value) / abs(curvatures)), *_DIFFERENCE_RANGE)
    places = at.point[axes]
    return np.where(places > 0.5, places - sizes, places + sizes) - places
