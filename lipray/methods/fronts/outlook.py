"""What the models expect a point to add to the front."""

import copy

import numpy as np
from numpy.typing import NDArray

from lipray.methods.branches.branches import Branches
from lipray.methods.branches.feasibility import TUNING_STEPS, Feasibility
from lipray.methods.fronts.boxes import Boxes, undominated_boxes
from lipray.methods.fronts.focus import Focus
from lipray.methods.fronts.goal import GoalModel
from lipray.methods.shared.history import History, Rows
from lipray.methods.shared.penalties import is_penalty
from lipray.models.gp_conditional import ConditionalProcess
from lipray.models.pareto import non_dominated
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_LATE_TUNING_STEPS = 5
_EARLY_ROWS = 40
_ROWS_PER_SKIPPED_TUNING = 8
_MOST_PENDING = 64

# Chosen on lipray_bench's practice suites with several goals.
_BENDS = (0.3, 1.0, 4.0, 20.0, 1000.0)  # the last leaves a linear constraint linear
_CAUTION = 2  # the power of the chance of being feasible, or huge gains far outside would outweigh it
_NEAREST_MISSES = 3
_KNOWN = 0.1  # a goal is known where its deviation is under this share of its values'
_LEAST_CHANCE = 0.2  # that a probe is feasible
_FILLING_SHARE = 0.8  # of the turns on a large front
_LARGE_FRONT = 15  # points, at which it is half of that


class Outlook:
    """A model of each goal, and of feasibility. Call `refit` before anything else.

    Attributes:
        leaders: the points of the front as the models see it, or while nothing is feasible the nearest misses.
        lengths: for each axis, the shortest of the goals' length scales.
    """

    def __init__(self, history: History, branches: Branches, rng: np.random.Generator) -> None:
        self._history = history
        self._branches = branches
        self._rng = rng
        untuned = ConditionalProcess(history.domain, branches.active)
        self._goals = [GoalModel(copy.copy(untuned)) for _ in history.goals.T]
        self._feasibility = Feasibility(history, untuned, _BENDS)
        self._focus = Focus(history, rng)
        self._tuned_at = 0
        self._boxes: Boxes | None = None

    def refit(self, pending: Array, branch: int | None) -> None:
        """Given a branch, the front to improve is its own, if it has one. The history must hold a value."""
        history = self._history
        focus = self._focus
        steps = 0
        if len(history) > self._tuned_at + len(focus.rows) // _ROWS_PER_SKIPPED_TUNING:
            steps = TUNING_STEPS if self._tuned_at < _EARLY_ROWS else _LATE_TUNING_STEPS
            self._tuned_at = len(history)
        focus.update(may_move=steps > 0)
        failed = self._failed(focus.rows)
        rows = focus.rows[~failed]
        points = history.points[rows]
        columns = zip(self._goals, history.goals[rows].T, history.goals[focus.front].T, strict=True)
        smoothed = np.column_stack([goal.refit(points, values, front, steps) for goal, values, front in columns])
        self._feasibility.refit(focus.rows, failed, steps)
        self.lengths = np.min([goal.process.lengths for goal in self._goals], axis=0)

        pending = pending[-_MOST_PENDING:]
        feasible = history.violations[rows] == 0
        if not feasible.any():
            self._boxes = None
            self.leaders = history.points[history.ranked(rows)[:_NEAREST_MISSES]]
            self._feasibility.expect_misses(pending)
            return
        unmodelled = np.setdiff1d(focus.front, rows)
        points = np.vstack([points[feasible], history.points[unmodelled]])
        values = np.vstack([smoothed[feasible], history.goals[unmodelled]])
        if len(pending):
            points = np.vstack([points, pending])
            values = np.vstack([values, np.column_stack([goal.medians(pending) for goal in self._goals])])
        for goal in self._goals:
            goal.process.believe(np.vstack([history.points[focus.rows[failed]], pending]))
        if branch is not None and (is_own := self._branches.of(points) == branch).any():
            points = points[is_own]
            values = values[is_own]
        is_front = non_dominated(values)
        self._aim_at(points[is_front], values[is_front])

    def _aim_at(self, points: Array, front: Array) -> None:
        reference = self._focus.reference(front)
        is_counted = (front <= reference).all(1)
        self.leaders = points[is_counted] if is_counted.any() else points
        # A model never learns that a goal cannot go below 0, say, and would spend every trial on trying.
        # So on a large front, most turns count no gain beyond its ends.
        fills = self._rng.random() < _FILLING_SHARE / (1 + (_LARGE_FRONT / len(front)) ** 2)
        ideal = front.min(0) if fills and np.ptp(front, axis=0).all() else np.full(len(reference), -np.inf)
        self._boxes = undominated_boxes(front, ideal, reference, self._rng)

    def _failed(self, rows: Rows) -> NDArray[np.bool_]:
        """A huge value that stands for "bad" is a failure too, unless the point is good enough in another goal."""
        goals = self._history.goals[rows]
        is_penalised = np.any([is_penalty(column) for column in goals.T], axis=0)
        failed = np.isnan(goals[:, 0]) | (is_penalised & ~np.isin(rows, self._focus.front))
        return np.isnan(goals[:, 0]) if failed.all() else failed

    def may_surprise(self, point: Array) -> bool:
        """Whether a point may well be feasible, and some goal is not known there."""
        is_unknown = max(goal.unknown_share(point) for goal in self._goals) > _KNOWN
        return is_unknown and self._feasibility.log_chance(point[None])[0] > np.log(_LEAST_CHANCE)

    def scores(self, points: Array, doubt: float) -> Array:
        """The log of the hypervolume that each point is expected to add, weighted by its chance of being feasible."""
        scores = _CAUTION * self._feasibility.log_chance(points)
        if self._boxes is None:
            return scores
        pairs = zip(self._goals, self._boxes.edges, strict=True)
        gains = self._boxes.expected_gain([goal.shortfalls(points, edges, doubt) for goal, edges in pairs])
        return scores + np.log(np.maximum(gains, 1e-300))
