"""What a running objective can learn about its own trial."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from lipray.errors import warn
from lipray.runtime.folders import TrialFolders


class RunningTrial:
    """The trial that is being evaluated.

    Attributes:
        id: its number in the study.
        seed: for the objective's own randomness; every trial has another.
    """

    def __init__(self, id: int, seed: int, folders: TrialFolders, take_report: Callable[[Any, Any], None]) -> None:
        self.id = id
        self.seed = seed
        self._folders = folders
        self._take_report = take_report

    def __repr__(self) -> str:
        return f"RunningTrial(id={self.id}, seed={self.seed})"

    @property
    def folder(self) -> Path:
        """An empty folder that is kept after the run. What an earlier attempt left there is moved aside."""
        return self._folders.own()

    @property
    def previous_folder(self) -> Path | None:
        """The folder of the latest earlier attempt at this trial that left anything, such as a checkpoint."""
        return self._folders.previous()

    def report(self, value: float | Mapping[str, Any], step: float | None = None) -> None:
        """Record the value so far, or a dict with "value". Without `step`, the reports count from 0.

        Raises:
            Pruned: the trial is not worth finishing. Let it pass out of the objective.
        """
        self._take_report(value, step)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for another process has the same folders, but only the objective's own process can report."""
        return RunningTrial, (self.id, self.seed, self._folders, ignore_report)


def ignore_report(value: Any, step: Any) -> None:
    warn("A report from another process than the objective's own is ignored. Pass the value back, and report it there.")


class _Running(NamedTuple):
    trial: RunningTrial
    folders: TrialFolders
    thread: int


_in_this_context: ContextVar[_Running] = ContextVar("running trial")
_in_this_process: list[_Running] = []


@contextmanager
def running(trial: RunningTrial, folders: TrialFolders) -> Iterator[None]:
    """Make `trial` the current one."""
    entry = _Running(trial, folders, threading.get_ident())
    token = _in_this_context.set(entry)
    try:
        _in_this_process.append(entry)
        yield
    finally:
        _in_this_context.reset(token)
        _in_this_process.remove(entry)


def current_trial() -> RunningTrial:
    """Inside an objective, or a thread that it started, the trial that it is evaluating."""
    return _current().trial


def current_folders() -> TrialFolders:
    """The current trial's folders, for a program that may go on in an earlier attempt's."""
    return _current().folders


def _current() -> _Running:
    entries = _in_this_process[:]
    own = _in_this_context.get(None)
    if own and own in entries:
        return own
    # A new thread starts with an empty context, and a task that an earlier trial started has that trial's.
    if not entries:
        raise RuntimeError(
            "current_trial() works only inside an objective that lipray is calling. "
            "With a Study, use the trial that ask() returned."
        )
    if len({entry.thread for entry in entries}) > 1:
        raise RuntimeError(
            "Several runs are evaluating in this process, so this thread's trial is unknown. "
            "Call current_trial() in the objective itself, and pass the trial to the thread."
        )
    return entries[-1]
