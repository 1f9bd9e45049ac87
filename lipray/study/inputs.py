"""Keeps the log's record of the objective's code and data, and acts on the verdict when they have changed."""

from collections.abc import Mapping

from lipray.errors import StoreError, warn
from lipray.results.status import Status
from lipray.study import events
from lipray.study.edits import CODE, NO_CODE, UNKNOWN_CODE, Check, Edit, Verdict, changed_inputs, is_comparable
from lipray.study.journal import Journal
from lipray.study.reopening import has_results
from lipray.words import counted


class InputWatch:
    """Inputs are given as digests, by name.

    Attributes:
        edit: a change of the objective that must be judged before the study goes on.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._older_than_edit = 0
        self.edit: Edit | None = None

    def compare(self, inputs: Mapping[str, str], *, trust: bool) -> None:
        ledger = self._journal.ledger
        is_unknown = inputs.get(CODE, NO_CODE) != NO_CODE and CODE not in ledger.inputs
        if is_unknown and has_results(ledger) and not Edit(ledger, inputs).verdict:
            self._log_inputs(dict(UNKNOWN_CODE))  # so the answer is checked, once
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
        if digests != self._journal.ledger.inputs:
            self._journal.log(events.InputsSeen(digests))

    def _trust(self, trial_ids: list[int]) -> None:
        ledger = self._journal.ledger
        counts = {len(r) for k in trial_ids if (r := ledger.trials[k].residuals) is not None}
        if ledger.residual_count is not None and counts - {ledger.residual_count}:
            raise StoreError("The outdated trials have another number of residuals. Drop trust_old_trials.")
        self._journal.log(events.Trusted(trial_ids))

    def note_own_changes(self, before: Mapping[str, str], after: Mapping[str, str]) -> None:
        """What changed while the objective ran, such as a counter, a cache or a log, is no edit of it."""
        stored = self._journal.ledger.inputs
        changed = [name for name in changed_inputs(before, after) if name in stored and name != CODE]
        if changed and not self.edit:
            self._log_inputs(stored | {name: f"{stored[name].split()[0]} {after[name]}" for name in changed})
            self._journal.commit()

    def record_check(self, check: Check) -> None:
        """Commit an evaluation that `edit` wanted."""
        assert self.edit
        self._journal.log(events.Checked(check.trial.id, check.measurement._replace(curve=None), check.seed))
        self._journal.commit()
        self.edit.add(check)

    def settle_edit(self) -> None:
        """Act on the verdict, which is that the old trials hold or that they do not."""
        edit = self.edit
        assert edit and edit.verdict in (Verdict.HOLDS, Verdict.DIFFERS)
        cause = f"{edit.change}, and {edit.finding}."
        count = self._replace_results(edit, cause) if edit.verdict is Verdict.DIFFERS else 0
        self._log_inputs(edit.inputs)
        self._journal.commit()
        self.edit = None
        if count:
            warn(
                f"{cause} So the store keeps {counted(count, 'earlier trial')} as outdated, and none can be the "
                "answer. If they do still hold, run again with trust_old_trials=True (--trust-old-trials)."
            )

    def _replace_results(self, edit: Edit, cause: str) -> int:
        """Set the old results aside, and count them. The checks' results take their place."""
        ledger = self._journal.ledger
        for trial_id in list(ledger.pending):  # their jobs and checkpoints are the old objective's
            self._journal.log(events.Cancelled(trial_id))
        groups = {id(event): event for event in ledger.outdated.values() if event.inputs}.values()
        undone = [e for e in groups if e.inputs and not changed_inputs(e.inputs, edit.inputs)]
        old = [trial.id for trial in ledger.trials[: self._older_than_edit] if trial.status.means.finished]
        aside = events.SetAside(old, cause, ledger.inputs)
        self._journal.log(aside)
        if undone:  # the objective is an earlier one again
            self._journal.log(events.Trusted([k for k, event in ledger.outdated.items() if event in undone]))
        for trial, seed, measurement in edit.checks:
            if measurement.status in (Status.OK, Status.INFEASIBLE):
                result = ledger.checked(measurement)._replace(curve=None)
                row = ledger.settings.space.to_list(trial.x)
                self._journal.log(events.PriorAdded(len(ledger.trials), result, row, seed))
        return len(old)
