"""The one loop that knows time and workers. It hands out a point the moment a worker is free."""

import math
import time
from collections import Counter, deque
from contextlib import suppress

import numpy as np

from lipray.errors import StoreError, Waiting
from lipray.results.costs import cost_objection
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.results.stops import StopReason
from lipray.results.trial import Trial, detached, has_result, quantities
from lipray.runtime.background import Background
from lipray.runtime.checking import judge_edit
from lipray.runtime.evaluation import Job, JobResult
from lipray.runtime.failures import FailureWatch, Rechecks
from lipray.runtime.folders import set_strays_aside
from lipray.runtime.forks import call_in_this_process
from lipray.runtime.interrupts import Interrupts, shielded
from lipray.runtime.options import MAX_WORKERS, RunOptions
from lipray.runtime.pool import Pool, WorkersLost
from lipray.runtime.progress import ProgressDisplay
from lipray.study.edits import Verdict
from lipray.study.gate import Gate

_TICK_SECONDS = 0.05  # the longest that an ask or a report waits for its commit
_LONGEST_HAND_OUT = 0.05  # many quick asks must not keep finished results from the store
_SLOW_METHOD = 0.05  # of a trial's time; from here on it is worth asking before a worker is free
_MOST_WITHOUT_A_COST = 100  # trials that end without a result, and so would never spend a cost_budget
_SAVES_IN_A_BURST = 100  # of reports in the calling process; then one for each tick


