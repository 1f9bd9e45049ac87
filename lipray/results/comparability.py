"""Whether trials can be judged by their reports: which way those run, and whether whole curves are equally long."""

import math
from bisect import bisect_left, bisect_right, insort

import numpy as np

from lipray.results.measurement import Curve

_SAME_NUMBER = 1e-3  # a program may print its reports with fewer digits than its value
# Kendall's z between last reports and values. Three trials in one order give 1.57, and five give 2.45.
_ENOUGH_WITH_TREND = 1.5
_ENOUGH_ALONE = 2.4
_MOST_COMPARED = 200
_SAME_LENGTH = 1.1  # the ratio of two lengths
_MOST_ODD = 0.25  # this share of the trials may end at another length, as diverged ones do
_FEWEST_FOR_GOOD = 4  # curves


class Comparability:
    """It learns from the finished trials.

    Attributes:
        sign: the factor that turns a report into a value to minimise; None while that is not known.
        is_the_value: the objective returns what it reports, but for the sign.
        lengths_differ: so an early report is near the end of one trial, and near the start of another.
    """

    def __init__(self) -> None:
        self.sign: float | None = None
        self.is_the_value = False
        self.lengths_differ = False
        self._differ_for_good = False
        self._lengths: list[int] = []
        self._ends: list[tuple[float, float]] = []
        self._matches: dict[float, list[float]] = {1.0: [], -1.0: []}
        self._concordance = 0.0
        self._falling = 0.0  # curves that fall, less those that rise

    @property
    def holds(self) -> bool:
        return self.sign is not None and not self.lengths_differ

    @property
    def length(self) -> int:
        """The usual number of reports in a whole trial."""
        return self._lengths[len(self._lengths) // 2]

    def add(self, curve: Curve, value: float | None) -> None:
        """`value` is minimised, and the curve is as reported. A pruned trial has no value."""
        if value is not None or (self._lengths and len(curve) > self._lengths[-1]):
            self._add_length(len(curve))
        reports = [report for _, report in curve if math.isfinite(report)]
        if value is not None and reports and len(self._ends) < _MOST_COMPARED:
            self._add_end(reports, value)

    def _add_length(self, length: int) -> None:
        lengths = self._lengths
        insort(lengths, length)
        alike = bisect_right(lengths, self.length * _SAME_LENGTH) - bisect_left(lengths, self.length / _SAME_LENGTH)
        self.lengths_differ = self._differ_for_good or alike < (1 - _MOST_ODD) * len(lengths)
        # A search that settles on one length has not shown that the others are worse.
        self._differ_for_good = self.lengths_differ and len(lengths) >= _FEWEST_FOR_GOOD

    def _add_end(self, reports: list[float], value: float) -> None:
        end = (reports[-1], value)
        self._concordance += np.sign(np.reshape(self._ends, (-1, 2)) - end).prod(axis=1).sum()
        self._ends.append(end)
        self._falling += np.sign(reports[0] - reports[-1])
        for sign, matches in self._matches.items():
            last_and_best = (sign * reports[-1], min(sign * report for report in reports))
            if any(math.isclose(value, report, rel_tol=_SAME_NUMBER) for report in last_and_best):
                matches.append(value)
        signs = [sign for sign in self._matches if self._is_matched(sign)]
        self.is_the_value = len(signs) == 1
        self.sign = signs[0] if self.is_the_value else self._sign_by_rank()

    def _is_matched(self, sign: float) -> bool:
        """One number may match by chance, as an error rate of 0.5 does its accuracy, unless the curve improved too."""
        matches = self._matches[sign]
        return 2 * len(matches) > len(self._ends) and (len(set(matches)) > 1 or sign * self._falling > 0)

    def _sign_by_rank(self) -> float | None:
        count = len(self._ends)
        z = self._concordance / math.sqrt(count * (count - 1) * (2 * count + 5) / 18 or 1)
        # Once trials are pruned, only good ones finish, whose order says less. So a known sign needs less to stay.
        if self.sign and self.sign * z > 0:
            return self.sign
        return (
            math.copysign(1, z) if abs(z) > (_ENOUGH_WITH_TREND if z * self._falling > 0 else _ENOUGH_ALONE) else None
        )
