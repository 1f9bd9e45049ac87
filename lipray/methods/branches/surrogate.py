"""The models of a conditional run: of its values, its margins and its failures."""

import copy

import numpy as np

from lipray.methods.auto.global_gp import compress
from lipray.methods.branches.branches import Branches, places_in_branch
from lipray.methods.branches.feasibility import TUNING_STEPS, Feasibility
from lipray.methods.shared.history import History, Rows
from lipray.models.gp_conditional import ConditionalProcess
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_CAPACITY = 160  # rows in the models
_LATE_TUNING_STEPS = 4  # once the models are full, since their settings then change little
_ROWS_PER_SKIPPED_TUNING = 8


class Surrogate:
    """Call `refit` before anything that predicts.

    Attributes:
        rows: the modelled rows that have a value; `means` are the model's values there, and `labels` their branches.
        bests: each branch's lowest feasible mean; infinite if it has none.
    """

    def __init__(self, history: History, branches: Branches, rng: np.random.Generator) -> None:
        self._history = history
        self._branches = branches
        self._rng = rng
        self.objective = ConditionalProcess(history.domain, branches.active)
        self.feasibility = Feasibility(history, copy.copy(self.objective))
        self._kept: Rows = np.empty(0, np.intp)
        self._read = 0
        self._tuned_at = 0

    def refit(self, pending: Array) -> None:
        """The history must hold a value."""
        history = self._history
        self._take_in_new_rows()
        failed = np.isnan(history.values[self._kept])
        self.rows = self._kept[~failed]
        points = history.points[self.rows]
        values = compress(history.values[self.rows])
        steps = 0
        if len(history) > self._tuned_at + len(self._kept) // _ROWS_PER_SKIPPED_TUNING:
            steps = TUNING_STEPS if self._tuned_at < _CAPACITY else _LATE_TUNING_STEPS
            self._tuned_at = len(history)
            self.objective.tune(points, values, steps)
        self.means = self.objective.fit(points, values)
        self.labels = self._branches.of(points)
        feasible = history.violations[self.rows] == 0
        self.bests = np.full(len(self._branches), np.inf)
        np.minimum.at(self.bests, self.labels[feasible], self.means[feasible])

        self.feasibility.refit(self._kept, failed, steps)
        pending = pending[-_CAPACITY // 2 :]
        if not feasible.any():
            self.feasibility.expect_misses(pending)
        elif len(unvalued := np.vstack([history.points[self._kept[failed]], pending])):
            self.objective.believe(unvalued, self.targets(1.0)[self._branches.of(unvalued)])

    def targets(self, leniency: float) -> Array:
        """What each branch has to beat: from the best of all at 0, to its own best at 1."""
        lowest = self.bests.min()
        return lowest + leniency * np.where(self.bests < np.inf, self.bests - lowest, 0.0)

    def recommended(self) -> int | None:
        """The feasible row with the lowest predicted value, at a discount for doubt. It changes nothing."""
        history = self._history
        rows = history.ranked(self._kept_and_new())[: 2 * _CAPACITY]
        rows = rows[history.violations[rows] < np.inf]
        feasible = rows[history.violations[rows] == 0]
        if not len(feasible):
            return None
        model = copy.copy(self.objective)
        data = history.points[rows], compress(history.values[rows])
        model.tune(*data, TUNING_STEPS)
        model.fit(*data)
        return int(feasible[np.add(*model.predict(history.points[feasible])).argmin()])

    def _kept_and_new(self) -> Rows:
        return np.append(self._kept, np.arange(self._read, len(self._history)))

    def _take_in_new_rows(self) -> None:
        """Past capacity, keep the best of all, the best of each branch, and a random few of the rest."""
        history = self._history
        rows = self._kept_and_new()
        if len(rows) > _CAPACITY:
            best, rest = np.split(history.ranked(rows), [_CAPACITY // 4])
            places = places_in_branch(np.arange(len(rest), dtype=float), self._branches.of(history.points[rest]))
            leaders, rest = np.split(rest[np.argsort(places, kind="stable")], [_CAPACITY // 3])
            rows = np.concatenate([best, leaders, self._rng.choice(rest, _CAPACITY // 3, replace=False)])
        self._kept = rows
        self._read = len(history)