class Driver:
    """Runs a study on a pool.

    Args:
        saves_asks_first: commit each ask before its job starts, as a job that can outlive this process needs.
    """

    def __init__(self, gate: Gate, options: RunOptions, interrupts: Interrupts, *, saves_asks_first: bool) -> None:
        self._gate = gate
        self._options = options
        self._interrupts = interrupts
        self._saves_asks_first = saves_asks_first
        self._deadline = time.monotonic() + (options.time_limit or math.inf)
        self._queue = deque(() if gate.inputs.edit else self._take_over())  # trials that wait for another attempt
        self._ahead = deque[Job]()  # asked before a worker was free
        self._unrecorded: list[JobResult] = []
        self._unreviewed = deque[tuple[Trial, JobResult]]()  # committed, and not yet seen by the callback
        self._trial_seconds = 0.0
        self._background: Background | None = None
        self._deaths: Counter[int] = Counter()
        self._watch = FailureWatch(gate.ledger.trials, gate.settings.budget)
        self._rechecks = Rechecks()
        self._display = ProgressDisplay(gate, options.progress, options.time_limit)
        self._metrics_seen = any(trial.status.worked and trial.metrics for trial in gate.ledger.trials)
        self._commit_seconds = 0.0
        self._saves_paid_until = -math.inf
        self._study_over = False
        self._callback_error: Exception | None = None
        self._reason: StopReason | None = None  # why it stopped handing out points, if the study did not end
        self._detail: str | None = None

    def _take_over(self) -> list[int]:
        """The trials that an earlier run left unfinished, and the failed ones if they are to be tried again."""
        gate = self._gate

        def may_run(trial: Trial) -> bool:
            return gate.settings.space.holds(trial.x) and not gate.settings.rules.barred_by(trial.x)

        for trial in gate.ledger.trials[:]:
            if trial.status is Status.PENDING and not may_run(trial):
                gate.cancel(trial.id)
            elif self._options.retry_failed and trial.status.means.failure and not trial.prior and may_run(trial):
                gate.retry(trial.id)
        # A lowered budget is a hard limit too.
        while gate.ledger.trials_left < 0 and gate.ledger.pending:
            gate.cancel(max(gate.ledger.pending))
        return sorted(gate.ledger.pending)

    def has_work(self) -> bool:
        """Whether any evaluation is needed. A finished study starts no worker."""
        return bool(self._gate.inputs.edit) or not self._resume() or bool(self._queue)

    def _resume(self) -> bool:
        """Replay the method, and say whether the study is over. No job runs yet, so Ctrl-C may end this at once."""
        with self._interrupts.allowed(), self._display.replaying() as show:
            return self._gate.is_over(show)

    def _settle_edit(self, pool: Pool) -> None:
        gate = self._gate
        edit = gate.inputs.edit
        assert edit
        judge_edit(gate, pool, self._interrupts)
        if edit.verdict is Verdict.BROKEN:
            self._halt(
                StopReason.FAILURES,
                f"{edit.change}, and the objective now fails where it worked, so the stored answer may not hold. "
                f"Mend it, and run again. It said:\n{edit.checks[-1].measurement.error}",
            )
            return
        gate.inputs.settle_edit()
        self._queue.extend(self._take_over())
        self._watch = FailureWatch(gate.ledger.trials, gate.settings.budget)
        self._metrics_seen = any(trial.status.worked and trial.metrics for trial in gate.ledger.trials)
        self._resume()

    def run(self, pool: Pool) -> None:
        with self._display:
            try:
                if self._gate.inputs.edit:
                    self._settle_edit(pool)
                if self._options.workers is None:
                    self._loop(pool)
                else:
                    self._background = Background(lambda: self._attend(pool))
                    with self._background, self._gate.shared_while(self._background.thinking):
                        self._loop(pool)
            except WorkersLost as error:
                if not self._gate.ledger.spent:
                    raise RuntimeError(str(error)) from None
                self._halt(StopReason.FAILURES, str(error))
            if self._callback_error:
                raise self._callback_error
            self._gate.conclude(self._reason, self._detail)

    def save_report(self, trial_id: int, step: float, value: float) -> None:
        """Take a report from the calling process, where the loop stands still while the objective runs."""
        self._gate.report(trial_id, step, value)
        now = time.monotonic()
        if self._saves_paid_until < now + _SAVES_IN_A_BURST * _TICK_SECONDS:
            self._saves_paid_until = max(self._saves_paid_until, now) + _TICK_SECONDS
            shielded(self._save_and_show)

    def _save_and_show(self) -> None:
        with suppress(StoreError):  # the trial's own commit tries again, and raises
            self._gate.save()
        self._display.update()

    def _loop(self, pool: Pool) -> None:
        while not self._interrupts.received:
            if time.monotonic() >= self._deadline:
                self._halt(StopReason.TIME_LIMIT)
            more = self._hand_out(pool) or self._ask_ahead(pool) or bool(self._unrecorded or self._unreviewed)
            if not (more or pool.busy or self._wanted()):
                return
            if pool.blocks:
                self._gate.commit()
            self._display.update()
            self._take(pool, self._collect(pool, 0 if more else _TICK_SECONDS))
        self._take(pool, pool.collect(0, 0))
        self._reason = StopReason.INTERRUPTED
        self._detail = None

    def _collect(self, pool: Pool, timeout: float) -> list[JobResult]:
        """Where evaluations are quicker than a commit, it pays to wait for the next, so that they share one."""
        results = pool.collect(timeout, self._wanted())
        if results and pool.busy and all(done.finished - done.started < self._commit_seconds for done in results):
            results += pool.collect(self._commit_seconds, 0)
        return results

    def _wanted(self) -> int:
        """How many workers could have work."""
        if self._reason:
            return 0
        ledger = self._gate.ledger
        unasked = 0 if self._study_over else int(min(max(ledger.trials_left, 0), MAX_WORKERS))
        return unasked + len(ledger.pending) + len(self._rechecks)

    def _hand_out(self, pool: Pool) -> bool:
        """Give jobs to idle workers, and say whether there may be more to give at once."""
        pause_at = time.monotonic() + _LONGEST_HAND_OUT
        self._start_rechecks(pool)
        with suppress(Waiting):
            for worker in pool.idle:
                if self._reason or self._interrupts.received or not (job := self._next_job()):
                    break
                pool.submit(job, worker)
                if time.monotonic() > pause_at:
                    return True
        if not (pool.busy or self._queue or self._study_over):
            self._study_over = self._gate.is_over()
        return False

    def _ask_ahead(self, pool: Pool) -> bool:
        """Keep a job for each worker that will come free during a slow ask, and say whether one was added.

        A single worker gets none, so that its seeded trials do not depend on the clock.
        """
        thought, trial = self._background.long_thought if self._background else 0.0, self._trial_seconds
        if min(thought, trial) < _TICK_SECONDS or thought < _SLOW_METHOD * trial:
            return False
        is_ending = self._reason or self._study_over or time.monotonic() + thought + trial > self._deadline
        is_stocked = len(self._ahead) >= min(pool.busy * thought / trial, pool.busy // 2)
        if is_ending or is_stocked or pool.idle or self._interrupts.received:
            return False
        with suppress(Waiting):
            if job := self._new_job():
                self._ahead.append(job)
                return True
        return False

    def _attend(self, pool: Pool) -> None:
        """While the method thinks: commit results, and start the jobs that are ready. All else waits for the loop."""
        for result in pool.collect(0, 0):
            if result.measurement is None or result.id in self._rechecks:
                self._unrecorded.append(result)
            elif trial := self._record(result):
                self._unreviewed.append((trial, result))
        self._gate.save()
        if self._reason or self._interrupts.received or time.monotonic() >= self._deadline:
            return
        suspects = {result.worker for trial, result in self._unreviewed if trial.status.means.failure}
        suspects |= {result.worker for result in self._unrecorded}
        for worker in pool.idle:
            if self._ahead and worker not in suspects:
                pool.submit(self._ahead.popleft(), worker)

    def _next_job(self) -> Job | None:
        if self._queue:
            return self._job_for(self._gate.ledger.trials[self._queue.popleft()], first_attempt=False)
        return self._ahead.popleft() if self._ahead else self._new_job()

    def _new_job(self) -> Job | None:
        trial = self._gate.ask(self._deadline - time.monotonic() if self._options.time_limit else None)
        self._study_over = trial is None
        if trial is None:
            return None
        job = self._job_for(trial, first_attempt=True)
        with suppress(OSError):  # the objective hears of it, if it asks for its folder
            set_strays_aside(job.folder)
        if self._saves_asks_first:
            self._gate.save()
        return job

    def _job_for(self, trial: Trial, *, first_attempt: bool) -> Job:
        assert trial.seed is not None
        return Job(
            trial.id,
            trial.x,
            trial.seed,
            str(trial.folder),
            first_attempt=first_attempt,
            stop_rule=self._gate.stop_rule(trial.id),
            curve=trial.curve[:] or None,
            residuals=self._gate.settings.misfit,
            goals=self._gate.settings.goal_names,
        )

    def _start_rechecks(self, pool: Pool) -> None:
        if not self._rechecks.waiting or self._reason:
            return
        if self._study_over and self._gate.ledger.trials_left > 0:  # a stop is met, so no more results are needed
            self._rechecks.drop_waiting()
        for worker in pool.idle:
            if not self._rechecks.waiting:
                return
            if self._watch.is_sound(worker):
                trial = self._gate.ledger.trials[self._rechecks.start()]
                pool.submit(self._job_for(trial, first_attempt=False), worker)
            elif self._study_over:  # it has no other work by which to prove sound
                pool.replace(worker)

    def _take(self, pool: Pool, results: list[JobResult]) -> None:
        """Commit the results together with the asks before them. Only then does anything else hear of them."""
        results, self._unrecorded = self._unrecorded + results, []
        finished = [(trial, result) for result in results if (trial := self._record(result))]
        self._unreviewed += finished
        began = time.monotonic()
        self._gate.save()
        if finished:
            self._commit_seconds = min(time.monotonic() - began, _TICK_SECONDS)
        self._gate.commit()
        while self._unreviewed:
            trial, result = self._unreviewed.popleft()
            self._trial_seconds += 0.2 * (result.finished - result.started - self._trial_seconds)
            self._check_metrics(trial)
            if self._watch.must_replace(trial, coding_error=result.coding_error):
                pool.replace(result.worker)
                # The steps that a failed trial did not use have gone to others, and their budget is a hard limit.
                if pool.renews and self._options.retries and not self._gate.settings.step_budget:
                    self._rechecks.add(self._watch.suspects(result.worker))
            if self._watch.verdict:
                self._halt(StopReason.FAILURES, self._watch.verdict)
            self._call_back(trial)

    def _record(self, result: JobResult) -> Trial | None:
        """The finished trial, unless it is to be tried again or stays as it was."""
        measurement = result.measurement
        if result.id in self._rechecks:
            others = self._rechecks.finish(result.id)
            if measurement is None or measurement.status.means.failure:
                return None
            for trial_id in [result.id, *others]:
                self._gate.retry(trial_id)
            self._queue.extend(others)
            self._watch.excuse(1 + len(others))
        elif measurement is None:
            if result.death:
                self._deaths[result.id] += 1
            if (deaths := self._deaths[result.id]) <= self._options.retries:
                self._queue.append(result.id)
                return None
            measurement = Measurement(Status.FAILED, error=f"Its worker died {deaths} time(s): {result.death}.")
        return self._gate.record(
            result.id, measurement, worker=result.worker, started=result.started, finished=result.finished
        )

    def _call_back(self, trial: Trial) -> None:
        if self._options.callback is None or self._callback_error:
            return
        try:
            answer = call_in_this_process(self._options.callback, detached(trial))
        except Exception as error:  # raised once the running evaluations, which are paid for, have been stored
            self._callback_error = error
            answer = True
        if isinstance(answer, bool | np.bool_) and answer:
            self._halt(StopReason.CALLBACK)

    def _check_metrics(self, trial: Trial) -> None:
        """A metric that is missing from the very first value is a misspelling; a later lapse only fails its trial."""
        if has_result(trial) and not self._metrics_seen:
            self._metrics_seen = True
            if absent := self._gate.settings.rules.absent_metric(quantities(trial)[1]):
                self._halt(StopReason.FAILURES, absent)
        ledger = self._gate.ledger
        if not ledger.charges.has_rates and (has_result(trial) or ledger.spent > _MOST_WITHOUT_A_COST):
            self._halt(StopReason.FAILURES, cost_objection(trial, self._gate.settings.cost))

    def _halt(self, reason: StopReason, detail: str | None = None) -> None:
        if self._reason is None:
            self._reason = reason
            self._detail = detail
