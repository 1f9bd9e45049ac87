"""The chance that a point gives a value and obeys the constraints on metrics (Gardner and others, 2014)."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.models.warps import AsinhWarp, Warp
from lipray.space.parameters import Array

_MOST_MODELS = 12  # bounds the cost of a proposal
_FIRST_STEPS = 10  # of tuning, for a new model
_BENDS = (1.0, 0.3, 4.0, 20.0, 1000.0)  # in units of a margin's usual size; the last leaves a linear one linear
_PENDING_MARGIN = 0.1


class Feasibility:
    """A model of each piece of the limits that are broken most often, and one of failures."""

    def __init__(self, kernel: MixedKernel) -> None:
        self._kernel = kernel
        self._models: dict[int | None, GaussianProcess] = {}
        self._in_use: list[list[GaussianProcess]] = []

    def fit(self, points: Array, pieces: Array, owners: NDArray[np.intp], failed: Array, steps: int) -> None:
        """`pieces` has a row for each of the points, which gave values. The points `failed` gave none.

        The columns with one owner make a limit, which holds where any of them is at most 0.
        """
        self._in_use = []
        limits = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
        breaches = np.array([np.count_nonzero(pieces[:, columns].min(axis=1) > 0) for columns in limits])
        for k in np.argsort(-breaches, kind="stable")[: np.count_nonzero(breaches)].tolist():
            if sum(map(len, self._in_use)) < _MOST_MODELS:
                columns = limits[k][np.argsort(pieces[:, limits[k]].min(axis=0))[:_MOST_MODELS]]
                self._in_use.append([self._fit_piece(j, points, pieces[:, j], steps) for j in columns.tolist()])
        if len(failed):
            signs = np.repeat([-1.0, 1.0], [len(points), len(failed)])
            self._in_use.append([self._fit(None, np.vstack([points, failed]), signs, steps, [Warp()])])

    def expect_misses(self, pending: Array) -> None:
        """While nothing is feasible, this keeps a batch from crowding at the likeliest place."""
        self._in_use = [[model.believing(pending, _PENDING_MARGIN) for model in limit] for limit in self._in_use]

    def log_chance(self, points: Array) -> Array:
        """A limit is taken to hold as often as its likeliest piece does."""
        total = np.zeros(len(points))
        for limit in self._in_use:
            total += log_ndtr(np.max([-np.divide(*model.predict(points)) for model in limit], axis=0))
        return total

    def _fit_piece(self, column: int, points: Array, margins: Array, steps: int) -> GaussianProcess:
        usual = float(np.median(abs(margins[margins != 0])))
        return self._fit(column, points, margins, steps, [AsinhWarp(usual * bend) for bend in _BENDS])

    def _fit(self, column: int | None, points: Array, values: Array, steps: int, warps: list[Warp]) -> GaussianProcess:
        if column not in self._models:
            self._models[column] = GaussianProcess(self._kernel)
            steps = _FIRST_STEPS
        self._models[column].fit(points, values, steps=steps, warps=warps)
        return self._models[column]
