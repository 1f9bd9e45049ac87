"""Where the next descent begins."""

import numpy as np

from lipray.methods.shared.context import Context, Mask
from lipray.methods.shared.history import RECENT, WORST
from lipray.models.kernel import squared_distances
from lipray.space.parameters import Array

_SAMPLES = 3
_CANDIDATES = 16
_REDRAWN = 0.3  # the share of the best point's parameters that a nearby start draws anew


class Samples:
    """Random points, of which the best starts a descent. Many would favour plateaus over narrow valleys."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._history = context.history
        self._rows: list[int] = []
        self._taken = 0

    def add(self, row: int) -> None:
        if self._history.merit(row) != WORST:
            self._rows.append(row)

    def take(self) -> Array | None:
        """The best, once there are enough. The rest go too, since they may lie in its basin."""
        if len(self._rows) < _SAMPLES:
            return None
        row = min(self._rows, key=self._history.merit)
        self._rows.clear()
        self._taken += 1
        return self._history.points[row].copy()

    def draw(self, best: Array, axes: Mask) -> Array:
        """`best` with these axes drawn anew: not beside a failure, nor where a Lipschitz constant rules a win out.

        Every other start of a fit keeps most of the best point, since often one term of a model is in the wrong place.
        """
        context = self._context
        history = self._history
        domain = history.domain
        is_nearby = context.problem.residuals and self._taken % 2
        chances = np.where(axes, context.rng.random(domain.dim), np.inf)
        redrawn = axes & (chances <= max(_REDRAWN if is_nearby else 1, chances.min()))
        points = domain.repair(np.where(redrawn, domain.drawn(_CANDIDATES, context.rng), best))
        if not len(history):
            return points[0]
        nearest = squared_distances(points, history.points[-RECENT:]).argmin(1)
        is_known = np.array([history.row(point) is not None for point in points])
        beside_failure = np.isnan(history.values[-RECENT:][nearest])
        ruled_out = ~context.may_win(points) if context.may_win else np.zeros(len(points), bool)
        return points[np.lexsort((ruled_out, beside_failure, is_known))[0]]


class Neighbours:
    """The points next to the leader's that its steps cannot reach. Each that differs from it starts a descent."""

    def __init__(self, context: Context, centre: int | None = None, points: list[Array] | None = None) -> None:
        self._history = context.history
        self._centre = centre
        self._points = points or []
        self._out = 0
        self._rows: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._points or self._out or self._rows)

    def ask(self, pending: Array) -> Array | None:
        while self._points:
            if self._history.is_new(point := self._points.pop(), pending):
                self._out += 1
                return point
        return None

    def tell(self, row: int) -> None:
        history = self._history
        self._out -= 1
        if history.is_usable(row) and self._centre is not None and history.merit(row) != history.merit(self._centre):
            self._rows.append(row)

    def take(self) -> Array | None:
        """The best that is left, once all have results."""
        if self._out or not self._rows:
            return None
        self._rows.sort(key=self._history.merit)
        return self._history.points[self._rows.pop(0)].copy()
