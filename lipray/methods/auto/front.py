"""What a point promises to add to a front."""

import numpy as np
from numpy.typing import NDArray

from lipray.acquisition.hypervolume import expected_shortfalls, undominated_boxes
from lipray.acquisition.improvement import log_expected_nearness
from lipray.acquisition.maximiser import Acquisition
from lipray.methods.auto.front_window import FrontWindow
from lipray.methods.auto.surrogate import CAPACITY, Surrogate
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.methods.shared.moves import far_move
from lipray.methods.shared.penalties import is_penalty, without_penalties
from lipray.models.pareto import non_dominated
from lipray.models.warps import LogWarp
from lipray.space.branches import Labels
from lipray.space.parameters import Array

_RECENT = 500  # points that a probe keeps away from
_ELSEWHERE = 1e4  # the cost of a point outside the branch whose turn it is

# Chosen on lipray_bench's practice suites with several goals. The last three fade with the exploration.
_DEPTHS = (0.1, 0.25, 0.5, 1.0)
_LEAST_DEPTH = 0.5  # times the front's mean height; where many values share the lowest, a model would see nothing else
_NEAREST_MISSES = 3
_KNOWN = 0.1  # a goal is known where its deviation is under this share of its values'
_LEAST_CHANCE = 0.2  # that a probe is feasible
_FILLING_SHARE = 0.8  # of the turns on a large front
_LARGE_FRONT = 15  # points, at which it is half of that
_WIDENING = 1.3  # of the models' deviations
_EXTRA_WIDENING = 1.7
_PROBE_SHARE = 0.3  # of the turns
_BRANCH_SHARE = 0.8


