"""The order in which a run's trials were made, those without a value included."""

from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FAILED = -1  # stands for the sample of a trial that failed or was infeasible
PRUNED = -2


class Turns(NamedTuple):
    """The row in `Samples` of each result that was known beforehand, and then that of each trial, oldest first."""

    known: NDArray[np.int64]
    trials: NDArray[np.int64]


class Course:
    """Trials are ordered by id, so that a running search and a reader of its store see the same course."""

    def __init__(self) -> None:
        self._known = array("q")
        self._ids = array("q")
        self._rows = array("q")

    def __len__(self) -> int:
        return len(self._known) + len(self._rows)

    def add(self, row: int, trial_id: int | None) -> None:
        """A result without an id was known beforehand, and its order says nothing."""
        if trial_id is None:
            self._known.append(row)
        else:
            self._ids.append(trial_id)
            self._rows.append(row)

    def turns(self) -> Turns:
        rows = np.array(self._rows, np.int64)
        return Turns(np.array(self._known, np.int64), rows[np.argsort(self._ids, kind="stable")])
