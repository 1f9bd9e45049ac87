"""A search that keeps up with the trials in an Optuna storage."""

import math
import statistics
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

import lipray
from lipray.integrations._optuna_space import Distributions, ObservedSpace, SearchedSpace, numbers_of
from lipray.integrations._relay import Point, Relay, goal_name


class Follower:
    """One study's finished trials, and a search over them that is replaced when the space changes.

    Attributes:
        began: the start of the study's first trial, which tells it from another of the same name.
    """

    def __init__(self, began: Any, options: dict[str, Any]) -> None:
        self.began = began
        self.observed = ObservedSpace()
        self._options = options
        self._finished: dict[int, FrozenTrial] = {}
        self._values: list[float] = []
        self._constraints: dict[str, None] = {}
        self._proposed: dict[int, Point] = {}
        self._clipped: set[tuple[int, str]] = set()
        self._search: tuple[SearchedSpace, Relay] | None = None
        self._search_key: object = None

    def read(self, trials: list[FrozenTrial]) -> None:
        for trial in trials:
            if trial.number not in self._finished and trial.state.is_finished():
                self._finished[trial.number] = trial
                if trial.state == TrialState.COMPLETE and math.isfinite(trial.values[0]):
                    self._values.append(trial.values[0])
                self._constraints |= dict.fromkeys(trial.constraints)
                self.observed.add(trial)

    def propose(self, number: int, distributions: Distributions) -> dict[str, Any] | None:
        """None if the method must wait or has seen every point: Optuna wants a trial all the same."""
        space, relay = self._search_over(distributions)
        for told, trial in self._finished.items():
            if told not in relay.finished and trial.params:
                relay.tell(told, space.point(self._as_proposed(trial)), self._outcome(trial))
        try:
            x = relay.ask(number, salt=number)
        except lipray.Waiting:
            return None
        if x is None:
            return None
        self._proposed[number] = x
        return space.for_optuna(x)

    def clipped(self, number: int, name: str, distribution: BaseDistribution) -> float | None:
        """The end of this trial's own range that is nearest the proposal, if the range overlaps the one searched."""
        searched: Any = self._search and self._search[0].distributions.get(name)
        value = self._proposed.get(number, {}).get(name)
        if value is None or type(searched) is not type(distribution) or isinstance(searched, CategoricalDistribution):
            return None
        overlaps = searched.low < distribution.high and distribution.low < searched.high
        if distribution.low <= value <= distribution.high or not overlaps:
            return None
        self._clipped.add((number, name))
        return distribution.low if value < distribution.low else distribution.high

    def _search_over(self, distributions: Distributions) -> tuple[SearchedSpace, Relay]:
        conditions = self.observed.conditions(distributions)
        key = (dict(distributions), conditions, list(self._constraints))
        if self._search is None or key != self._search_key:
            space = SearchedSpace(dict(distributions), conditions)
            constraints = [f"`constraint {k}` <= 0" for k in range(len(self._constraints))]
            self._search = (space, Relay(space.parameters, constraints=constraints, **self._options))
            self._search_key = key
        return self._search

    def _as_proposed(self, trial: FrozenTrial) -> Point:
        """A trial's numbers. One that it did not ask for, or that was clipped, acts as what was proposed."""
        used = {name: n for name, n in numbers_of(trial).items() if (trial.number, name) not in self._clipped}
        return self._proposed.get(trial.number, {}) | used

    def _outcome(self, trial: FrozenTrial) -> dict[str, Any] | None:
        if trial.state == TrialState.FAIL or not trial.values:
            return None
        broken = trial.constraints
        margins = {f"constraint {k}": broken.get(key, 0.0) for k, key in enumerate(self._constraints)}
        if "goals" in self._options:
            return {goal_name(k): value for k, value in enumerate(trial.values)} | margins
        value = trial.value
        if trial.state == TrialState.PRUNED:
            # Its last report stands in, but no better than the median: a lucky early step must not lead the search.
            if not self._values or self._options["lipschitz"] is not None:
                return None
            worse = min if self._options["direction"] == "maximize" else max
            value = worse(value, statistics.median(self._values))
        return {"value": value} | margins
