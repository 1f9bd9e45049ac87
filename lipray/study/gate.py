"""The one gate to the log. It commits a result, and only then lets the method hear of it."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from typing import Any

from lipray.bounds.gap import Forecast, Gap
from lipray.errors import Waiting, flag, warn
from lipray.models.numerics import own_arithmetic
from lipray.results.curve import StopRule
from lipray.results.forecast import horizon
from lipray.results.front import Front
from lipray.results.measurement import Curve, Measurement
from lipray.results.result import Result
from lipray.results.stops import Ending, StopReason, decide_stop
from lipray.results.trial import Trial
from lipray.space.space import SpaceLike
from lipray.study import events
from lipray.study.fitting import refuse_other_fit
from lipray.study.inputs import InputWatch
from lipray.study.journal import Journal
from lipray.study.ledger import Ledger
from lipray.study.phase import Phase
from lipray.study.priors import Prior, read_priors
from lipray.study.proposer import NoPick
from lipray.study.reopening import settings_for
from lipray.study.searcher import Searcher
from lipray.study.settings import Settings
from lipray.study.store import Store


class Gate:
    """What `Study` and the driver share. Nothing is durable until `commit`."""

    def __init__(self, store: Store | None) -> None:
        """A gate to the study that the store holds. Call `configure` to begin one, or to change its options."""
        self._journal = Journal(store)
        self._searcher = Searcher(self._journal, None, None)
        self._lag: int | None = None
        self._exhausted = False
        self._plans_for_time = False
        self._is_late = False
        self.inputs = InputWatch(self._journal)

    @classmethod
    def begin(
        cls, store: Store | None, space: SpaceLike, direction: str | None, options: Mapping[str, Any], **about: Any
    ) -> "Gate":
        """A new study, or a stored one under these options. If anything is refused, the store is closed untouched."""
        try:
            gate = cls(store)
            gate.configure(space, direction, options, **about)
        except BaseException:
            if store:
                store.close()
            raise
        return gate

    def configure(
        self,
        space: SpaceLike,
        direction: str | None,
        options: Mapping[str, Any],
        *,
        objective: dict[str, Any] | None = None,
        inputs: Mapping[str, str] | None = None,
        launch: Any = None,
        lag: int | None = None,
    ) -> None:
        """Take a user's keywords. `objective` is its identity, and `inputs` has digests of its code and data."""
        journal = self._journal
        ledger = self.ledger
        path = journal.store.path if journal.store else None
        settings, method = settings_for(ledger, path, space, direction, options, objective, launch)
        refuse_other_fit(settings, ledger, path, options.get("prior"))
        if ledger.is_new or settings.to_json() != ledger.settings.to_json():
            journal.log(events.SettingsChanged(settings, None if ledger.is_new else ledger.settings))
        ledger.settings = settings  # the stored ones lack the objects among the choices
        self._lag = lag if settings.ordered else None
        self._plans_for_time = options.get("time_limit") is not None and not settings.ordered
        self._searcher = Searcher(self._journal, method, self._lag, timed=self._plans_for_time)
        self.inputs.compare(inputs or {}, trust=flag("trust_old_trials", options.get("trust_old_trials") or False))
        for known in read_priors(options.get("prior"), settings, ledger.trials):
            if known.corrects is None:
                self.add(known)
            else:
                self.record(known.corrects, known.measurement, finished=None)
        if journal.uncommitted:
            self._searcher.start()
        _warn_of_weak_promises(settings)

    @property
    def ledger(self) -> Ledger:
        return self._journal.ledger

    @property
    def settings(self) -> Settings:
        return self._journal.ledger.settings

    def ask(self, time_left: float | None = None, held: dict[str, Any] | None = None) -> Trial | None:
        """The next trial; None when the study is over. Under a `time_limit`, give the seconds that are left of it."""
        if self.unsaved():
            self.commit()
        if self.ledger.met_stop:
            return None
        self._is_late = time_left is not None and time_left <= 0
        picked: int | NoPick = NoPick.OUT_OF_BUDGET
        awaited = list(islice(self.ledger.pending, 10))  # one that ends during the pick may allow another point
        if self.ledger.trials_left > 0 and not self._is_late:
            picked = self._searcher.next_trial(time_left if self._plans_for_time else None, held)
        self._exhausted = picked is NoPick.EXHAUSTED
        if isinstance(picked, int):
            return self.ledger.trials[picked]
        phase = self._searcher.live_phase
        if awaited and not (phase and phase.stop):
            ids = ", ".join(map(str, awaited))
            raise Waiting(f"No new point until a pending trial is told, failed or cancelled. Pending: {ids}.")
        return None

    def ask_replicate(self, trial_id: int) -> Trial:
        """Another trial at this one's point. The caller sees to it that the budget has room."""
        return self.ledger.trials[self._searcher.replicate(trial_id)]

    def is_over(self, on_replay: Callable[[int, int], None] | None = None) -> bool:
        """Whether the budget is spent or a stop is met, found without asking for a point.

        `on_replay` hears how many of how many steps are replayed.
        """
        return self.ledger.trials_left <= 0 or bool(self.ledger.met_stop) or self._searcher.is_over(on_replay)

    def stop_rule(self, trial_id: int) -> StopRule:
        """When a pending trial is to be pruned. Give it to a `CurveRecorder`, with the trial's curve so far."""
        return self.ledger.stop_rules.get(trial_id) or StopRule(self.settings.sign)

    def report(self, trial_id: int, step: float, value: float) -> None:
        """Log what a `CurveRecorder` accepted. One that comes after its trial's result is in that result already."""
        if trial_id in self.ledger.pending:
            self._journal.log(events.Reported(trial_id, step, value))

    def record(self, trial_id: int, measurement: Measurement, **details: Any) -> Trial:
        """Log a result. `details` are the further fields of `events.Told`."""
        self._complete_curve(trial_id, measurement.curve or [])
        details.setdefault("finished", time.time())
        self._journal.log(events.Told(trial_id, self.ledger.checked(measurement)._replace(curve=None), **details))
        return self.ledger.trials[trial_id]

    def _complete_curve(self, trial_id: int, curve: Curve) -> None:
        """Log the reports that have not arrived on their own."""
        logged = self.ledger.trials[trial_id].curve
        same = 0
        while same < min(len(curve), len(logged)) and repr(curve[same]) == repr(logged[same]):  # NaN equals NaN here
            same += 1
        for step, value in curve[same:]:
            self.report(trial_id, step, value)

    def add(self, prior: Prior) -> Trial:
        row = self.settings.space.to_list(prior.x)
        result = self.ledger.checked(prior.measurement)
        self._journal.log(events.PriorAdded(len(self.ledger.trials), result, row, prior.seed))
        return self.ledger.trials[-1]

    def cancel(self, trial_id: int) -> None:
        self._journal.log(events.Cancelled(trial_id))

    def retry(self, trial_id: int) -> None:
        """Make a finished trial pending again."""
        self._journal.log(events.Retried(trial_id))

    def save(self) -> None:
        """Make the log durable, and run no method."""
        self._journal.commit()

    def commit(self) -> None:
        """Make the log durable, and then let a running method hear of it."""
        self.save()
        if not self._journal.in_batch:
            self._searcher.catch_up()

    @contextmanager
    def shared_while(self, thinking: Callable[[], AbstractContextManager[None]]) -> Iterator[None]:
        """`thinking` wraps the method's work. Meanwhile another thread may `report`, `record` and `save`."""
        self._searcher.thinking = thinking
        try:
            yield
        finally:
            self._searcher.thinking = nullcontext

    def batch(self) -> AbstractContextManager[None]:
        """Commit the block's events together, or, if it raises, forget them."""
        return self._journal.batch()

    def unsaved(self) -> list[Trial]:
        """The trials whose results are not committed yet."""
        results = (e for e in self._journal.uncommitted if isinstance(e, events.Told | events.PriorAdded))
        return [self.ledger.trials[event.trial] for event in results]

    def progress(self, *, final: bool) -> tuple[float | None, Gap | None]:
        """The best value and the gap for a display: cheap ones, or at the end those of the result."""
        if not (phase := self._searcher.live_phase):
            return None, None
        with own_arithmetic():
            answer = phase.leaderboard.answer(phase.findings().recommended if final else None)
            return answer and answer.value, phase.leaderboard.gap(answer, thorough=final)

    def forecast(self, *, final: bool, most: float = math.inf) -> Forecast | None:
        """For a display, like `progress`: what the rest of the budget would gain, or else as many trials again.

        `most` is the number of trials that the time will last for.
        """
        if not (phase := self._searcher.live_phase):
            return None
        n = horizon(self.settings, self.ledger.trials, self.ledger.spent - len(self.ledger.pending))
        if most < math.inf:
            n = max(int(min(n, most) if self.settings.budget or self.settings.cost_budget else most), 1)
        with own_arithmetic():
            answer = phase.leaderboard.answer(phase.findings().recommended if final else None)
            return answer and phase.leaderboard.evidence.forecast(answer.point, n, thorough=final)

    def front(self) -> Front | None:
        """For a display of a study with several goals."""
        phase = self._searcher.live_phase
        return phase.leaderboard.front() if phase else None

    def conclude(self, halt: StopReason | None = None, detail: str | None = None) -> None:
        """Commit what the method has learned, and why the run ended. `halt` is the driver's own reason."""
        self.commit()
        phase = self._searcher.conclude(drain=self._lag is not None and not self.ledger.pending)
        met = self.ledger.met_stop or (phase.ending(detail) if phase and phase.stop else None)
        reason = decide_stop(halt, met.reason if met else None, self._ran_out(phase))
        if reason:
            ending = met if met and reason is met.reason else Ending(reason, detail)
            if ending != self.ledger.ending:
                self._journal.log(events.Stopped(ending))
        self.save()

    def _ran_out(self, phase: Phase | None) -> StopReason | None:
        ledger = self.ledger
        if ledger.pending:
            return None
        if self._exhausted:
            return StopReason.EXHAUSTED
        # With no phase, no stop was checked here: a reader finds the reason itself, unless a stale one is stored.
        was_halted = ledger.ending and (ledger.ending.reason.ends_badly or ledger.ending.reason is StopReason.CALLBACK)
        if (ledger.trials_left <= 0 and (phase or was_halted)) or (phase and phase.is_out_of_steps):
            return StopReason.BUDGET
        return (phase and phase.ran_out) or (StopReason.TIME_LIMIT if self._is_late else None)

    def result(self) -> Result:
        return self.ledger.result()

    def close(self) -> None:
        if self._journal.store:
            self._journal.store.close()


def _warn_of_weak_promises(settings: Settings) -> None:
    if settings.lipschitz is not None and settings.noise is None:
        warn(
            "lipschitz is given without noise, so nothing is proved, and the gap is only estimated. "
            "Pass noise=0 if the objective is exact, or else its standard deviation."
        )
