"""Evaluates a study's answer again, off the budget, after its objective was edited."""

import itertools
import os

from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.runtime.evaluation import Job, JobResult
from lipray.runtime.interrupts import Interrupts
from lipray.runtime.pool import Pool
from lipray.study.edits import Check
from lipray.study.gate import Gate

_TICK_SECONDS = 0.05


def judge_edit(gate: Gate, pool: Pool, interrupts: Interrupts) -> None:
    """Run the checks that `gate.inputs.edit` wants, one at a time, until it has a verdict."""
    edit = gate.inputs.edit
    settings = gate.settings
    while edit and not edit.verdict:
        trial, seed = edit.next_check()
        names = (f"{gate.ledger.folders / str(trial.id)}.check{number}" for number in itertools.count(1))
        folder = next(name for name in names if not os.path.exists(name))
        job = Job(
            trial.id, trial.x, seed, folder, first_attempt=True, residuals=settings.misfit, goals=settings.goal_names
        )
        result = _run(job, pool, interrupts)
        death = Measurement(Status.FAILED, error=f"Its worker died: {result.death}.")
        gate.inputs.record_check(Check(trial, seed, result.measurement or death))


def _run(job: Job, pool: Pool, interrupts: Interrupts) -> JobResult:
    while not interrupts.received:
        if pool.idle and not pool.busy:
            pool.submit(job, pool.idle[0])
        if results := pool.collect(_TICK_SECONDS, 1):
            return results[0]
    raise KeyboardInterrupt
