"""Steps for rugged or noisy functions of many parameters, in the box of `CGPTrustRegion`."""

import numpy as np

from lipray.methods.local.descent import Descent, State
from lipray.methods.local.gp_step import MOST_AXES
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.box_search import BoxSearch, Guide
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.space.parameters import Array

# Tuned on BBOB and on the rover.
_FEWEST_AXES = 25
_COLLAPSED = 1e-4  # a radius
# Among many ripples some long move keeps paying, so a box would stay wide. It is closed as the budget runs out.
_FIRST_WIDEST = 0.6
_LAST_WIDEST = 0.004


class _KnownNoise(Guide):
    def __init__(self, context: Context) -> None:
        super().__init__(context.history)
        self._context = context

    @property
    def noise(self) -> float:
        return self._context.noise or self.history.measured_noise


class Box(Descent):
    """Random probes in a wide box average out what a model of every point would chase. It sizes its own box."""

    def __init__(self, context: Context, start: Array, axes: Rows, radius: float, *, leads: bool = False) -> None:
        # The best of a few far-flung probes is luck, and further from most places than the point that they left.
        if context.origin is not None and len(context.history) - context.problem.known <= len(start) + 4:
            start = context.origin
        super().__init__(context, start, np.arange(len(start)), radius, leads=leads)
        self._box = BoxSearch(_KnownNoise(context), start, context.rng)
        self.state = State.DESCENDING

    @classmethod
    def axes_at(cls, context: Context, start: Array) -> Rows | None:
        axes = np.flatnonzero(context.movable(start))
        return axes if len(axes) > MOST_AXES or (len(axes) >= _FEWEST_AXES and context.smooth is False) else None

    def _propose(self, pending: Array) -> Proposal | None:
        context = self._context
        widest = _FIRST_WIDEST * context.remaining / context.problem.budget + _LAST_WIDEST
        if self._box.radius > widest and not self._history.noisy:
            self._box.radius /= 2
        proposal = self._box.ask(pending) if self._box.radius >= _COLLAPSED else None
        if proposal is None:
            self.state = State.UNSUITED
        return proposal

    def tell(self, outcome: Outcome, row: int) -> None:
        self._box.tell(outcome.tag, outcome.value is not None)
        super().tell(outcome, row)

    def follow(self, row: int) -> bool:
        return self._box.holds(self._history.points[row])

    def recommended(self) -> int | None:
        return self._history.row(self._box.centre) if np.isfinite(self._box.value) else None
