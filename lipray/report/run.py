"""A result laid out as the sections need it."""

import copy
import math
from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lipray.report.markup import brief
from lipray.report.spans import Effort, Spans, by_its_limit, spans_of
from lipray.results import wording
from lipray.results.comparability import Comparability
from lipray.results.digits import digits_among, parameter_text
from lipray.results.goals import Goal
from lipray.results.observations import Observations
from lipray.results.result import Result, summary_of, without_objects
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.words import number

Rows = NDArray[np.intp]

_NAMED_IN_BRIEF = 6
_MOST_MODELLED = 4  # goals; each takes seconds


class Run:
    """The arrays have a row for each of `trials`: the finished ones within the bounds, in the order they finished.

    Attributes:
        steps: the trials paid for up to and with each row. Those known at the start are at 0.
        name, sign, values: of one goal: the only one, or else the first. `by_goal` has the others. The values are in
            the user's sign, and NaN where there is none.
        quantities, reached: what was measured, in each row and at the answer. For a goal that is a number, `values`
            and `fun` are the distances of these from it.
        front, front_means, on_front: with several goals, the rows of the front in its order, and their quantities
            and values in this goal.
        paid: the finished trials that cost budget, in the order they finished.
        place: its position among the runs of a page.
        good: the rows that can be the answer.
        answer: the row of the answer.
        outside: how many finished trials lie outside the bounds.
    """

    def __init__(self, result: Result, place: int = 0, most_modelled: int = _MOST_MODELLED) -> None:
        self.place = place
        self._most_modelled = most_modelled
        self.result = result = without_objects(result)
        self.summary = summary_of(result)
        self.settings = self.summary.settings
        self.space = self.settings.space
        self.counts = Counter(trial.status for trial in result.trials if not trial.prior)
        finished = _in_order_of_finishing(result.trials)
        inside = np.array([self.space.holds(trial.x) for trial in finished], bool)
        self.trials = [trial for trial, held in zip(finished, inside, strict=True) if held]
        self.paid = [trial for trial in finished if not trial.prior]
        self.ids = np.array([trial.id for trial in self.trials], int)
        self.outside = len(finished) - len(self.trials)
        self.steps = np.cumsum([not trial.prior for trial in finished], dtype=int)[inside]
        self.statuses = np.array([trial.status for trial in self.trials], str)
        self.good: Rows = np.flatnonzero([trial.status.means.evidence for trial in self.trials])
        self.answer = next((row for row, trial in enumerate(self.trials) if trial is result.best_trial), None)
        self.several_goals = self.settings.several_goals
        self.answer_words = "the most balanced" if self.several_goals else "the answer"
        row_of = {trial.id: row for row, trial in enumerate(self.trials)}
        front = self.summary.front
        self.front: Rows = np.array([row_of[trial.id] for trial in front.trials] if front else [], np.intp)
        self._look_at(self.settings.goals[0] if self.several_goals else None)

    def _look_at(self, goal: Goal | None) -> None:
        self.goal = goal or self.settings.all_goals[0]
        self.name = goal.score_name if goal else self.settings.score_name
        self.sign = goal.sign if goal else self.settings.sign
        self.maximizing = self.sign < 0
        self.better = "higher" if self.maximizing else "lower"
        self.quantities = np.array([trial.values.get(self.goal.name, trial.value) for trial in self.trials], float)
        self.values = self.goal.score(self.quantities)
        self.fun = self.result.fun
        self.reached = None if self.answer is None else float(self.quantities[self.answer])
        self.front_means = self.on_front = np.empty(0)
        if goal and (front := self.summary.front):
            self.front_means = front.means[:, self.settings.goals.index(goal)]
            self.on_front = goal.score(self.front_means)
            self.reached = float(self.front_means[self.front == self.answer][0])
            self.fun = goal.score(self.reached)
        for of_one_goal in ("heights", "ranked", "digits", "quantity_digits", "best_so_far"):
            vars(self).pop(of_one_goal, None)

    @cached_property
    def by_goal(self) -> list["Run"]:
        """The same rows, with the values of each goal in turn."""
        if not self.several_goals:
            return [self]
        for shared in ("observations", "numbers", "spans", "effort"):
            getattr(self, shared)
        views = [copy.copy(self) for _ in self.settings.goals]
        for view, goal in zip(views, self.settings.goals, strict=True):
            view._look_at(goal)  # noqa: SLF001  (a copy of this very object)
            view.by_goal = views
        return views

    @property
    def modelled(self) -> list["Run"]:
        """The goals that get a model, and charts against the parameters."""
        return self.by_goal[: self._most_modelled]

    @property
    def of_few_goals(self) -> str:
        """A sentence, if that is not all of them."""
        shown, goals = len(self.modelled), len(self.by_goal)
        return f"This is shown for the first {shown} of the {goals} goals." if shown < goals else ""

    @cached_property
    def observations(self) -> Observations:
        return Observations(self.summary)

    @cached_property
    def spans(self) -> Spans:
        return spans_of(self.result.trials)

    @cached_property
    def effort(self) -> Effort:
        """In what limits the run: time, cost or trials."""
        return by_its_limit(self.summary, self.paid, self.spans)

    @cached_property
    def best_so_far(self) -> Array:
        """After each good row, ending at the answer. Values that beat the answer were luck, and do not count."""
        costs = self.sign * self.values[self.good]
        if not self.several_goals and self.fun is not None:
            costs[costs < self.sign * self.fun] = np.nan
            costs[self.good == self.answer] = self.sign * self.fun
        return self.sign * np.fmin.accumulate(costs)

    def best_levels(self, name: str, most: int) -> Array:
        """The positions of all of a few choices, or of many, those that have the best results."""
        if (count := self.space.parameters[name].levels) <= most:
            return np.arange(count, dtype=float)
        tried = self.numbers[name][np.concatenate([self.front, self.ranked, np.arange(len(self.trials))])]
        return np.array(list(dict.fromkeys(tried[np.isfinite(tried)].tolist()))[:most])

    @cached_property
    def heights(self) -> Array:
        """Where each row is drawn: at its value, or if it was stopped early, at its last report of that value."""
        heights = self.values.copy()
        finished = [trial for trial in self.trials if trial.curve and trial.status is Status.OK]
        reports = Comparability()
        for trial in finished:
            reports.add(trial.curve, None if trial.value is None else self.settings.sign * trial.value)
        if self.several_goals or (finished and not reports.is_the_value):  # such as a loss beside an accuracy
            return heights
        sign = reports.sign * self.settings.sign if reports.sign else 1.0
        for row in np.flatnonzero(np.isnan(heights)):
            trial = self.trials[row]
            if trial.curve and trial.status is Status.PRUNED:
                heights[row] = sign * trial.curve[-1][1]
        return heights

    @cached_property
    def active(self) -> dict[str, NDArray[np.bool_]]:
        """For each parameter, the rows in which it is active."""
        always = np.ones(len(self.trials), bool)
        return {
            name: np.array([name in trial.x for trial in self.trials], bool) if parameter.when else always
            for name, parameter in self.space.parameters.items()
        }

    @cached_property
    def varied(self) -> list[str]:
        """The parameters that are not fixed, and were active in some row."""
        return [name for name in self.space.varied_names if self.active[name].any()]

    @cached_property
    def _numbers(self) -> Array:
        rows = np.array([self.space.numbers_of(trial.x) for trial in self.trials], float)
        return rows.reshape(-1, len(self.space.names))

    @cached_property
    def numbers(self) -> dict[str, Array]:
        """For each parameter, its value in each row, or the position of its choice; NaN where it is inactive."""
        columns = zip(self.space.names, self._numbers.T, strict=True)
        return {name: np.where(self.active[name], column, np.nan) for name, column in columns}

    @cached_property
    def points(self) -> Array:
        """The rows in the unit cube."""
        return self.space.points(self._numbers)

    @cached_property
    def ranked(self) -> Rows:
        """The good rows, best first."""
        return self.good[np.argsort(self.sign * self.values[self.good], kind="stable")]

    @cached_property
    def tied(self) -> Rows:
        """The rows at other points than the answer that have exactly its value, as on a plateau."""
        if self.answer is None or self.several_goals or self.noisy:
            return np.arange(0)
        rows = self.good[self.values[self.good] == self.fun]
        return rows[(self.points[rows] != self.points[self.answer]).any(axis=1)]

    @cached_property
    def digits(self) -> int:
        return digits_among(self.values[self.good].tolist())

    @cached_property
    def quantity_digits(self) -> int:
        return digits_among(self.quantities[self.good].tolist())

    @cached_property
    def noisy(self) -> bool:
        """Whether a single value may be luck."""
        return self.summary.noise_note is not None

    @cached_property
    def bound(self) -> str:
        """The bound on the optimum, with enough digits to differ from the answer."""
        gap = self.result.gap
        assert gap
        needed = math.log10(abs(gap.bound)) - math.log10(gap.value) + 3 if gap.bound and gap.value > 0 else 0
        return wording.bound_figure(gap, self.settings.sign, digits=min(max(int(needed), 4), 17))

    @property
    def bound_is_best_possible(self) -> bool:
        gap = self.result.gap
        return gap is not None and self.sign * gap.bound == self.settings.lowest_possible

    def value(self, value: float | None) -> str:
        return number(value, self.digits)

    def quantity(self, quantity: float | None, fewer: int = 0) -> str:
        return number(quantity, self.quantity_digits - fewer)

    def point(self, x: object) -> str:
        """A point in brief."""
        named = list(self.space.named(x).items())
        parts = [
            f"{brief(name, 40)} = {brief(parameter_text(self.space.parameters[name], value), 40)}"
            for name, value in named[:_NAMED_IN_BRIEF]
        ]
        return ", ".join(parts) + (", …" if len(named) > _NAMED_IN_BRIEF else "")


def _in_order_of_finishing(trials: list[Trial]) -> list[Trial]:
    timed = []
    latest = 0.0
    for trial in trials:
        latest = max(latest, trial.started or 0.0)  # a known point has no time, and goes where it was added
        if trial.status.means.finished:
            timed.append((trial.finished or latest, trial))
    return [trial for _, trial in sorted(timed, key=lambda pair: pair[0])]
