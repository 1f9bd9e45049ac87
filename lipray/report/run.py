"""A result laid out as the sections need it."""

import copy
import math
from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lipray.report.markup import printable
from lipray.results import wording
from lipray.results.comparability import Comparability
from lipray.results.goals import Goal
from lipray.results.result import Result, summary_of, without_objects
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.words import number

Rows = NDArray[np.intp]

_NAMED_IN_BRIEF = 6


class Run:
    """The arrays have a row for each of `trials`: the finished ones within the bounds, in the order they finished.

    Attributes:
        steps: the trials paid for up to and with each row. Those known at the start are at 0.
        name, sign, values: of one goal: the only one, or else the first. `by_goal` has the others. The values are in
            the user's sign, and NaN where there is none.
        front, on_front: with several goals, the rows of the front in its order, and their means in this goal.
        good: the rows that can be the answer.
        answer: the row of the answer.
        outside: how many finished trials lie outside the bounds.
    """

    def __init__(self, result: Result) -> None:
        self.result = result = without_objects(result)
        self.summary = summary_of(result)
        self.settings = self.summary.settings
        self.space = self.settings.space
        self.counts = Counter(trial.status for trial in result.trials if not trial.prior)
        finished = _in_order_of_finishing(result.trials)
        inside = np.array([self.space.holds(trial.x) for trial in finished], bool)
        self.trials = [trial for trial, held in zip(finished, inside, strict=True) if held]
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
        values = [trial.values.get(goal.name) if goal else trial.value for trial in self.trials]
        self.values = goal.score(np.array(values, float)) if goal else np.array(values, float)
        self.fun = self.result.fun
        self.on_front = np.empty(0)
        if goal and (front := self.summary.front):
            self.on_front = goal.score(front.means[:, self.settings.goals.index(goal)])
            self.fun = float(self.on_front[self.front == self.answer][0])
        for of_one_goal in ("heights", "ranked", "digits"):
            vars(self).pop(of_one_goal, None)

    @cached_property
    def by_goal(self) -> list["Run"]:
        """The same rows, with the values of each goal in turn."""
        if not self.several_goals:
            return [self]
        views = [copy.copy(self) for _ in self.settings.goals]
        for view, goal in zip(views, self.settings.goals, strict=True):
            view._look_at(goal)  # noqa: SLF001  (a copy of this very object)
            view.by_goal = views
        return views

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
    def numbers(self) -> dict[str, Array]:
        """For each parameter, its value in each row, or the position of its choice; NaN where it is inactive."""
        rows = np.array([self.space.numbers_of(trial.x) for trial in self.trials], float)
        columns = zip(self.space.names, rows.reshape(-1, len(self.space.names)).T, strict=True)
        return {name: np.where(self.active[name], column, np.nan) for name, column in columns}

    @cached_property
    def points(self) -> Array:
        """The rows in the unit cube."""
        return np.array([self.space.encode(trial.x) for trial in self.trials]).reshape(len(self.trials), -1)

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
        """Enough to tell values apart that share a large offset."""
        values = self.values[self.good]
        spread = float(np.ptp(values / 2)) if len(values) else 0.0
        return int(np.clip(np.log10(np.abs(values).max() / spread) + 4, 6, 17)) if spread else 6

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

    def point(self, x: object) -> str:
        """A point in brief, as plain text."""
        named = list(self.space.named(x).items())
        parts = [f"{printable(name, 40)} = {printable(number(v, 4), 40)}" for name, v in named[:_NAMED_IN_BRIEF]]
        return ", ".join(parts) + (", …" if len(named) > _NAMED_IN_BRIEF else "")

    def tip(self, trial: Trial) -> str:
        """What a mark says when the pointer rests on it."""
        outcome = [] if trial.value is None else [self.value(trial.value)]
        if self.several_goals:
            outcome = [f"{printable(name, 24)} = {number(value, 4)}" for name, value in trial.values.items()]
        if not trial.status.means.evidence:
            outcome.append(trial.status.means.words)
        if trial.value is None and not trial.values and trial.curve:
            step, report = trial.curve[-1]
            outcome.append(f"{number(report, 4)} at step {number(step)}")
        return f"{'Known point' if trial.prior else 'Trial'} {trial.id}: {', '.join(outcome)}\n{self.point(trial.x)}"


def _in_order_of_finishing(trials: list[Trial]) -> list[Trial]:
    timed = []
    latest = 0.0
    for trial in trials:
        latest = max(latest, trial.started or 0.0)  # a known point has no time, and goes where it was added
        if trial.status.means.finished:
            timed.append((trial.finished or latest, trial))
    return [trial for _, trial in sorted(timed, key=lambda pair: pair[0])]
