"""A study's results as arrays, for the models that explain them to the user."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lipray.models.prediction import Predictor
from lipray.results.comparability import Comparability
from lipray.results.extrapolation import Extrapolation
from lipray.results.status import Status
from lipray.space.parameters import Array

if TYPE_CHECKING:
    from lipray.results.summary import Summary

_TYPICAL_POINTS = 256


class Observations:
    """The finished trials within the bounds. Those that break a constraint count: their values were measured too.

    Attributes:
        space, domain: without the equalities, so that each part of a mixture has an axis of its own.
        signs: for each goal's name, or for "value", the factor that turns it into one to minimise.
        points: a row for each of `trials`.
    """

    def __init__(self, summary: "Summary") -> None:
        settings = summary.settings
        self.settings = settings
        self.domain = settings.domain.unconstrained
        self.space = self.domain.space
        self.signs = {goal.name: goal.sign for goal in settings.all_goals}
        self.trials = [trial for trial in summary.trials if trial.status.means.finished and self.space.holds(trial.x)]
        self.points = self.encode([trial.x for trial in self.trials])

    def encode(self, xs: list[Any]) -> Array:
        rows = np.array([self.space.numbers_of(x) for x in xs], float)
        return self.space.points(rows.reshape(len(xs), len(self.space.names)))

    def predictor(self, points: Array, costs: Array, axes: NDArray[np.bool_] | bool = True) -> Predictor:
        """The model of a goal's finite `costs`."""
        searched = self.settings.domain
        typical = searched.unfolded(searched.sample(_TYPICAL_POINTS, np.random.default_rng(0)))
        lowest = self.settings.lowest_possible if self.settings.aim is None else None  # the quantity is modelled
        return Predictor(self.domain, points, costs, typical, lowest, axes)

    def costs(self, goal: str) -> Array:
        """A goal's minimised value in each trial, or where a pruned one would have ended; NaN where there is none."""
        values = np.array([trial.values.get(goal, trial.value) for trial in self.trials], float)
        costs = np.where(np.isnan(values), self._pruned_costs, self.signs[goal] * values)
        return np.where(np.isfinite(costs), costs, math.nan)

    @cached_property
    def _pruned_costs(self) -> Array:
        costs = np.full(len(self.trials), math.nan)
        sign = self.settings.sign
        reported = [
            (row, trial.curve, None if trial.value is None else sign * trial.value)
            for row, trial in enumerate(self.trials)
            if trial.curve and (trial.value is not None or trial.status is Status.PRUNED)
        ]
        known = Comparability()
        for _, curve, value in reported:
            known.add(curve, value)
        if not known.holds or all(value is not None for *_, value in reported):
            return costs
        model = Extrapolation(known)
        for _, curve, value in reported:
            model.add(curve, value)
        model.fit()
        for row, curve, value in reported:
            if value is None:
                costs[row] = model.expected_value(curve)
        return costs

    def by_goal(self, figures: dict[str, Any]) -> Any:
        """As users get figures: by goal if there are several, and otherwise the only one."""
        return figures if self.settings.several_goals else figures[self.settings.value_name]
