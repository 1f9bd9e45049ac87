"""The one gate to the log. It writes every event, commits a result, and only then lets the method hear of it."""

import time
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from lipray.bounds.gap import Forecast, Gap
from lipray.errors import StoreError, Waiting, flag, warn
from lipray.models.numerics import own_arithmetic
from lipray.results.curve import StopRule
from lipray.results.forecast import horizon
from lipray.results.front import Front
from lipray.results.known_points import is_known_only
from lipray.results.measurement import Curve, Measurement
from lipray.results.result import Result
from lipray.results.status import Status
from lipray.results.stops import Ending, StopReason, decide_stop
from lipray.results.trial import Trial
from lipray.space.space import SpaceLike
from lipray.study import events
from lipray.study.edits import CODE, Check, Edit, Verdict, changed_inputs, is_comparable
from lipray.study.journal import Journal
from lipray.study.ledger import Ledger
from lipray.study.phase import Phase
from lipray.study.priors import Prior, read_priors
from lipray.study.proposer import NoPick, Pick
from lipray.study.reopening import has_results, settings_for
from lipray.study.searcher import Searcher
from lipray.study.settings import Settings
from lipray.study.store import Store
from lipray.words import counted

_SEED_STRIDE = 2654435761  # Knuth's multiplier; it is odd, so every trial of a study gets another seed


