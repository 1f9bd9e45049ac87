"""The chance that a point gives a value and obeys the constraints on metrics (Gardner and others, 2014)."""

import numpy as np
from scipy.special import log_ndtr

from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.models.warps import AsinhWarp, Warp
from lipray.space.parameters import Array

_MOST_MARGINS = 12  # bounds the cost of a proposal
_FIRST_STEPS = 10  # of tuning, for a new model
_BENDS = (1.0, 0.3, 4.0, 20.0, 1000.0)  # in units of a margin's usual size; the last leaves a linear one linear
_PENDING_MARGIN = 0.1


class Feasibility:
    """A model of each of the margins that are broken most often, and one of failures."""

    def __init__(self, kernel: MixedKernel) -> None:
        self._kernel = kernel
        self._models: dict[int | None, GaussianProcess] = {}
        self._in_use: list[GaussianProcess] = []

    def fit(self, points: Array, margins: Array, failed: Array, steps: int) -> None:
        """`margins` has a row for each of the points, which gave values. The points `failed` gave none."""
        self._in_use = []
        breaches = np.count_nonzero(margins > 0, axis=0)
        for j in np.argsort(-breaches, kind="stable")[: min(_MOST_MARGINS, np.count_nonzero(breaches))].tolist():
            usual = float(np.median(abs(margins[margins[:, j] != 0, j])))
            self._fit(j, points, margins[:, j], steps, [AsinhWarp(usual * bend) for bend in _BENDS])
        if len(failed):
            signs = np.repeat([-1.0, 1.0], [len(points), len(failed)])
            self._fit(None, np.vstack([points, failed]), signs, steps, [Warp()])

    def expect_misses(self, pending: Array) -> None:
        """While nothing is feasible, this keeps a batch from crowding at the likeliest place."""
        self._in_use = [model.believing(pending, _PENDING_MARGIN) for model in self._in_use]

    def log_chance(self, points: Array) -> Array:
        predictions = (model.predict(points) for model in self._in_use)
        return sum((log_ndtr(-mean / deviation) for mean, deviation in predictions), np.zeros(len(points)))

    def _fit(self, margin: int | None, points: Array, values: Array, steps: int, warps: list[Warp]) -> None:
        if margin not in self._models:
            self._models[margin] = GaussianProcess(self._kernel)
            steps = _FIRST_STEPS
        self._models[margin].fit(points, values, steps=steps, warps=warps)
        self._in_use.append(self._models[margin])