class ExpectedHypervolume:
    """Early on the models are too sure of themselves. So some turns go to probes, and some to the branch that has had
    the fewest trials, which then need only improve its own front.

    Attributes:
        leaders: the points of the front as the models see it, or while nothing is feasible the nearest misses.
    """

    feasibility_power = 2  # or huge gains far outside would outweigh the chance
    reaches = (0.7, 0.2, 0.04)

    def __init__(self, context: Context) -> None:
        self._context = context
        self._history = context.history
        self._rng = context.rng
        self.surrogate = Surrogate(context, _DEPTHS)
        self._window = FrontWindow(context.history, context.rng)
        self._is_probe_due = False

    @property
    def rows(self) -> Rows:
        return self._window.rows

    def refit(self, pending: Array, tried: Array, exploration: float) -> Acquisition:
        """`tried` counts each branch's trials, and `exploration` falls from 1 to 0."""
        history = self._history
        unfolded = history.domain.unfolded
        branches = self._context.branches
        self._is_probe_due = self._rng.random() < _PROBE_SHARE * np.sqrt(exploration)
        is_wanted = np.ones(len(branches), bool)
        if len(branches) > 1 and (self._is_probe_due or self._rng.random() < _BRANCH_SHARE * exploration):
            progress = np.where(tried < branches.capacities, tried / branches.shares, np.inf)
            is_wanted = progress == progress.min()
        costs = np.where(is_wanted, 0.0, _ELSEWHERE)

        rows, failed, smoothed = self._fit()
        pending = pending[-CAPACITY // 2 :]
        if not (feasible := history.violations[rows] == 0).any():
            self.leaders = history.points[history.ranked(rows)[:_NEAREST_MISSES]]
            self.surrogate.feasibility.expect_misses(unfolded(pending))
            return lambda points, labels: -costs[labels]
        unmodelled = np.setdiff1d(self._window.front, rows)
        expected = [
            m.warp.inverse(self.surrogate.expected(m, goal, pending)[0]) for goal, m in enumerate(self.surrogate.goals)
        ]
        points = np.vstack([history.points[rows[feasible]], history.points[unmodelled], pending])
        values = np.vstack([smoothed[feasible], history.goals[unmodelled], np.column_stack(expected)])
        if (is_own := is_wanted[branches.of(points)]).any():
            points, values = points[is_own], values[is_own]
        is_front = non_dominated(values)
        points, front = points[is_front], values[is_front]
        reference = self._window.reference(front)
        is_counted = (front <= reference).all(1)
        self.leaders = self._rng.permutation(points[is_counted] if is_counted.any() else points)
        # A model never learns that a goal cannot go below 0, say, and would spend every trial on trying.
        # So on a large front, most turns count no gain beyond its ends.
        fills = self._rng.random() < _FILLING_SHARE / (1 + (_LARGE_FRONT / len(front)) ** 2)
        ideal = front.min(0) if fills and np.ptp(front, axis=0).all() else np.full(len(reference), -np.inf)
        boxes = undominated_boxes(front, ideal, reference, self._rng)
        unvalued = unfolded(np.vstack([history.points[failed], pending]))
        self._models = [goal.believing(unvalued) for goal in self.surrogate.goals]
        widening = _WIDENING + _EXTRA_WIDENING * exploration

        def acquisition(points: Array, labels: Labels) -> Array:
            shortfalls = []
            for model, edges in zip(self._models, boxes.edges, strict=True):
                mean, deviation = model.predict(points)
                if isinstance(model.warp, LogWarp):
                    shortfalls.append(expected_shortfalls(model.warp, mean, widening * deviation, edges))
                else:  # a number to hit
                    nearness = log_expected_nearness(np.maximum(edges, 0)[:, None], mean, widening * deviation)
                    shortfalls.append(np.exp(nearness) / max(edges[-1], 1e-300))
            return np.log(np.maximum(boxes.expected_gain(shortfalls), 1e-300)) - costs[labels]

        return acquisition

    def probe(self, pending: Array) -> Array | None:
        """When one is due, a leader with some values that its branch has not tried, unless the models know it well."""
        history = self._history
        if not self._is_probe_due:
            return None
        tried = np.vstack([history.points[-_RECENT:], pending[-_RECENT:], self.leaders[0]])
        labels = self._context.branches.of(tried)
        point = far_move(history.domain, self.leaders[0], tried[labels == labels[-1]], self._rng)
        unfolded = history.domain.unfolded(point[None])
        is_unknown = (np.ravel([model.predict(unfolded)[1] for model in self._models]) > _KNOWN * self._spreads).any()
        return point if is_unknown and self.surrogate.feasibility.log_chance(unfolded) > np.log(_LEAST_CHANCE) else None

    def recommended(self) -> int | None:
        return None

    def _fit(self) -> tuple[Rows, Rows, Array]:
        """The modelled rows that have values, those that failed, and the values less their noise."""
        history = self._history
        surrogate = self.surrogate
        window = self._window
        steps = surrogate.tuning_steps(len(window.rows))
        window.update(may_move=steps > 0)
        has_failed = self._has_failed(window.rows)
        rows, failed = window.rows[~has_failed], window.rows[has_failed]
        means = []
        for goal, model in enumerate(surrogate.goals):
            values = without_penalties(history.goals[rows, goal])
            front = np.minimum(history.goals[window.front, goal], values.max())
            height = (front - front.min()).mean() if len(front) else 0.0
            means.append(surrogate.fit_goal(model, goal, rows, values, steps, _LEAST_DEPTH * height))
        surrogate.fit_feasibility(rows, failed, steps)
        self._models = surrogate.goals
        self._spreads = np.std(means, axis=1)
        return (
            rows,
            failed,
            np.column_stack([m.warp.inverse(mean) for m, mean in zip(self._models, means, strict=True)]),
        )

    def _has_failed(self, rows: Rows) -> NDArray[np.bool_]:
        """A huge value that stands for "bad" is a failure too, unless the point is good enough in another goal."""
        goals = self._history.goals[rows]
        is_penalised = np.any([is_penalty(column) for column in goals.T], axis=0)
        failed = np.isnan(goals[:, 0]) | (is_penalised & ~np.isin(rows, self._window.front))
        return np.isnan(goals[:, 0]) if failed.all() else failed