class Gate:
    """What `Study` and the driver share. Nothing is durable until `commit`.

    Attributes:
        edit: a change of the objective that must be judged before the study goes on.
    """

    def __init__(self, store: Store | None) -> None:
        """A gate to the study that the store holds. Call `configure` to begin one, or to change its options."""
        self._journal = Journal(store)
        self._searcher = Searcher(self, None, None)
        self._lag: int | None = None
        self._exhausted = False
        self._older_than_edit = 0
        self.edit: Edit | None = None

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
        if ledger.is_new or settings.to_json() != ledger.settings.to_json():
            journal.log(events.SettingsChanged(settings))
        self._lag = lag if settings.ordered else None
        self._searcher = Searcher(self, method, self._lag)
        self._compare_inputs(inputs or {}, trust=flag("trust_old_trials", options.get("trust_old_trials") or False))
        for known in read_priors(options.get("prior"), settings, ledger.trials):
            if known.corrects is None:
                self.add(known)
            else:
                self.record(known.corrects, known.measurement, finished=None)
        if journal.uncommitted:
            self._searcher.start()
        _warn_of_weak_promises(settings)

    def _compare_inputs(self, inputs: Mapping[str, str], *, trust: bool) -> None:
        ledger = self.ledger
        is_edited = has_results(ledger) and bool(changed_inputs(ledger.inputs, inputs))
        if is_edited and not trust:
            self.edit = Edit(ledger, inputs)
            self._older_than_edit = len(ledger.trials)
            return
        if trust and (last := ledger.last_edit):  # beside a new edit, the user's word is about that one
            self._trust([] if is_edited else [k for k, event in ledger.outdated.items() if event is last])
        if inputs and (is_edited or not has_results(ledger) or not is_comparable(ledger.inputs, inputs)):
            self._log_inputs(dict(inputs))
        elif CODE not in inputs:  # a program's new file is watched; one that a function names is its own output
            self._log_inputs({**inputs, **ledger.inputs})

    def _log_inputs(self, digests: dict[str, str]) -> None:
        if digests != self.ledger.inputs:
            self._journal.log(events.InputsSeen(digests))

    def _trust(self, trial_ids: list[int]) -> None:
        ledger = self.ledger
        counts = {len(r) for k in trial_ids if (r := ledger.trials[k].residuals) is not None}
        if ledger.residual_count is not None and counts - {ledger.residual_count}:
            raise StoreError("The outdated trials have another number of residuals. Drop trust_old_trials.")
        self._journal.log(events.Trusted(trial_ids))

    def note_own_changes(self, before: Mapping[str, str], after: Mapping[str, str]) -> None:
        """What changed while the objective ran, such as a counter, a cache or a log, is no edit of it."""
        stored = self.ledger.inputs
        changed = [name for name in changed_inputs(before, after) if name in stored and name != CODE]
        if changed and not self.edit:
            self._log_inputs(stored | {name: f"{stored[name].split()[0]} {after[name]}" for name in changed})
            self.save()

    def record_check(self, check: Check) -> None:
        """Commit an evaluation that `edit` wanted."""
        assert self.edit
        self._journal.log(events.Checked(check.trial.id, check.measurement._replace(curve=None), check.seed))
        self.save()
        self.edit.add(check)

    def settle_edit(self) -> None:
        """Act on the verdict, which is that the old trials hold or that they do not."""
        edit = self.edit
        assert edit and edit.verdict in (Verdict.HOLDS, Verdict.DIFFERS)
        cause = f"{edit.change}, and {edit.finding}."
        count = self._replace_results(edit, cause) if edit.verdict is Verdict.DIFFERS else 0
        self._log_inputs(edit.inputs)
        self.save()
        self.edit = None
        if count:
            warn(
                f"{cause} So the store keeps {counted(count, 'earlier trial')} as outdated, and none can be the "
                "answer. If they do still hold, run again with trust_old_trials=True (--trust-old-trials)."
            )

    def _replace_results(self, edit: Edit, cause: str) -> int:
        """Set the old results aside, and count them. The checks' results take their place."""
        ledger = self.ledger
        for trial_id in list(ledger.pending):  # their jobs and checkpoints are the old objective's
            self.cancel(trial_id)
        groups = {id(event): event for event in ledger.outdated.values() if event.inputs}.values()
        undone = [e for e in groups if e.inputs and not changed_inputs(e.inputs, edit.inputs)]
        old = [trial.id for trial in ledger.trials[: self._older_than_edit] if trial.status.means.finished]
        aside = events.SetAside(old, cause, ledger.inputs)
        self._journal.log(aside)
        if undone:  # the objective is an earlier one again
            self._journal.log(events.Trusted([k for k, event in ledger.outdated.items() if event in undone]))
        for trial, seed, measurement in edit.checks:
            if measurement.status in (Status.OK, Status.INFEASIBLE):
                result = self._checked(measurement)._replace(curve=None)
                row = self.settings.space.to_list(trial.x)
                self._journal.log(events.PriorAdded(len(ledger.trials), result, row, seed))
        return len(old)

    def set_priors_aside(self, refuted: Trial) -> None:
        """For the searcher, once the study's own result at the best known point has contradicted it."""
        known = [trial.id for trial in self.ledger.trials if is_known_only(trial) and trial.status.means.finished]
        cause = f"The best known point, trial {refuted.id}, gave a much worse result when this study evaluated it."
        self._journal.log(events.SetAside(known, cause))
        self._searcher.note(f"{cause} So the study keeps {counted(len(known), 'known point')} as outdated.")

    @property
    def ledger(self) -> Ledger:
        return self._journal.ledger

    @property
    def settings(self) -> Settings:
        return self._journal.ledger.settings

    def ask(self) -> Trial | None:
        """The next trial; None when the study is over."""
        if self.unsaved():
            self.commit()
        if self.ledger.met_stop:
            return None
        picked = self._searcher.next_trial() if self.ledger.trials_left > 0 else NoPick.OUT_OF_BUDGET
        self._exhausted = picked is NoPick.EXHAUSTED
        if isinstance(picked, int):
            return self.ledger.trials[picked]
        phase = self._searcher.live_phase
        if self.ledger.pending and not (phase and phase.stop):
            ids = ", ".join(map(str, list(self.ledger.pending)[:10]))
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
        self._journal.log(events.Told(trial_id, self._checked(measurement)._replace(curve=None), **details))
        return self.ledger.trials[trial_id]

    def _complete_curve(self, trial_id: int, curve: Curve) -> None:
        """Log the reports that have not arrived on their own."""
        logged = self.ledger.trials[trial_id].curve
        same = 0
        while same < min(len(curve), len(logged)) and repr(curve[same]) == repr(logged[same]):  # NaN equals NaN here
            same += 1
        for step, value in curve[same:]:
            self.report(trial_id, step, value)

    def _checked(self, measurement: Measurement) -> Measurement:
        """A fit's residuals are compared one by one, so their number cannot change."""
        expected = self.ledger.residual_count
        if measurement.residuals is None or expected in (None, len(measurement.residuals)):
            return measurement
        cause = (
            f"It gave {len(measurement.residuals):,} residuals, and earlier trials gave {expected:,}. "
            "Return one for each data point, in the same order, every time."
        )
        return Measurement(Status.FAILED, metrics=measurement.metrics, error=cause)

    def add(self, prior: Prior) -> Trial:
        row = self.settings.space.to_list(prior.x)
        self._journal.log(events.PriorAdded(len(self.ledger.trials), self._checked(prior.measurement), row, prior.seed))
        return self.ledger.trials[-1]

    def cancel(self, trial_id: int) -> None:
        self._journal.log(events.Cancelled(trial_id))

    def retry(self, trial_id: int) -> None:
        """Make a finished trial pending again."""
        self._journal.log(events.Retried(trial_id))

    def log_ask(self, pick: Pick, replicates: int | None = None) -> int:
        """For the searcher, like the three that follow. It gives the new trial's id."""
        trial_id = len(self.ledger.trials)
        seed = (zlib.crc32(b"%d" % self.settings.seed) + trial_id * _SEED_STRIDE) % 2**31
        row = self.settings.space.to_list(pick.x)
        self._journal.log(events.Asked(trial_id, row, seed, time.time(), pick.plan.rule, replicates))
        return trial_id

    def log_wait(self) -> None:
        self._journal.log(events.Waited())

    def log_phase(self, start: events.PhaseStarted) -> None:
        self._journal.log(start)

    def log_findings(self, findings: dict[str, Any]) -> None:
        if findings != self.ledger.findings:
            self._journal.log(events.FindingsNoted(**findings))

    def save(self) -> None:
        """Make the log durable, and run no method."""
        self._journal.commit()

    def commit(self) -> None:
        """Make the log durable, and then let a running method hear of it."""
        self.save()
        if not self._journal.in_batch:
            self._searcher.catch_up()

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

    def forecast(self, *, final: bool) -> Forecast | None:
        """For a display, like `progress`: what the rest of the budget would gain, or else as many trials again."""
        if not (phase := self._searcher.live_phase):
            return None
        n = horizon(self.settings, self.ledger.spent - len(self.ledger.pending))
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
        return None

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
