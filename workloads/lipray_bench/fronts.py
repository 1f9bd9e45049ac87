"""The figure of a run with several goals: the hypervolume that it misses.

The judge shares no code with lipray's own hypervolume, and copes with the thousands of points of a whole sweep.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.stats import qmc

from lipray_bench.cells import Run
from lipray_bench.problems.problem import Array
from lipray_bench.scores import Mean, grouped, mean_over_seeds

# With three or more goals, a volume is the mean height of so many columns. It is then good to about 0.001.
COLUMNS = 2**14


class MissedHypervolume:
    """Call it with a run: the hypervolume of all these runs' points on the same problem, less that of its own.

    Each goal is scaled from 0, the best value that any of them saw, to 1 at the problem's reference point.
    """

    def __init__(self, runs: Iterable[Run]) -> None:
        same_problem: dict[tuple[object, ...], list[Run]] = {}
        for run in runs:
            if run.reference:
                same_problem.setdefault(_instance(run), []).append(run)
        self._best = {}
        self._whole = {}
        for instance, same in same_problem.items():
            points = np.vstack([_points(run) for run in same])
            self._best[instance] = points.min(axis=0, initial=math.inf)
            self._whole[instance] = self._volume(points, same[0])

    def __call__(self, run: Run, evaluations: float = math.inf) -> float:
        """After so many evaluations. A run that crashed or found nothing feasible misses all."""
        return self._whole[_instance(run)] - self._volume(_points(run, evaluations), run)

    def _volume(self, points: Array, run: Run) -> float:
        best = self._best[_instance(run)]
        reference = np.array(run.reference)
        # A goal that is at its best nearly everywhere has no width, and is 0 at each point that is left.
        width = np.where(reference > best, reference - best, 1)
        return unit_hypervolume((points[(points <= reference).all(axis=1)] - best) / width)


def missed_hypervolumes(runs: Sequence[Run]) -> dict[str, Mean]:
    """Each solver's mean missed hypervolume, over the problems with several goals."""
    several = split_by_goals(runs)[1]
    missed = MissedHypervolume(several)
    return {solver: mean_over_seeds(own, missed) for solver, own in grouped(several, "solver").items()}


def split_by_goals(runs: Sequence[Run]) -> tuple[list[Run], list[Run]]:
    """The runs on problems with one value, and those on problems with several goals."""
    return [run for run in runs if not run.reference], [run for run in runs if run.reference]


def unit_hypervolume(points: Array) -> float:
    """The share of the unit cube that these points inside it dominate. It is exact for two goals."""
    if points.shape[1] == 2:
        first, second = points[np.argsort(points[:, 0])].T
        return float(np.diff(first, append=1) @ (1 - np.minimum.accumulate(second)))
    # The lowest point whose other goals cover a column sets its height.
    uncovered = _columns(points.shape[1] - 1)
    total = 0.0
    for point in points[np.argsort(points[:, -1])]:
        covered = (uncovered >= point[:-1, None]).all(axis=0)
        if count := np.count_nonzero(covered):
            total += count * (1 - point[-1])
            uncovered = uncovered.compress(~covered, axis=1)
    return float(total / COLUMNS)


@functools.cache
def _columns(dimension: int) -> Array:
    return np.ascontiguousarray(qmc.Sobol(dimension, seed=0).random(COLUMNS).T)


def _instance(run: Run) -> tuple[object, ...]:
    """Where the seed picks the instance, the reference point differs too."""
    return (run.problem, *(run.reference or ()))


def _points(run: Run, evaluations: float = math.inf) -> Array:
    trace = np.array(run.front_trace, float).reshape(-1, 1 + len(run.reference or ()))
    return trace[trace[:, 0] <= evaluations, 1:]
