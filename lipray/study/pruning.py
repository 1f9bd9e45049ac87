"""Early stopping, for every method alike: how far each trial may run. docs/early-stopping.md describes the plan."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from lipray.results.curve import StopRule
from lipray.results.extrapolation import FEWEST_FOR_A_TREND
from lipray.results.measurement import Curve
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.study.curves import FEWEST_CURVES, Curves
from lipray.study.settings import Settings

# Shares of the budget of steps.
_OPENING = 0.1  # for short trials, between the first whole trial and the second
_UNCONFIRMED = 0.4  # the most for them, until that second one has shown the same length
_HELD_FOR_THE_FIRST = 0.5
_FIRST_SHORT = 1 / 80  # for a trial that starts while no length is known
_MOST_FOR_FINALISTS = 0.5

_SHORT_GROWTH = 1 / 8  # a later such trial gets this share of what they have had
_FIRST_PLAN = 20  # trials, while the length of one is not known

# Tuned on the practice tasks of benchmarks/early_stopping.py.
_FIRST_CAP = 0.032  # the share of a whole trial that others may run at first, for each whole one in the budget
_CAP_GROWTH = 6.0  # from the start of the budget to its end
_WHOLE_SHARE = 0.2  # of the budget, for trials that may finish
_WHOLE_PACE = 2.0  # they get it with this power of the share that is spent, so mostly late
_FEWEST_FINALISTS = 2

_SPARE_SHARE = 0.25  # of the free steps, for a trial that may turn out longer than any before
_FEWEST_TO_WARN = 3
_FEWEST_TO_GIVE_UP = 8  # finished trials, before the user hears that none can be pruned
_LONGEST_PLAN = 100_000  # trials; a method that has used its plan up is started afresh


class Shortage(Enum):
    """Why no trial can start."""

    FOR_NOW = auto()
    FOR_GOOD = auto()


class Plan(NamedTuple):
    """For the next trial. `repeats` is a pruned trial whose point it is to run again, to the end."""

    rule: StopRule | None = None
    repeats: int | None = None


class Pruner:
    """It knows only the trials that the method has heard, so in ordered mode its plans repeat exactly.

    Each running trial holds its allowance of steps, which is why their budget is a hard limit with any workers. One
    that may finish holds a step more, since only that shows it to be longer.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._budget = settings.step_budget or 0
        self._curves = Curves()
        self._running: dict[int, StopRule | None] = {}
        self._width = 1  # the most trials that have run at a time
        self._trials = 0
        self._used = 0
        self._longest = 0  # of the trials with a value; 0 while there is none
        self._lengths: set[int] = set()  # of the same trials
        self._outgrown = 0  # the most reports of a trial that was longer still, and so was stopped
        self._short_steps = 0  # of the pruned trials
        self._length_may_be_tuned = True
        self._has_reports = False
        self._silent = 0  # trials of this phase that gave a value and no report
        # Only a finished trial shows whether it obeys these, so a good curve alone proves little.
        self._is_cautious = bool(settings.rules.on_metrics)
        self.has_pruned = False

    def started(self, trial_id: int, plan: Plan) -> None:
        self._running[trial_id] = plan.rule
        self._width = max(self._width, len(self._running))
        if plan.repeats is not None:
            self.repeated(plan.repeats)

    def repeated(self, trial_id: int) -> None:
        """Note that a pruned trial's point has been asked again."""
        self._curves.take(trial_id)

    def heard(self, trial: Trial, point: Array | None) -> None:
        """Take in a trial that has ended. One outside the bounds has no `point`, and only counts its steps."""
        if trial.id in self._running and trial.value is not None and not trial.curve:
            self._silent += 1
        self._running.pop(trial.id, None)
        if trial.prior:
            return
        self._trials += 1
        self._used += len(trial.curve) or (1 if trial.status.means.costs_budget else 0)
        self._has_reports = self._has_reports or bool(trial.curve)
        self.has_pruned = self.has_pruned or trial.status is Status.PRUNED
        if trial.value is not None:
            self._longest = max(self._longest, len(trial.curve), 1)
            self._lengths.add(len(trial.curve))
            self._length_may_be_tuned &= _has_length_as_parameter(trial, self._settings.space.axis_names)
        elif trial.status is Status.PRUNED:
            self._short_steps += len(trial.curve)
            if len(trial.curve) >= self._longest > 0:
                self._outgrown = max(self._outgrown, len(trial.curve))
        is_usable = trial.status.means.evidence or (trial.status is Status.PRUNED and not self._is_cautious)
        if trial.curve and point is not None and is_usable and not self._settings.several_goals:
            value = None if trial.value is None else self._settings.sign * trial.value
            self._curves.add(trial.id, point, trial.curve, value)

    def minimised(self, curve: Curve) -> Curve:
        return [(step, self._sign * value) for step, value in curve]

    @property
    def _sign(self) -> float:
        return self._curves.comparability.sign or self._settings.sign

    def expected_value(self, trial: Trial) -> float | None:
        """Where a pruned trial would have ended, as minimised; None if its reports do not say."""
        if self._budget and not self._longest and None in self._running.values():
            return self._curves.early_value(trial.curve, self._first_short)
        return self._curves.expected_value(trial.curve) if trial.curve else None

    def says_nothing(self, trial: Trial) -> bool:
        """Whether a pruned trial was stopped to save steps, and cannot be judged. That is no mark against its point."""
        was_planned = self._budget and self._curves.finished and trial.curve
        return bool(was_planned) and not self._curves.comparability.holds and math.isfinite(trial.curve[-1][1])

    @property
    def expected_trials(self) -> float:
        """About how many more the steps will last for."""
        if not self._budget:
            return math.inf
        if not self._longest:
            return self._settings.budget or _FIRST_PLAN
        return min(max((self._budget - self._used) * self._trials / self._used, 1), _LONGEST_PLAN)

    @property
    def is_spent(self) -> bool:
        """Whether no trial is running, and the steps that are left would not finish another."""
        return bool(self._budget) and not self._running and not self._has_room

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._budget and self._silent >= _FEWEST_TO_WARN and not self._has_reports:
            notes.append(
                "step_budget counts reports, and the objective makes none, so each trial counts as one step. "
                "Call lipray.current_trial().report(value) after each epoch, or give budget instead."
            )
        known = self._curves.comparability
        if self._settings.prune and self._curves.finished >= _FEWEST_TO_GIVE_UP:
            if known.lengths_differ:
                notes.append(
                    "Trials differ in their number of reports, so they cannot be compared early, and none is pruned. "
                    "Report equally often in each, such as after every twentieth of it, or give prune=False."
                )
            elif known.sign is None:
                notes.append(
                    "The last reports of the finished trials say nothing of their values, so no trial is pruned. "
                    f"Report the quantity that you {self._settings.direction}, or give prune=False."
                )
        return notes

    @property
    def _free(self) -> int:
        unlimited = max(self._longest, int(_HELD_FOR_THE_FIRST * self._budget))
        rules = self._running.values()
        held = sum(rule.allowance + rule.may_finish if rule and rule.allowance else unlimited for rule in rules)
        return self._budget - self._used - held

    @property
    def _has_room(self) -> bool:
        """Whether the free steps would finish another trial."""
        may_be_longer = len(self._lengths) > 1 or self._outgrown > 0
        return self._free >= max(self._longest, 1) + may_be_longer

    @property
    def _prunes(self) -> bool:
        return self._settings.prune and self._curves.comparability.holds and not self._length_may_be_tuned

    def plan(self, trials_left: float, *, in_full: bool) -> Plan | Shortage:
        """`in_full` is for a point that the user named, which is to finish."""
        sign = self._sign
        is_trusted = len(self._curves) >= FEWEST_CURVES or (self._budget and not self._is_cautious)
        cutoffs = self._curves.cutoffs() if self._prunes and is_trusted and not in_full else ()
        if not self._budget:
            return Plan(StopRule(sign, cutoffs) if cutoffs else None)
        if not self._has_room:
            return Shortage.FOR_NOW if self._running else Shortage.FOR_GOOD
        if not self._longest:
            if None not in self._running.values():
                return Plan()  # it shows how long a trial is
            return Shortage.FOR_NOW if in_full else self._plan_beside_the_first(trials_left)
        whole = self._whole_trial()
        cap = self._cap()
        is_tight = trials_left * self._longest > self._free
        if in_full or cap is None or not is_tight or not self._prunes or self._is_cautious:
            return Plan(whole._replace(cutoffs=cutoffs))
        after_another = min((self._free - cap) / self._longest, trials_left - 1)  # whole trials that would still fit
        short = StopRule(sign, cutoffs, cap)
        if self._curves.finished == 1 and after_another >= self._finalists - 1:
            if opening := self._opening_plan(short):
                return opening
        elif after_another >= self._finalists and not self._may_finish_another():
            return Plan(short)
        candidate = self._curves.best_pruned()
        if candidate and (candidate.beats_the_best or after_another < 1):
            return Plan(whole, candidate.trial)
        return Plan(whole._replace(cutoffs=cutoffs))

    def at_price(self, plan: Plan, price: float) -> Plan:
        """The plan for a point at which a whole trial costs `price` times the usual."""
        if not (plan.rule and plan.rule.cutoffs):
            return plan
        return plan._replace(rule=plan.rule._replace(cutoffs=self._curves.cutoffs(price)))

    def plan_with_no_new_point(self) -> Plan | None:
        """When every point has been tried, the steps that are left go to those that were pruned."""
        candidate = self._curves.best_pruned(anywhere=True) if self._budget else None
        if candidate is None or (not self._longest and None in self._running.values()):
            return None
        return Plan(self._whole_trial() if self._longest else None, candidate.trial)

    def _plan_beside_the_first(self, trials_left: float) -> Plan | Shortage:
        """Short trials keep the other workers busy. They grow, since the first one proves longer all the time."""
        spent = self._short_steps_held
        left = int(_UNCONFIRMED * self._budget) - self._width - spent  # each finalist will hold a step more
        allowance = min(max(self._first_short, int(_SHORT_GROWTH * spent)), left)
        is_tight = trials_left * allowance > self._free >= allowance
        if self._settings.prune and is_tight and allowance >= self._first_short and not self._is_cautious:
            return Plan(StopRule(self._sign, (), allowance))
        return Shortage.FOR_NOW

    @property
    def _first_short(self) -> int:
        return max(round(_FIRST_SHORT * self._budget), FEWEST_FOR_A_TREND)

    @property
    def _short_steps_held(self) -> int:
        """Those of the pruned trials, and the allowances of the short ones that are running."""
        rules = self._running.values()
        return self._short_steps + sum(rule.allowance or 0 for rule in rules if rule and not rule.may_finish)

    @property
    def _finalists(self) -> int:
        """The whole trials that the end of the budget is kept for: one for each worker, so that all end together."""
        return max(_FEWEST_FINALISTS, min(self._width, int(_MOST_FOR_FINALISTS * self._budget / self._longest)))

    def _opening_plan(self, short: StopRule) -> Plan | None:
        """Short trials find a good point, and that is run whole, which shows whether all trials are equally long."""
        short_steps = self._short_steps_held
        if any(rule and rule.may_finish for rule in self._running.values()):
            return Plan(short) if short_steps < _UNCONFIRMED * self._budget else None
        if short_steps < _OPENING * self._budget:
            return Plan(short)
        candidate = self._curves.best_pruned()
        return Plan(self._whole_trial(), candidate.trial if candidate else None)

    def _whole_trial(self) -> StopRule:
        spare = int(_SPARE_SHARE * self._free / (len(self._running) + 1))
        starting = min(self._width - len(self._running), self._free // (self._longest + 1))
        spare = min(spare, self._free // max(starting, 1) - 1)  # it must not keep an idle worker from a whole trial
        allowance = max(self._longest, spare, min(2 * self._outgrown, self._free - 1))
        return StopRule(self._sign, (), allowance, may_finish=True)

    def _cap(self) -> int | None:
        """The reports after which a trial is stopped, however well it does; None if steps are not so short.

        More parameters need more trials, and so shorter ones. Later trials run for longer.
        """
        whole_trials = self._budget / self._longest
        share = _FIRST_CAP * whole_trials / math.sqrt(self._settings.domain.dim or 1) * _CAP_GROWTH**self._progress
        if share >= 1:
            return None
        lengths = self._curves.rung_lengths
        lengths = [n for n in lengths if n >= FEWEST_FOR_A_TREND] or lengths[-1:]
        return max((n for n in lengths if n <= share * self._longest), default=lengths[0] if lengths else None)

    def _may_finish_another(self) -> bool:
        finishing = self._curves.finished + sum(not rule or rule.may_finish for rule in self._running.values())
        return finishing <= _WHOLE_SHARE * self._budget / self._longest * self._progress**_WHOLE_PACE

    @property
    def _progress(self) -> float:
        return self._used / self._budget


def _has_length_as_parameter(trial: Trial, tuned: Sequence[str]) -> bool:
    """Whether a tuned integer is its number of reports or its last step, as a number of epochs would be."""
    if not trial.curve or not isinstance(trial.x, dict):
        return False
    last_step = trial.curve[-1][0]
    integers = {value for value in map(trial.x.get, tuned) if type(value) is int}
    return bool(integers & {len(trial.curve), last_step, last_step + 1})
