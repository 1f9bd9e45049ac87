"""The option `keep`: removes the folders of all trials but the failed ones and the best."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lipray.results.goals import Goal
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.runtime.folders import earlier_attempts
from lipray.runtime.options import RunOptions
from lipray.study.ledger import Ledger


@contextmanager
def keeping(ledger: Ledger, run: RunOptions) -> Iterator[RunOptions]:
    """The options, with a callback that removes folders once the user's own callback has seen them."""
    if not isinstance(run.keep, int):
        yield run
        return
    settings = ledger.settings

    def inside() -> list[Trial]:
        """A trial outside today's bounds cannot be the answer, so it must not cost the answer its folder."""
        return [trial for trial in ledger.trials if trial.id in earlier and settings.space.holds(trial.x)]

    def callback(trial: Trial) -> Any:
        answer = run.callback and run.callback(trial)
        keeper(trial)
        return answer

    earlier = {trial.id for trial in ledger.trials if trial.status.worked or trial.status is Status.OUTDATED}
    keeper = FolderKeeper(run.keep, settings.all_goals, inside)
    yield replace(run, callback=callback)
    keeper.catch_up(ledger.folders)


class FolderKeeper:
    """A callback, so a folder goes only after its trial's result is in the store.

    A trial keeps its folder while fewer than `count` others beat it. With several goals, 1 keeps the front.
    `stored` reads the earlier trials. It is called once the run has begun, and has judged them under its settings.
    """

    def __init__(self, count: int, goals: Sequence[Goal], stored: Callable[[], list[Trial]]) -> None:
        self._count = count
        self._goals = goals
        self._stored = cache(stored)
        self._judged: set[int] = set()
        self._kept: list[Trial] = []
        self._values = np.empty((0, len(goals)))  # of the kept trials, as minimised
        self._ids = np.empty(0, int)
        self._beaten_by = np.empty(0, int)

    def __call__(self, trial: Trial) -> None:
        assert trial.folder
        self.catch_up(trial.folder.parent)
        self._judge(trial, trial.folder.parent)

    def catch_up(self, own: Path) -> None:
        """Deal with the trials of earlier runs. A run that is refused never gets here, and removes nothing.

        `own` is the store's folder of trials. Those elsewhere belong to the store that this is a copy of.
        """
        earlier = self._stored()
        while earlier:
            self._judge(earlier.pop(), own)

    def _judge(self, trial: Trial, own: Path) -> None:
        if trial.prior or not trial.status.worked or trial.id in self._judged:
            return
        self._judged.add(trial.id)
        if not trial.status.means.evidence:
            _remove_folders(trial, own)
            return
        value = np.array([goal.loss(trial.values.get(goal.name, trial.value)) for goal in self._goals])
        is_no_worse = (self._values <= value).all(1)
        is_no_better = (self._values >= value).all(1)
        beats_it = is_no_worse & (~is_no_better | (self._ids < trial.id))  # the earlier trial wins a tie
        self._beaten_by = np.append(self._beaten_by + (is_no_better & ~beats_it), beats_it.sum())
        self._values = np.vstack([self._values, value])
        self._ids = np.append(self._ids, trial.id)
        self._kept.append(trial)
        stays = self._beaten_by < self._count
        for position in np.flatnonzero(~stays)[::-1]:
            _remove_folders(self._kept.pop(position), own)
        self._values, self._ids, self._beaten_by = self._values[stays], self._ids[stays], self._beaten_by[stays]


def _remove_folders(trial: Trial, own: Path) -> None:
    if trial.folder and trial.folder.parent == own and trial.folder.is_dir():
        for folder in [trial.folder, *earlier_attempts(str(trial.folder))]:
            shutil.rmtree(folder, ignore_errors=True)
