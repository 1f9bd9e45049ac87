"""One life of a method: which results it hears when, what is evaluated next, and whether a stop is met."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lipray.methods.protocol import Findings, Method
from lipray.models.numerics import own_arithmetic
from lipray.results.answer import Leaderboard
from lipray.results.curve import StopRule
from lipray.results.status import Status
from lipray.results.stops import Ending, StopReason
from lipray.results.trial import Trial, has_result
from lipray.space.parameters import Array
from lipray.space.slices import Slice
from lipray.study import events
from lipray.study.ledger import Ledger, Script
from lipray.study.proposer import NoPick, Pick, Proposer
from lipray.study.pruning import Plan, Pruner, Shortage
from lipray.study.repeats import Repeats
from lipray.study.spending import Spending

# With only a time limit, a method plans for this many trials, or for as many again as there have been.
_LEAST_OPEN_PLAN = 1000
_MOST_PRIOR_CHECKS = 2
_UNUSED = (Status.CANCELLED, Status.OUTDATED)


@dataclass(slots=True)
class _Unheard:
    """A trial whose result has not been released."""

    point: Array
    finished: bool = False


class Phase:
    """The same calls in the same order always give the same picks.

    Attributes:
        stop: the stop that the heard results have met.
    """

    def __init__(self, ledger: Ledger, script: Script, method: Method) -> None:
        settings = ledger.settings
        self._trials = ledger.trials
        self._settings = settings
        self._space = settings.space
        self._lag = script.start.lag
        self._pruner = Pruner(settings)
        rng = np.random.default_rng([settings.seed, script.start.number])
        self._spending = Spending(settings, has_deadline=bool(script.start.timed))
        self._proposer = Proposer(settings, ledger.trials, method, self._pruner, self._spending, rng)
        self._unheard: dict[int, _Unheard] = {}
        self._width = 1
        self._slice: Slice | None = None
        self._steps = 0
        self._longest = 1
        self._prior_checks = Counter[int]()
        self.leaderboard = Leaderboard(settings)
        self._repeats = Repeats(self.leaderboard, self._proposer, self._unheard, script.first_id)
        self.stop: StopReason | None = None

        earlier = self._as_at_the_start(script)
        self._remaining = self._planned_trials(earlier)
        self._known = self._take_over(earlier, ledger.stop_rules)
        self._starts = self._unused_starts(earlier)
        self._proposer.start(self._expected_trials, len(self._known), len(self._starts))
        for trial in earlier:
            self._proposer.tell_if_barred(trial)

    def _as_at_the_start(self, script: Script) -> list[Trial]:
        """The earlier trials, of which those that ended during this phase were still pending."""
        ended_later = {step.trial for step in script.steps if isinstance(step, events.Told | events.Cancelled)}
        earlier = self._trials[: script.first_id]
        return [replace(trial, status=Status.PENDING) if trial.id in ended_later else trial for trial in earlier]

    def _planned_trials(self, earlier: list[Trial]) -> int:
        spent = sum(trial.status.means.costs_budget and not trial.prior for trial in earlier)
        budget = self._settings.budget
        if budget is None:
            return self._settings.step_budget or max(_LEAST_OPEN_PLAN, spent)
        return budget - spent

    def _take_over(self, earlier: list[Trial], stop_rules: dict[int, StopRule]) -> list[tuple[Trial, Array]]:
        """Note the earlier trials, and give those that the method is to be told of."""
        known = []
        for trial in earlier:
            point = self._space.encode(trial.x) if self._usable(trial) else None
            if trial.status is Status.PENDING:
                self._pruner.started(trial.id, Plan(stop_rules.get(trial.id)))
                if point is not None:
                    self._unheard[trial.id] = _Unheard(point)
                    self._proposer.asked(trial.id, point)
                    self._spending.started(trial.id, point)
                continue
            self._hear(trial, point)
            if point is not None:
                self._proposer.seen.add(point, trial.id)
                known.append((trial, point))
        return known

    def _usable(self, trial: Trial) -> bool:
        lacks_a_metric = trial.prior and trial.status.means.failure and has_result(trial)
        return trial.status not in _UNUSED and not lacks_a_metric and self._space.holds(trial.x)

    def _unused_starts(self, earlier: list[Trial]) -> list[Any]:
        mended = (self._settings.domain.mended(self._space.from_list(row)) for row in self._settings.x0)
        starts = dict.fromkeys(tuple(self._space.to_list(x)) for x in mended)
        standing = (trial for trial in earlier if starts and trial.status is not Status.OUTDATED)
        used = {tuple(self._space.to_list(trial.x)) for trial in standing}
        return [self._space.from_list(row) for row in starts if row not in used][::-1]

    @property
    def _expected_trials(self) -> int:
        expected = min(self._pruner.expected_trials, max(self._spending.expected_trials, 1))
        return int(min(self._remaining, max(expected, len(self._starts))))

    @property
    def has_method(self) -> bool:
        return self._proposer.has_method

    @property
    def changes(self) -> int:
        """It grows whenever the method's state changes."""
        return self._proposer.changes

    @property
    def is_outgrown(self) -> bool:
        """Whether the method was started for fewer trials than the study turns out to have."""
        return self._remaining <= 0 or (not self.has_method and self._settings.domain.dim > 0)

    @property
    def is_out_of_steps(self) -> bool:
        return self._pruner.is_spent

    @property
    def ran_out(self) -> StopReason | None:
        """The limit of cost or time into which the last ask found that no trial fits."""
        return self._spending.ran_out

    @property
    def refuted_prior(self) -> Trial | None:
        """The best known trial, if the study's own result at its point contradicts it."""
        found = self.leaderboard.contradicted_prior
        return found.trial if found and found.is_refuted else None

    @property
    def notes(self) -> list[str]:
        """Sentences for the user, from the study's own checks."""
        return [*self._pruner.notes, *filter(None, [self.leaderboard.contradiction()])]

    def findings(self) -> Findings:
        return self._proposer.findings()

    def begin(self) -> None:
        """Tell the method what was known before, once. Kept apart from its start, whose errors are the user's."""
        known = self._known
        self._known = []
        for trial, point in known:
            self._pass_on(trial, point)
        if known:
            self._check_stops()

    def finished(self, trial_id: int) -> None:
        """Take in a committed result, or a cancellation. In ordered mode it waits for its turn."""
        trial = self._trials[trial_id]
        if not trial.status.means.costs_budget:
            self._remaining += 1
        if trial.prior:
            self._proposer.tell_if_barred(trial)
        if trial.prior and self._usable(trial):
            point = self._space.encode(trial.x)
            self._proposer.seen.add(point, trial_id)
            self._pass_on(trial, point)
            self._check_stops()
        elif trial_id in self._unheard:
            self._unheard[trial_id].finished = True
            if not self._settings.ordered:
                self._release(trial_id)
            elif self._lag is None:
                self.release_finished()
        else:
            self._hear(trial, None)

    def _hear(self, trial: Trial, point: Array | None) -> None:
        self._pruner.heard(trial, point)
        self._spending.heard(trial, point)

    def release_finished(self) -> None:
        """Release results by id, up to the first that is still out."""
        while self._release_oldest():
            pass

    def _release_oldest(self) -> bool:
        oldest = next(iter(self._unheard), None)
        if oldest is None or not self._unheard[oldest].finished:
            return False
        self._release(oldest)
        return True

    def _release(self, trial_id: int) -> None:
        trial = self._trials[trial_id]
        point = self._unheard.pop(trial_id).point
        self._hear(trial, point)
        self._pass_on(trial, point)
        self._check_stops()

    def _pass_on(self, trial: Trial, point: Array) -> None:
        self.leaderboard.add(trial, point)
        self._steps += 0 if trial.prior else len(trial.curve) or trial.status.means.costs_budget
        self._longest = max(self._longest, len(trial.curve))
        self._proposer.is_noisy = self._proposer.is_noisy or bool(self.leaderboard.noise)
        self._proposer.tell(trial, point)

    def _check_stops(self) -> None:
        self.stop = self.stop or self._repeats.stop(self._whole_trials()[0])

    def _whole_trials(self) -> tuple[float, float]:
        """For how many the budgets have room now, and had at first."""
        budget, steps = self._settings.budget, self._settings.step_budget
        left, total = (self._remaining, budget) if budget else (math.inf, math.inf)
        if (affordable := self._spending.expected_trials) < left:
            left, total = math.floor(affordable), len(self._trials) + math.floor(affordable)
        if not steps:
            return left, total
        return min(left, (steps - self._steps) // self._longest - self._repeats.out), min(total, steps // self._longest)

    def ending(self, detail: str | None) -> Ending:
        """The stop that was met, with the figure that met it."""
        assert self.stop
        board = self.leaderboard
        with own_arithmetic():
            if self.stop is StopReason.TOLERANCE:
                return Ending(self.stop, detail, gap=board.gap(board.answer(self.findings().recommended)))
            if self.stop is StopReason.VOLUME:
                return Ending(self.stop, detail, volume=board.evidence.volume())
        return Ending(self.stop, detail)

    def pick(
        self, time_left: float | None = None, held: dict[str, Any] | None = None, *, heed_stops: bool = True
    ) -> Pick | NoPick:
        """The next point, with the `held` values. Call `asked` once it has an id."""
        if held != (self._slice and self._slice.held):
            self._slice = None if held is None else Slice(self._settings.domain, held)
        self._spending.set_time_left(time_left)
        while self._lag and len(self._unheard) >= self._lag:
            if not self._release_oldest():
                return NoPick.WAIT
        while not (heed_stops and self.stop):
            pick = self._planned_pick()
            # Where the method must wait, ordered mode gives it one more result at a time.
            if isinstance(pick, Pick):
                return self._mended(pick)
            if not (self._lag and self._release_oldest()):
                return pick
        return NoPick.STOP_MET

    def _mended(self, pick: Pick) -> Pick:
        """A repeat of a user's own point would miss an equality by their rounding."""
        x = self._settings.domain.mended(pick.x)
        return pick if x is pick.x else pick._replace(x=x, point=self._space.encode(x))

    def asked(self, trial_id: int, pick: Pick) -> None:
        self._unheard[trial_id] = _Unheard(pick.point)
        self._proposer.asked(trial_id, pick.point, pick.tag)
        self._pruner.started(trial_id, pick.plan)
        self._spending.started(trial_id, pick.point)
        self._repeats.asked(trial_id)
        self._width = max(self._width, len(self._unheard))
        self._remaining -= 1
        if self.stop is StopReason.CONVERGED:  # this is a replay of a run that had more patience, and went on
            self.stop = None

    def _planned_pick(self) -> Pick | NoPick:
        trials_left = self._remaining if self._settings.budget else math.inf
        if self._spending.is_spent():
            return NoPick.WAIT if self._unheard else NoPick.OUT_OF_BUDGET
        plan = self._pruner.plan(trials_left, in_full=bool(self._starts))
        if isinstance(plan, Shortage):
            return NoPick.WAIT if plan is Shortage.FOR_NOW else NoPick.OUT_OF_BUDGET
        left, total = self._whole_trials()
        remaining = max(self._expected_trials - self._repeats.reserve(total), 1)
        if self._slice and self._slice.held:  # the study's own repeats wait for a batch that can take them
            pick = self._next_start() or self._proposer.propose(remaining, trials_left, self._slice)
            return pick._replace(plan=plan._replace(repeats=None)) if isinstance(pick, Pick) else pick
        if plan.repeats is not None:
            return self._again(plan)
        if check := self._check_of_prior():
            return check._replace(plan=plan._replace(rule=None))
        if start := self._next_start():
            return start._replace(plan=plan)
        if again := self._repeats.next(left, total, self._width):
            if isinstance(again, NoPick):
                return again
            if self._spending.fits((repeat := self._in_full(again, trials_left)).point):
                return repeat
        pick = self._proposer.propose(remaining, trials_left, self._slice)
        if isinstance(pick, Pick):
            if self._spending:
                plan = self._pruner.at_price(plan, self._spending.price(pick.point))
            return pick._replace(plan=plan)
        if self._proposer.seen.all_seen() and (last_resort := self._pruner.plan_with_no_new_point()):
            return self._again(last_resort)
        if pick is NoPick.EXHAUSTED and (again := self._repeats.with_no_new_point()):
            return self._in_full(again, trials_left)
        return pick

    def _in_full(self, trial: Trial, trials_left: float) -> Pick:
        plan = self._pruner.plan(trials_left, in_full=True)
        assert isinstance(plan, Plan)
        return self.replicate(trial.id)._replace(plan=plan)

    def replicate(self, trial_id: int) -> Pick:
        """A trial's point again, to be run in full. It is the user's choice, and not the method's."""
        x = self._trials[trial_id].x
        return Pick(x, self._space.encode(x))

    def _again(self, plan: Plan) -> Pick:
        assert plan.repeats is not None
        x = self._trials[plan.repeats].x
        return Pick(x, self._space.encode(x), plan=plan)

    def _check_of_prior(self) -> Pick | None:
        """The best known point, if the study's own results speak against it."""
        found = self.leaderboard.contradicted_prior
        if not found or found.is_refuted or self._prior_checks[found.trial.id] >= _MOST_PRIOR_CHECKS:
            return None
        pick = self.replicate(found.trial.id)
        if any(np.array_equal(running.point, pick.point) for running in self._unheard.values()):
            return None
        self._prior_checks[found.trial.id] += 1
        return pick

    def _next_start(self) -> Pick | None:
        for k in reversed(range(len(self._starts))):
            if self._slice and not self._slice.has(self._starts[k]):
                continue
            x = self._starts.pop(k)
            if self._proposer.seen.trial_at(point := self._space.encode(x)) is None:
                return Pick(x, point)
        return None
