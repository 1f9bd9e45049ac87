"""What the driver needs of its workers, and the pool that is the calling process."""

from collections.abc import Callable
from typing import Any, Protocol

from lipray.errors import warn
from lipray.results.plain import short_repr
from lipray.runtime.evaluation import Job, JobResult, ReportListener, evaluate, prepared
from lipray.runtime.gpu import context_is_broken
from lipray.runtime.interrupts import Interrupts

_QUICK_SECONDS = 0.05  # after an evaluation as quick as this, the next ask waits for the commit of its result


class WorkersLost(RuntimeError):
    """No worker is left that could evaluate."""


class Pool(Protocol):
    @property
    def idle(self) -> list[str]:
        """The workers that could start a job now, the longest idle first."""

    @property
    def busy(self) -> int:
        """How many jobs are running."""

    @property
    def blocks(self) -> bool:
        """Whether the next `collect` may take long whatever its timeout."""

    @property
    def renews(self) -> bool:
        """Whether `replace` gives a worker that shares no state with the old one's objective."""

    def submit(self, job: Job, worker: str) -> None:
        """Give a job to an idle worker."""

    def collect(self, timeout: float, wanted: int) -> list[JobResult]:
        """The jobs that end within `timeout` seconds. No more than `wanted` workers are of use."""

    def replace(self, worker: str) -> None:
        """Swap an idle worker for a fresh one."""


class CallingProcess:
    """One worker, which evaluates when it is asked for results."""

    def __init__(
        self, objective: Any, args: tuple[Any, ...], interrupts: Interrupts, on_report: ReportListener
    ) -> None:
        self._objective = objective
        self._args = args
        self._interrupts = interrupts
        self._on_report = on_report
        self._function: Callable[[Any], Any] | None = None
        self._job: Job | None = None
        self._builds = 0
        self._broken_by: int | None = None
        self._name = "main"
        self.blocks = True
        self.renews = isinstance(objective, type)

    @property
    def idle(self) -> list[str]:
        is_ready = self._function is not None and self._broken_by is None
        return [self._name] if is_ready and self._job is None else []

    @property
    def busy(self) -> int:
        return 0 if self._job is None else 1

    def submit(self, job: Job, worker: str) -> None:
        self._job = job

    def collect(self, timeout: float, wanted: int) -> list[JobResult]:
        if wanted and self._broken_by is not None:
            raise WorkersLost(
                f"Since trial {self._broken_by}, this process can no longer use its GPU. Start it again with "
                "workers=1: a worker is replaced after such an error."
            )
        job = self._job
        self._job = None
        try:
            if self._function is None:
                self._build()
            elif job:
                result = evaluate(self._call, job, self._name, self._on_report)
                self.blocks = result.finished - result.started > _QUICK_SECONDS
                self._broken_by = job.id if context_is_broken() else None
                return [result]
        except KeyboardInterrupt:
            self._interrupts.received = True
        return []

    def replace(self, worker: str) -> None:
        self._function = None

    def _call(self, x: Any) -> Any:
        """Libraries catch Ctrl-C, and then return a half-trained model or exit. Neither is the trial's result."""
        assert self._function is not None
        try:
            with self._interrupts.allowed():
                returned = self._function(x)
                was_interrupted = self._interrupts.received
        except BaseException:
            if self._interrupts.received:
                raise KeyboardInterrupt from None
            raise
        if was_interrupted:
            warn(f"The objective caught the interrupt and returned {short_repr(returned)}. Its trial stays pending.")
            raise KeyboardInterrupt
        return returned

    def _build(self) -> None:
        try:
            with self._interrupts.allowed():
                self._function = prepared(self._objective, self._args)
        except Exception as error:
            if not self._builds:
                raise
            raise WorkersLost(f"The objective could not be built again: {error!r}") from error
        self._builds += 1
        if self._builds > 1:
            self._name = f"main:{self._builds}"
