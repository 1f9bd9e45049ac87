"""`--keep`: removes the folders of all trials but the failed ones and the best."""

import shutil
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lipray.cli.specs import number
from lipray.results.trial import Trial
from lipray.tables.text import folded


def kept_count(given: Any) -> int | None:
    """How many of the best trials keep their folders; None for all."""
    word = folded(str(given))
    count = 1 if word == "best" else number(word)
    if word != "all" and not (isinstance(count, int) and count >= 1):
        raise ValueError(f"keep must be all, best, or a whole number of at least 1, not {given!r}.")
    return count if isinstance(count, int) else None


class FolderKeeper:
    """A callback, so a folder goes only after its trial's result is in the store.

    A trial keeps its folder while fewer than `count` others beat it. With several goals, 1 keeps the front.
    """

    def __init__(self, count: int, goals: Sequence[str], signs: Sequence[float], earlier: Iterable[Trial]) -> None:
        self._count = count
        self._goals = goals
        self._signs = np.array(signs)
        self._earlier = list(earlier)
        self._best: list[Trial] = []

    def __call__(self, trial: Trial) -> None:
        self.catch_up()
        self._judge(trial)

    def catch_up(self) -> None:
        """Deal with the trials of earlier runs. A run that is refused never gets here, and removes nothing."""
        while self._earlier:
            self._judge(self._earlier.pop())

    def _judge(self, trial: Trial) -> None:
        if trial.prior or not trial.status.worked:
            return
        if not trial.status.means.evidence:
            _remove_folders(trial)
            return
        self._best.append(trial)
        self._best.sort(key=lambda kept: kept.id)
        rows = [[kept.values[name] for name in self._goals] or [kept.value or 0.0] for kept in self._best]
        values = self._signs * np.array(rows)
        is_as_good = (values[:, None] <= values).all(2)
        is_earlier = np.triu(np.ones_like(is_as_good), 1)  # which settles a tie
        beaten_by = (is_as_good & (~is_as_good.T | is_earlier)).sum(0)
        for position in np.flatnonzero(beaten_by >= self._count)[::-1]:
            _remove_folders(self._best.pop(position))


def _remove_folders(trial: Trial) -> None:
    if trial.folder and trial.folder.is_dir():
        for folder in [trial.folder, *trial.folder.parent.glob(f"{trial.id}.attempt*")]:
            shutil.rmtree(folder, ignore_errors=True)
