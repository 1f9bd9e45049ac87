"""The order in which a run's trials were made, and what the pruned ones showed."""

from array import array

import numpy as np

from lipray.models.samples import Samples
from lipray.space.parameters import Array


class TrialOrder:
    """Trials are ordered by id, so that a running search and a reader of its store agree.

    Attributes:
        trials: how many have finished, with or without a value.
        valueless: the points of those that failed or were infeasible.
    """

    def __init__(self, dim: int) -> None:
        self.trials = 0
        self.valueless = Samples(dim)
        self._pruned = Samples(dim)
        self._ids = array("q")
        self._rows = array("q")
        self._values = array("d")

    def add(self, trial_id: int, row: int, value: float) -> None:
        self.trials += 1
        self._ids.append(trial_id)
        self._rows.append(row)
        self._values.append(value)

    def add_valueless(self, point: Array, last_report: float | None) -> None:
        self.trials += 1
        if last_report is not None and np.isfinite(last_report):
            self._pruned.add(point, last_report)
        else:
            self.valueless.add(point, 0.0)

    def split(self, samples: Samples) -> tuple[Array, Array]:
        """The means of the points that were known beforehand, which have no order; and the run's values, in order."""
        known = np.delete(samples.means, np.array(self._rows, np.int64))
        return known, np.array(self._values)[np.argsort(self._ids, kind="stable")]

    def with_pruned(self, samples: Samples) -> tuple[Array, Array]:
        """Points and values. A pruned trial stands in with its last report, unless that would pass for a gain."""
        is_worse = self._pruned.means > samples.means.min()
        if not is_worse.any():
            return samples.points, samples.means
        return (
            np.vstack([samples.points, self._pruned.points[is_worse]]),
            np.append(samples.means, self._pruned.means[is_worse]),
        )
