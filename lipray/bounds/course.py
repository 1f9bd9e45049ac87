"""The order in which a run's trials were made, and what the pruned ones showed."""

from array import array

import numpy as np
from numpy.typing import NDArray

from lipray.models.samples import Samples
from lipray.space.parameters import Array


class Course:
    """Trials are ordered by id, so that a running search and a reader of its store see the same course.

    Attributes:
        pruned: the last reports of pruned trials.
        trials: how many trials have finished, with or without a value.
    """

    def __init__(self, dim: int) -> None:
        self.pruned = Samples(dim)
        self.trials = 0
        self._ids = array("q")
        self._rows = array("q")  # of the results; row k of `pruned` is written ~k

    def add(self, trial_id: int, row: int) -> None:
        self.trials += 1
        self._ids.append(trial_id)
        self._rows.append(row)

    def add_pruned(self, trial_id: int, point: Array, last_report: float) -> None:
        self.add(trial_id, ~self.pruned.add(point, last_report))

    def add_failed(self) -> None:
        self.trials += 1

    def rows(self) -> NDArray[np.int64]:
        return np.array(self._rows, np.int64)[np.argsort(self._ids, kind="stable")]


class Trail:
    """The distinct points of a run, oldest first: those known beforehand, and then its own.

    A pruned trial stands in with its last report, if that is worse than the best result. So it adds to the scale of the
    values and to the places that were seen, and is never taken for a gain.

    Attributes:
        known: how many of them were known beforehand.
        length: how many results and trials there were, with the repeated and failed ones.
    """

    def __init__(self, samples: Samples, course: Course) -> None:
        self._samples = samples
        self._pruned = course.pruned
        # With the reports backwards at the end, row ~k is the k-th of them.
        values = np.concatenate([samples.means, course.pruned.means[::-1]])
        own = course.rows()
        own = own[np.sort(np.unique(own, return_index=True)[1])] if samples.repeats or course.pruned.repeats else own
        own = own[(own >= 0) | (values[own] > samples.means.min())]
        is_known = np.ones(len(values), bool)
        is_known[own] = False
        known = np.flatnonzero(is_known[: len(samples)])
        self._rows = np.concatenate([known[_typical_order(values[known])], own])
        self.values = values[self._rows]
        self.is_result = self._rows >= 0
        self.known = len(known)
        self.length = len(known) + course.trials

    def __len__(self) -> int:
        return len(self._rows)

    def points(self, turns: NDArray[np.intp]) -> Array:
        return np.array(
            [self._samples.points[row] if row >= 0 else self._pruned.points[~row] for row in self._rows[turns].tolist()]
        )


def _typical_order(values: Array) -> NDArray[np.intp]:
    """The order of a table says nothing, so it is replaced by a typical one of random search.

    The best value comes halfway, the next two after one and three quarters, the next four after odd eighths, and so on.
    """
    mantissas, exponents = np.frexp(np.arange(1, len(values) + 1))
    return np.argsort(values, kind="stable")[np.argsort(2 * mantissas + 0.5**exponents, kind="stable")]
