"""Calling an objective for one trial, in the driver's process or on an actor."""

import os
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from lipray.errors import Infeasible, Pruned
from lipray.results.curve import CurveRecorder, StopRule
from lipray.results.measurement import Curve, Measurement, read_returned
from lipray.results.misfit import Misfit
from lipray.results.reported import reported_value
from lipray.results.status import Status
from lipray.runtime.current import RunningTrial, ignore_report, running
from lipray.runtime.folders import TrialFolders
from lipray.runtime.forks import call_in_this_process

_LONGEST_ERROR = 8000
_CODING_ERRORS = (AttributeError, ImportError, KeyError, NameError, SyntaxError, TypeError)

ReportListener = Callable[[int, float, float], Any]  # takes a trial's id, a step and a value


class Job(NamedTuple):
    """One attempt at a trial.

    Attributes:
        curve: what earlier attempts reported.
        residuals: in a fit, how they follow from what the objective returns.
        goals: the names under which it returns its values.
    """

    id: int
    x: Any
    seed: int
    folder: str
    first_attempt: bool = False
    stop_rule: StopRule = StopRule()
    curve: Curve | None = None
    residuals: Misfit | None = None
    goals: tuple[str, ...] = ()


class JobResult(NamedTuple):
    """What became of a job.

    Attributes:
        measurement: None if the worker died.
        coding_error: the failure looks like a mistake in the objective's code, not like a bad point.
        printed: the end of what the objective printed on an actor, if it could not be shown at once.
        death: how the worker died; None if the point cannot be to blame.
        broke_worker: the worker's GPU may be of no more use to its process.
    """

    id: int
    measurement: Measurement | None
    worker: str
    started: float
    finished: float
    coding_error: bool = False
    printed: str = ""
    death: str | None = None
    broke_worker: bool = False


def prepared(objective: Any, args: tuple[Any, ...]) -> Callable[[Any], Any]:
    """A function of the point alone. A class is built here, once for each worker."""
    if isinstance(objective, type):
        return call_in_this_process(objective, *args)
    return lambda x: objective(x, *args)


def evaluate(
    function: Callable[[Any], Any], job: Job, worker: str, on_report: ReportListener | None = None
) -> JobResult:
    """Whatever the objective raises belongs to its trial, but for KeyboardInterrupt."""
    started = time.time()
    folders = TrialFolders(job.folder, first_attempt=job.first_attempt)
    reports = _Reports(job, on_report)
    coding_error = False
    try:
        with running(RunningTrial(job.id, job.seed, folders, reports.take), folders):
            returned = call_in_this_process(function, job.x.copy())
        measurement = read_returned(returned, residuals=job.residuals, goals=job.goals)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        measurement = _read_raised(error)
        coding_error = isinstance(error, _CODING_ERRORS)
    finally:
        reports.close()
    return JobResult(job.id, reports.added_to(measurement), worker, started, time.time(), coding_error)


def _read_raised(error: BaseException) -> Measurement:
    cause = error
    while isinstance(cause, BaseExceptionGroup) and len(cause.exceptions) == 1:  # as asyncio's TaskGroup wraps it
        cause = cause.exceptions[0]
    if isinstance(cause, Infeasible):
        return Measurement(Status.INFEASIBLE, error=str(cause) or "The objective raised Infeasible.")
    if isinstance(cause, Pruned):
        return Measurement(Status.PRUNED, error=str(cause) or "The objective raised Pruned.")
    return Measurement(Status.FAILED, error=describe_error(error))


class _Reports:
    """The reports of one attempt, from any of its threads."""

    def __init__(self, job: Job, on_report: ReportListener | None) -> None:
        self._id = job.id
        self._goals = job.goals
        self._on_report = on_report
        self._recorder = CurveRecorder(job.stop_rule, job.curve)
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._is_open = True

    def take(self, value: Any, step: Any) -> None:
        if os.getpid() != self._pid:
            ignore_report(value, step)
            return
        with self._lock:
            if not self._is_open:
                raise Pruned(f"Trial {self._id} has ended.")  # which stops a thread that it left running
            report = self._recorder.record(reported_value(value, self._goals), step)
            if report and self._on_report:
                self._on_report(self._id, *report)
            self._recorder.raise_if_pruned()

    def close(self) -> None:
        with self._lock:
            self._is_open = False

    def added_to(self, measurement: Measurement) -> Measurement:
        """A pruned trial stays so, also where a framework caught `Pruned`, and returned or raised something else."""
        verdict = self._recorder.verdict
        if verdict and measurement.status is not Status.PRUNED:
            sequel = measurement.error if measurement.value is None else f"It returned {measurement.value!r}."
            error = f"{verdict} The objective caught that. {sequel}"
            measurement = Measurement(Status.PRUNED, metrics=measurement.metrics, error=error)
        return measurement._replace(curve=self._recorder.curve) if self._recorder.curve else measurement


def describe_error(error: BaseException) -> str:
    """The traceback, from the user's own code on."""
    if getattr(error, "traceback_is_noise", False):
        return str(error)[-_LONGEST_ERROR:]
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("lipray."):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()[-_LONGEST_ERROR:]
