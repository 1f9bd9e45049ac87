"""The chance that a point gives a value and obeys the constraints on metrics."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from lipray.methods.shared.history import History, Rows
from lipray.models.gp_conditional import ConditionalProcess
from lipray.space.parameters import Array

TUNING_STEPS = 10  # bounds the cost of a proposal, as does
_MOST_MARGINS = 8

_PENDING_MARGIN = 0.1  # until a point is feasible, a pending one is taken to miss by this much


class Feasibility:
    """A model of each margin that has been broken, and one of failures. Each starts as a copy of `untuned`.

    A margin is modelled on a scale that is linear near 0 and logarithmic beyond a bend. `bends` are the places for
    that, in multiples of the margin's usual size, of which the likeliest is taken.
    """

    def __init__(self, history: History, untuned: ConditionalProcess, bends: Sequence[float] = (1.0,)) -> None:
        self._bends = np.array(bends)
        self._chosen_bends: dict[int, float] = {}
        self._history = history
        self._untuned = untuned
        self._models: dict[int | None, ConditionalProcess] = {}
        self._in_use: list[ConditionalProcess] = []

    def refit(self, rows: Rows, failed: NDArray[np.bool_], steps: int) -> None:
        """Fit the models to these rows, of which some failed, after so many steps of tuning."""
        points = self._history.points[rows]
        broken = self._broken_margins(rows[~failed])
        self._in_use = []
        for j, margins in broken.items():
            if steps and j in self._models and len(self._bends) > 1:
                self._chosen_bends[j] = self._likeliest_bend(self._models[j], points[~failed], margins)
            bent = np.arcsinh(margins / self._chosen_bends.get(j, 1.0))
            self._in_use.append(self._fitted(j, points[~failed], bent, steps))
        if failed.any():
            self._in_use.append(self._fitted(None, points, np.where(failed, 1.0, -1.0), steps))

    def expect_misses(self, pending: Array) -> None:
        """While nothing is feasible, this keeps a batch from crowding at the likeliest place."""
        for model in self._in_use:
            model.believe(pending, _PENDING_MARGIN)

    def log_chance(self, points: Array) -> Array:
        predictions = (model.predict(points) for model in self._in_use)
        return sum((log_ndtr(-mean / deviation) for mean, deviation in predictions), np.zeros(len(points)))

    def _broken_margins(self, rows: Rows) -> dict[int, Array]:
        """Those that are most often broken, each in units of its usual size."""
        margins = self._history.margins[rows].T
        breaches = np.count_nonzero(margins > 0, axis=1)
        worst = [int(j) for j in np.argsort(-breaches, kind="stable")[:_MOST_MARGINS] if breaches[j]]
        return {j: margins[j] / np.median(abs(margins[j][margins[j] != 0])) for j in worst}

    def _likeliest_bend(self, model: ConditionalProcess, points: Array, margins: Array) -> float:
        log_slopes = -np.log(np.hypot(margins[:, None], self._bends)).sum(0)
        misfits = model.misfits(points, np.arcsinh(margins[:, None] / self._bends)) - log_slopes
        return float(self._bends[misfits.argmin()])

    def _fitted(self, margin: int | None, points: Array, values: Array, steps: int) -> ConditionalProcess:
        """The model of a margin, or with None of a sign for failure."""
        if margin not in self._models:
            self._models[margin] = copy.copy(self._untuned)
            steps = TUNING_STEPS
        model = self._models[margin]
        if steps:
            model.tune(points, values, steps)
        model.fit(points, values)
        return model
