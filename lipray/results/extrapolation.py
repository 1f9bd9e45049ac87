"""Where unfinished learning curves would have ended, learned from the curves that went further.

Curves are compared after a few numbers of reports, the rungs, each about twice the one before, as in
successive halving (Jamieson and Talwalkar, 2016).
"""

import math
from typing import NamedTuple

import numpy as np

from lipray.results.comparability import Comparability
from lipray.results.curve import trend
from lipray.results.measurement import Curve
from lipray.space.parameters import Array

# Tuned on the practice tasks of benchmarks/early_stopping.py.
_EARLIEST_SHARE = 1 / 21  # of a whole curve: no rung is earlier
_PRIOR_MOMENTUM = 1.0  # a trend is believed until curves that went further speak against it
_PRIOR_WEIGHT = 2.0  # in curves
_MOST_WEIGHT = 4.0  # of one curve, so that one that diverged does not decide
_LASTING_LEAD = 0.2  # the share of a lead that is expected to last, until two curves have shown it

FEWEST_FOR_A_TREND = 3
LONGEST_SHORT = 10  # reports


class Rung(NamedTuple):
    """A curve's projection is its level here, less `momentum` times its trend's fall.

    Attributes:
        knots: the projections of the curves that went further, and their ends, each in order.
    """

    reports: int
    momentum: float = _PRIOR_MOMENTUM
    knots: Array = np.zeros((2, 1))

    def end(self, levels: Array | float, falls: Array | float) -> Array:
        """The k-th best projection is expected to have the k-th best end."""
        projections = levels - self.momentum * falls
        inside = np.clip(projections, *self.knots[0, [0, -1]])
        spread, spread_of_ends = np.ptp(self.knots, axis=1)
        # Curves draw together as they go on, so a lead over all of these shrinks. A deficit may well stay.
        lasting = min(spread_of_ends / spread, 1) if spread and spread_of_ends else _LASTING_LEAD
        return np.interp(inside, *self.knots) + (projections - inside) * np.where(projections < inside, lasting, 1)


def rungs_of(length: int) -> list[Rung]:
    """The rungs along a whole curve, earliest first. None is at its end."""
    counts = [length / 2**k for k in range(int(-math.log2(_EARLIEST_SHARE)), 0, -1)]
    if length <= LONGEST_SHORT:  # each report is a large piece of work, such as a fold or a coarse mesh
        return [Rung(count, 0.0) for count in sorted(set(map(math.ceil, counts)) - {length})]
    return [Rung(count) for count in map(round, counts) if count >= FEWEST_FOR_A_TREND]


class Extrapolation:
    """A table of curves at the rungs, and the rule that is fitted to it.

    It takes curves as they were reported, and values as minimised.

    Attributes:
        sign: the factor that turns a report into one to minimise.
        length: the number of reports in a whole curve.
    """

    def __init__(self, known: Comparability) -> None:
        assert known.sign
        self.sign = known.sign
        self.length = known.length
        self.rungs = rungs_of(self.length)
        self._known = known
        self._levels: list[list[float]] = []
        self._falls: list[list[float]] = []
        self._ends: list[float] = []
        self._values: list[float] = []
        self._slope = 1.0
        self._knots = np.zeros((2, 1))

    def __len__(self) -> int:
        return len(self._ends)

    def add(self, curve: Curve, value: float | None) -> None:
        """`value` is what the objective returned, if the trial finished."""
        reports = self._minimised(curve)
        trends = [trend(reports, rung.reports, self.length) for rung in self.rungs]
        self._levels.append([level for level, _ in trends])
        self._falls.append([fall for _, fall in trends])
        self._ends.append(math.nan if value is None else reports[-1])
        self._values.append(math.nan if value is None else value)

    def fit(self) -> Array:
        """Fit the rule, and give each curve's value: the one that it had, or else the expected one."""
        levels, falls = self._table()
        ends = np.array(self._ends)
        values = np.array(self._values)
        self._fit_scale(ends, values)
        # From the last rung back, each learns from the ends that are known, or expected from a later rung.
        for k in reversed(range(len(self.rungs))):
            gains = levels[:, k] - ends
            known = np.isfinite(gains)
            momentum = _momentum(gains[known], falls[known, k]) if self.length > LONGEST_SHORT else 0.0
            rung = Rung(self.rungs[k].reports, momentum)
            if known.any():
                rung = rung._replace(knots=np.sort([levels[known, k] - momentum * falls[known, k], ends[known]]))
            self.rungs[k] = rung
            ends = np.where(np.isfinite(ends), ends, rung.end(levels[:, k], falls[:, k]))
        return np.where(np.isfinite(values), values, self._as_values(ends))

    def _fit_scale(self, ends: Array, values: Array) -> None:
        """The objective may return another quantity than it reports. Then the k-th best end has the k-th best value."""
        known = np.isfinite(ends) & np.isfinite(values)
        ends = ends[known]
        values = values[known]
        if not len(ends):
            return
        if self._known.is_the_value or not np.ptp(ends):
            self._slope = 1.0
            self._knots = np.array([[0.0], [np.median(values - ends)]])
        else:
            self._slope = float(np.ptp(values) / np.ptp(ends))
            self._knots = np.sort([ends, values])

    def _as_values(self, ends: Array) -> Array:
        inside = np.clip(ends, *self._knots[0, [0, -1]])
        return np.interp(inside, *self._knots) + self._slope * (ends - inside)

    def _minimised(self, curve: Curve) -> list[float]:
        return [self.sign * report for _, report in curve]

    def projections(self) -> Array:
        """For each curve and rung, what a `Cutoff` is compared with; NaN where the curve did not get so far."""
        levels, falls = self._table()
        return levels - np.array([rung.momentum for rung in self.rungs]) * falls

    def expected_value(self, curve: Curve) -> float:
        """From the last rung that the curve reached; NaN if it diverged."""
        reports = self._minimised(curve)
        end = reports[-1]
        if reached := [rung for rung in self.rungs if rung.reports <= len(reports)]:
            end = float(reached[-1].end(*trend(reports, reached[-1].reports, self.length)))
        return float(self._as_values(np.array(end)))

    def _table(self) -> tuple[Array, Array]:
        shape = (len(self), len(self.rungs))
        return np.reshape(self._levels, shape), np.reshape(self._falls, shape)


def _momentum(gains: Array, falls: Array) -> float:
    """How much of the fall that trends promised came true: a weighted median."""
    promised = falls > 0
    if not promised.any():
        return _PRIOR_MOMENTUM
    ratios = np.append(gains[promised] / falls[promised], _PRIOR_MOMENTUM)
    weights = np.append(np.minimum(falls[promised] / np.median(falls[promised]), _MOST_WEIGHT), _PRIOR_WEIGHT)
    return float(np.clip(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"), 0, 1))
