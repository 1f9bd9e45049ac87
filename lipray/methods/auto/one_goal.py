"""What a point promises when there is one goal."""

from copy import copy

import numpy as np

from lipray.acquisition.improvement import log_expected_improvement, log_expected_nearness
from lipray.acquisition.maximiser import Acquisition, best_of_all_and_each
from lipray.methods.auto.surrogate import CAPACITY, TUNING_STEPS, Surrogate
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.space.branches import Labels, places_in_branch
from lipray.space.parameters import Array

# Tuned on lipray_bench's practice tasks.
_DEPTHS = (0.4,)
_EXTRA_WIDENING = 1.5  # of the model's deviations at first, when it is too sure of itself
_WIDENING_AMONG_COSTS = 0.3  # the pull of cheap places explores already, and an unknown one may be ruinous
# With related studies.
_FINE_REACHES = (0.8, 0.8, 0.8, 0.4)  # their shapes have detail that a few results would not give
_POPULARITY = 0.7  # the power of that weight, which fades as in πBO (Hvarfner and others, 2022)
_FADES_FROM = 15  # results
_LEAST_TRUST = 0.2  # for a study's best point to be among the leaders
_OWN_LEADERS = 2  # that come before those


class ExpectedImprovement:
    """The first values of a branch with many parameters say little of its best. So at first its points need only
    improve on that branch's own best, and a branch is held back by the trials that it has had for each parameter.

    Attributes:
        leaders: the points that the model holds for the best, of all and of each branch.
    """

    feasibility_power = 1
    # Finer ones would crowd at the best point, whose last digits are the descents' work.
    reaches: tuple[float, ...] = (0.8, 0.8)

    def __init__(self, context: Context) -> None:
        self._context = context
        self._history = context.history
        self.surrogate = Surrogate(context, _DEPTHS)
        self.rows: Rows = np.empty(0, np.intp)
        self._read = 0
        if context.problem.related_studies:
            domain = context.problem.domain
            self._their_bests = domain.repair(np.vstack(context.transfer.feasible_points(domain, 1)))
            self.reaches = _FINE_REACHES

    def refit(self, pending: Array, tried: Array, exploration: float) -> Acquisition:
        """`tried` counts each branch's trials, and `exploration` falls from 1 to 0."""
        history = self._history
        domain = history.domain
        branches = self._context.branches
        surrogate = self.surrogate
        self._take_in_new_rows()
        failed = self.rows[np.isnan(history.values[self.rows])]
        rows = np.setdiff1d(self.rows, failed)
        steps = surrogate.tuning_steps(len(self.rows))
        [model] = surrogate.goals
        means = surrogate.fit_goal(model, 0, rows, history.values[rows], steps)
        surrogate.fit_feasibility(rows, failed, steps)
        points, violations = history.points[rows], history.violations[rows]
        if not len(rows):
            points = domain.sample(CAPACITY, self._context.rng)
            means, violations = surrogate.expected(model, 0, points)[0], np.zeros(len(points))
        labels = branches.of(points)
        order = np.lexsort((means, violations))
        self.leaders = points[order[best_of_all_and_each(labels[order])]]

        handicaps = exploration * np.log((tried + 1) / branches.sizes)
        pending = pending[-CAPACITY // 2 :]
        if violations.all():
            surrogate.feasibility.expect_misses(domain.unfolded(pending))
            return lambda points, labels: -handicaps[labels]
        bests = np.full(len(branches), np.inf)
        np.minimum.at(bests, labels[violations == 0], means[violations == 0])
        bests[bests == np.inf] = bests.min()
        targets = bests.min() + np.sqrt(exploration) * (bests - bests.min())
        unvalued = np.vstack([history.points[failed], pending])
        model = model.believing(domain.unfolded(unvalued), -np.inf if surrogate.aimed else bests[branches.of(unvalued)])

        widening = _WIDENING_AMONG_COSTS if self._context.costs_differ else _EXTRA_WIDENING

        def acquisition(points: Array, labels: Labels) -> Array:
            mean, deviation = model.predict(points)
            deviation *= 1 + widening * exploration
            if surrogate.aimed:
                return log_expected_nearness(targets[labels], mean, deviation) - handicaps[labels]
            return log_expected_improvement(targets[labels] - mean, deviation) - handicaps[labels]

        return self._with_related(acquisition) if self._context.problem.related_studies else acquisition

    def _with_related(self, acquisition: Acquisition) -> Acquisition:
        """The trusted studies' best points join the leaders, and their values are favoured."""
        weights = self.surrogate.goals[0].weights
        self.leaders = np.insert(
            self.leaders, min(_OWN_LEADERS, len(self.leaders)), self._their_bests[weights.trust > _LEAST_TRUST], axis=0
        )
        power = _POPULARITY * weights.any_trust * _FADES_FROM / max(len(self._history), _FADES_FROM)
        log_popularity = self._context.transfer.log_popularity
        return lambda points, labels: acquisition(points, labels) + power * log_popularity(points, weights.trust)

    def probe(self, pending: Array) -> Array | None:
        return None

    def recommended(self) -> int | None:
        """The feasible row with the lowest predicted value, at a discount for uncertainty. It changes nothing."""
        history = self._history
        rows = history.ranked(self._kept_and_new())[: 2 * CAPACITY]
        rows = rows[history.violations[rows] < np.inf]
        if not len(feasible := rows[history.violations[rows] == 0]):
            return None
        model = copy(self.surrogate.goals[0])
        self.surrogate.fit_goal(model, 0, rows, history.values[rows], TUNING_STEPS)
        return int(feasible[np.add(*self.surrogate.expected(model, 0, history.points[feasible])).argmin()])

    def _kept_and_new(self) -> Rows:
        return np.append(self.rows, np.arange(self._read, len(self._history)))

    def _take_in_new_rows(self) -> None:
        """Past capacity, keep the best of all, the best of each branch, and a random few of the rest."""
        history = self._history
        rows = self._kept_and_new()
        if len(rows) > CAPACITY:
            best, rest = np.split(history.ranked(rows), [CAPACITY // 4])
            places = places_in_branch(self._context.branches.of(history.points[rest]))
            leaders, rest = np.split(rest[np.argsort(places, kind="stable")], [CAPACITY // 3])
            rows = np.concatenate([best, leaders, self._context.rng.choice(rest, CAPACITY // 3, replace=False)])
        self.rows = rows
        self._read = len(history)
