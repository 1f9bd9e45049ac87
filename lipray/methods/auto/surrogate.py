"""The global models of a run: of each goal, and of feasibility."""

from collections.abc import Sequence

import numpy as np

from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.models.feasibility import Feasibility
from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.models.warps import log_warps
from lipray.space.parameters import Array

# These bound the cost of a proposal.
CAPACITY = 160  # rows in the models
TUNING_STEPS = 10
_LATE_TUNING_STEPS = 5  # once the settings change little
_EARLY_ROWS = 60
_ROWS_PER_SKIPPED_TUNING = 8


class Surrogate:
    """Its models take `domain.unfolded` points, so that they learn from results which an equality now bars."""

    def __init__(self, context: Context, depths: Sequence[float]) -> None:
        """`depths` are the quantiles among which each goal's `LogWarp` is chosen."""
        self._history = context.history
        self._depths = depths
        domain = self._domain = context.problem.domain
        kernel = MixedKernel(
            domain.unconstrained, domain.unconstrained.active(domain.unfolded(context.branches.sample))
        )
        self.aimed = context.problem.aimed
        self.goals = [
            GaussianProcess(kernel, context.transfer.prior_means[goal] if context.problem.related_studies else None)
            for goal in range(context.problem.n_goals)
        ]
        self.feasibility = Feasibility(kernel)
        self._tuned_at = -1

    @property
    def lengths(self) -> Array:
        """For each axis of the domain, the shortest of the goals' length scales."""
        names = self._domain.unconstrained.space.axis_names
        is_axis = np.isin(names, self._domain.space.axis_names) if self._domain.space.systems else slice(None)
        return np.min([goal.kernel.lengths for goal in self.goals], axis=0)[is_axis]

    def tuning_steps(self, rows: int) -> int:
        """For a fit to so many rows now. The more there are, the more fits go without."""
        if len(self._history) <= self._tuned_at + rows // _ROWS_PER_SKIPPED_TUNING:
            return 0
        steps = TUNING_STEPS if self._tuned_at < _EARLY_ROWS else _LATE_TUNING_STEPS
        self._tuned_at = len(self._history)
        return steps

    def fit_goal(
        self, model: GaussianProcess, goal: int, rows: Rows, values: Array, steps: int, least_depth: float = 0.0
    ) -> Array:
        """Fit it to these values of the rows, and to the latest barred results. It gives the rows' warped means.

        For a number to hit it models the quantity less that number, which has no kink, and gives the distances.
        """
        barred = self._history.barred[-CAPACITY // 2 :]
        points = np.vstack([self._domain.unfolded(self._history.points[rows]), *(each.point for each in barred)])
        values = self._history.misses(rows, goal) if goal in self.aimed else values
        values = np.append(values, [each.values[goal] for each in barred])
        if goal in self.aimed:
            return abs(model.fit(points, values, steps=steps)[: len(rows)])
        return model.fit(points, values, steps=steps, warps=log_warps(values, self._depths, least_depth))[: len(rows)]

    def expected(self, model: GaussianProcess, goal: int, points: Array) -> tuple[Array, Array]:
        """The mean of a goal's warped value, and its deviation."""
        mean, deviation = model.predict(self._domain.unfolded(points))
        return abs(mean) if goal in self.aimed else mean, deviation

    def fit_feasibility(self, rows: Rows, failed: Rows, steps: int) -> None:
        points, failures = (self._domain.unfolded(self._history.points[each]) for each in (rows, failed))
        limits = self._history.limits
        self.feasibility.fit(points, limits.pieces(rows), limits.owners, failures, steps)
