"""The answer of a study with several goals: the trials that no other beats in all of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lipray.bounds.gain import OPENING
from lipray.models.pareto import hypervolume, non_dominated
from lipray.models.samples import Samples
from lipray.results.goals import Goal
from lipray.results.trial import Trial
from lipray.space.parameters import Array

_REFERENCE = 1.1  # a little past the worst, so that the ends of the front count too
_DISPLAY_WORK = 1e5


def losses(goals: Sequence[Goal], values: Array) -> Array:
    """For a column of values for each goal, those to minimise."""
    return np.stack([goal.loss(values[..., k]) for k, goal in enumerate(goals)], axis=-1)


@dataclass(frozen=True, eq=False)
class Front:
    """From the best in the first goal to the worst. A repeated point counts once, with its means.

    Attributes:
        trials: the first trial at each point.
        means: a row for each trial and a column for each goal, in the user's signs.
        opening: the same for the study's first ten feasible results, which give the hypervolume its scale.
    """

    goals: Sequence[Goal]
    trials: list[Trial]
    means: Array
    opening: Array

    def __len__(self) -> int:
        return len(self.trials)

    @cached_property
    def compromise(self) -> Trial:
        """The one nearest the ideal point, with each goal scaled to the front's range."""
        distances = np.linalg.norm(self._scaled(self.means, by=self.means), axis=1)
        return min(zip(distances.round(12).tolist(), self.trials, strict=True), key=lambda p: (p[0], p[1].id))[1]

    @cached_property
    def hypervolume(self) -> float:
        """How much of the goals' space the front beats. The box of the first ten results has a volume of 1."""
        if not self.trials:
            return 0.0
        reference = np.full(len(self.goals), _REFERENCE)
        return hypervolume(self._scaled(self.means, by=self.opening), reference, _DISPLAY_WORK)

    def _scaled(self, values: Array, by: Array) -> Array:
        """0 at the best of `by`, and 1 at its worst."""
        values, by = (losses(self.goals, each) / 2 for each in (values, by))  # halved, so that no range overflows
        best = by.min(0)
        ranges = np.ptp(by, axis=0)
        return (values - best) / np.where(ranges > 0, ranges, np.maximum(np.abs(best), 0.5))


class FrontKeeper:
    """Follows the front as feasible results arrive.

    Attributes:
        samples: for each goal, the distinct points and their means, with the sign turned to minimise.
    """

    def __init__(self, goals: Sequence[Goal], dim: int) -> None:
        self._goals = goals
        self._signs = np.array([goal.sign for goal in goals])
        self.samples = [Samples(dim) for _ in goals]
        self._first_at: list[Trial] = []
        self._opening: list[Array] = []
        self._rows = np.arange(0)

    def add(self, trial: Trial, point: Array) -> bool:
        """Take in a result, and say whether it has moved the front forward."""
        values = np.array([trial.values[goal.name] for goal in self._goals])
        if len(self._opening) < OPENING:
            self._opening.append(values)
        minimised = losses(self._goals, values)
        for samples, value in zip(self.samples, (self._signs * values).tolist(), strict=True):
            row = samples.add(point, value)
        if row < len(self._first_at):  # its means have moved, which may bring any point back
            self._rows = np.flatnonzero(non_dominated(self._losses(np.arange(len(self._first_at)))))
            return False
        self._first_at.append(trial)
        front = self._losses(self._rows)
        is_no_worse = (front <= minimised).all(1)
        is_no_better = (front >= minimised).all(1)
        if not (is_no_worse & ~is_no_better).any():
            self._rows = np.append(self._rows[is_no_worse | ~is_no_better], row)
        return not is_no_worse.any()

    def _means(self, rows: NDArray[np.intp]) -> Array:
        return self._signs * np.column_stack([samples.means[rows] for samples in self.samples])

    def _losses(self, rows: NDArray[np.intp]) -> Array:
        return losses(self._goals, self._means(rows))

    def front(self) -> Front:
        """It has no trials while there is no feasible result."""
        rows = self._rows[np.lexsort(self._losses(self._rows).T[::-1])]
        trials = [self._first_at[row] for row in rows]
        return Front(self._goals, trials, self._means(rows) + 0.0, np.array(self._opening))
