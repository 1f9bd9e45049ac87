"""What a method is told of a trial. One that knows nothing of curves or residuals still gets a value to minimise."""

from dataclasses import replace
from typing import Any

import numpy as np

from lipray.methods.protocol import BarredResult, Outcome
from lipray.results.status import Status
from lipray.results.trial import Trial, has_result, quantities
from lipray.space.parameters import Array
from lipray.study.pruning import Pruner
from lipray.study.settings import Settings

_MOST_NEIGHBOURS = 500


class Outcomes:
    def __init__(self, settings: Settings, pruner: Pruner) -> None:
        self._settings = settings
        self._pruner = pruner
        self._aimed = list(settings.problem().aimed)
        self._with_margins: dict[int, Outcome] = {}

    def of(self, trial: Trial, point: Array, tag: Any = None) -> Outcome:
        rules = self._settings.rules
        nothing = Outcome(np.minimum(point, 1.0), None, tag=tag)
        if trial.status is Status.CANCELLED:
            return replace(nothing, evaluated=False, cancelled=True)
        if trial.status is not Status.OK and rules.barred_by(trial.x):
            return nothing
        curve = tuple(self._pruner.minimised(trial.curve))
        if trial.status is Status.PRUNED and (self._settings.several_goals or self._aimed):
            return replace(nothing, pruned=True)
        if trial.status is Status.PRUNED and self._pruner.says_nothing(trial):
            return replace(nothing, evaluated=False, cancelled=True)
        if trial.status is Status.PRUNED:
            return self._guessed(trial, replace(nothing, curve=curve, pruned=True))
        if not has_result(trial):
            return nothing
        margins = rules.margins(trial.x, *quantities(trial)) if rules.on_metrics else None
        if margins is not None and np.isnan(margins).any():
            return nothing
        pieces = () if margins is None else rules.pieces(trial.x, *quantities(trial), margins)
        misses = self._signed(trial)[self._aimed] if self._aimed else None
        if trial.value is None:
            values = np.array([goal.loss(trial.values[goal.name]) for goal in self._settings.goals])
            return Outcome(
                nothing.point, float(values.sum()), margins, tag, values=values, pieces=pieces, misses=misses
            )
        value = self._settings.sign * trial.value
        misfit = self._settings.misfit
        residuals = misfit.loss.softened(trial.residuals) if misfit and trial.residuals is not None else trial.residuals
        outcome = Outcome(
            nothing.point, value, margins, tag, residuals=residuals, curve=curve, pieces=pieces, misses=misses
        )
        if margins is not None:
            self._with_margins[trial.id] = replace(outcome, point=point, tag=None, curve=())
        return outcome

    def barred(self, trial: Trial) -> BarredResult | None:
        """The result of a trial within the bounds that a constraint on parameters bars."""
        if trial.status is not Status.INFEASIBLE or not has_result(trial):
            return None
        space = self._settings.domain.unconstrained.space
        is_barred = space.holds(trial.x) and self._settings.rules.barred_by(trial.x)
        return BarredResult(space.encode(trial.x), self._signed(trial)) if is_barred else None

    def _signed(self, trial: Trial) -> Array:
        """Each goal as minimised, or as its height above the number to hit."""
        if trial.value is not None and not self._aimed:
            return np.array([self._settings.sign * trial.value])
        return np.array([goal.sign * trial.values[goal.name] - (goal.aim or 0.0) for goal in self._settings.goals])

    def _guessed(self, trial: Trial, outcome: Outcome) -> Outcome:
        """A pruned trial gave no metrics, so it takes the margins of the nearest trial that did."""
        value = self._pruner.expected_value(trial)
        if not self._settings.rules.on_metrics:
            return replace(outcome, value=value)
        neighbours = list(self._with_margins.values())[-_MOST_NEIGHBOURS:]
        if value is None or not neighbours:
            return outcome
        distances = np.linalg.norm(np.array([other.point for other in neighbours]) - outcome.point, axis=1)
        nearest = neighbours[int(distances.argmin())]
        return replace(outcome, value=value, margins=nearest.margins, pieces=nearest.pieces)
