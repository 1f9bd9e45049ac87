"""The value and the limits on metrics around a descent's centre, and the steps that follow the active limits."""

from functools import lru_cache

import numpy as np

from lipray.methods.local import limits
from lipray.methods.shared.history import History, Rows
from lipray.methods.shared.moves import norms
from lipray.models.gp_outputs import Chart, LocalOutputs
from lipray.space.parameters import Array

_MOST_LIMITS = 64  # bounds the cost of a proposal

# Tuned on lipray_bench's design-practice.
_BREAKABLE = 10  # a limit gets a model if it is within so many of its local spreads from 0
_CAUTION = 0.5  # a step's distance from a limit, in deviations
_MOST_CAUTION = 0.1  # in radii
_LEAST_GAIN = 0.3  # the share of its gain that a step keeps, however unsure the limits are
_OVERSHOOT = 0.1  # of a near miss, by which the next step aims further inside
_NEAR_MISS = 0.01  # in radii


def limits_in_reach(history: History, rows: Rows, dim: int) -> Rows:
    """Those that a step from the first row might break, the worst first. None until one has been broken."""
    if not history.limits.were_broken:
        return np.empty(0, np.intp)
    margins = history.limits.near(rows[0], rows[: 2 * dim + 2])
    spreads = np.ptp(margins, axis=0)
    nearness = np.divide(margins[0], spreads, out=np.full(len(spreads), -np.inf), where=spreads > 0)
    return np.argsort(-nearness)[: min(_MOST_LIMITS, np.count_nonzero(nearness > -_BREAKABLE))]


class DesignModels:
    """Of the value and these limits, from rows at these places. The first row is about the centre.

    Each output is compared in radii: divided by what it changes by over one.
    """

    def __init__(self, history: History, rows: Rows, places: Array, columns: Rows, charts: list[Chart]) -> None:
        self._history = history
        self._first = rows[0]
        self._places = places
        self._columns = columns
        margins = history.limits.near(rows[0], rows)[:, columns]
        # A flag or a count is 0 wherever it holds, and no step could keep inside of that.
        self._zeros = np.where(margins.min(axis=0) == 0, -np.where(margins > 0, margins, np.inf).min(axis=0), 0)
        self._outputs = outputs = LocalOutputs(charts, places, self._table(rows))
        spreads = np.ptp(outputs.seen[: 2 * places.shape[1] + 2], axis=0)
        self._slopes = np.maximum(norms(outputs.means_with_slopes(places[0])[1]), 1e-3 * spreads + 1e-100)

    def _table(self, rows: Rows) -> Array:
        values = self._history.values
        # An array whose length changed has lost its columns, until the next fit.
        margins = self._history.limits.near(self._first, rows).take(self._columns, 1, mode="clip")
        return np.column_stack([values[rows] - values[self._first], np.where(margins == 0, self._zeros, margins)])

    def seen(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's value and its worst breach, in radii."""
        return self._in_radii(self._outputs.warped(self._table(rows)))

    def expected(self, places: Array) -> tuple[Array, Array]:
        """The same for places, as the models predict it."""
        return self._in_radii(self._outputs.predict(places)[0])

    def _in_radii(self, warped: Array) -> tuple[Array, Array]:
        scaled = warped / self._slopes
        return scaled[:, 0], np.maximum(scaled[:, 1:].max(axis=1), 0)

    def value_at(self, place: Array) -> float:
        """In the objective's units, up to a constant."""
        return float(self._outputs.unwarped(self._outputs.means_with_slopes(place)[0])[0])

    def likely_breaches(self, places: Array) -> Array:
        means, deviations = self._outputs.predict(places)
        return np.count_nonzero((means > deviations)[:, 1:], axis=1)

    def step(self, origin: Array, bounds: limits.Limit, others: list[limits.Limit], held: Array, free: Array) -> Array:
        """The best step from `origin` of the form held + free·w, with |w| <= 1. The columns of `free` are orthonormal.

        It breaks the limits as little as it can, and the bounds never. All three take w.
        """
        outputs = self._outputs

        @lru_cache(1)
        def modelled(w: bytes) -> tuple[Array, Array]:
            means, slopes = outputs.means_with_slopes(origin + held + free @ np.frombuffer(w))
            return means, slopes @ free

        def mean(w: Array) -> tuple[float, Array]:
            means, slopes = modelled(w.tobytes())
            return means[0], slopes[0]

        def solved(start: Array, caution: Array | float) -> Array:
            def limit(w: Array) -> tuple[Array, Array]:
                means, slopes = modelled(w.tobytes())
                return means[1:] + caution, slopes[1:]

            return limits.limited_minimum(mean, self._slopes[0], [bounds, *others, limit], start, hard=hard)

        still = np.zeros(free.shape[1])
        hard = len(bounds(still)[0])
        bold = solved(still, 0.0)
        careful = solved(bold, self._caution(origin + held + free @ bold))
        here = modelled(still.tobytes())[0]
        most, kept = here[0] - mean(bold)[0], here[0] - mean(careful)[0]
        if (here[1:] <= 1e-6 * self._slopes[1:]).all() and most > 0 and kept < _LEAST_GAIN * most:
            careful = bold + (careful - bold) * (1 - _LEAST_GAIN) * most / (most - kept)
        return held + free @ careful

    def _caution(self, place: Array) -> Array:
        """How far to keep from each limit: by the uncertainty, and by the models' error at the nearest row."""
        outputs = self._outputs
        nearest = norms(self._places - place).argmin()
        seen = outputs.seen[nearest]
        errors = seen - outputs.means_with_slopes(self._places[nearest])[0]
        unsure = np.clip(_CAUTION * outputs.predict(place[None])[1][0] / self._slopes, 1e-9, _MOST_CAUTION)
        missed = _OVERSHOOT * np.clip(seen / self._slopes, 0, _NEAR_MISS)
        return ((unsure + missed) * self._slopes + errors + abs(errors) / 2)[1:]
