"""What the curves of a phase's trials say: which would have ended well, and where to stop the next ones."""

import math
from typing import NamedTuple

import numpy as np

from lipray.results.comparability import Comparability
from lipray.results.curve import Cutoff, trend
from lipray.results.extrapolation import LONGEST_SHORT, Extrapolation, Rung
from lipray.results.measurement import Curve
from lipray.space.parameters import Array

# Tuned on the practice tasks of benchmarks/early_stopping.py.
_PASSING_SHARE = 0.6  # of the trials that reach a rung
_SHORT_PASSING_SHARE = 0.5  # the same for short curves; tuned on folds of cross-validations
_NEAR = 0.15  # a pruned point this close to a finished one, on average over the axes, promises nothing new

FEWEST_CURVES = 4  # before a cutoff is trusted, unless steps are short
_ROUNDING = 1e-12
_REFIT_GROWTH = 1.02
_MOST_CANDIDATES = 50


class _Entry(NamedTuple):
    """A trial's point, its curve as reported, and its value as minimised. A pruned trial has no value."""

    point: Array
    curve: Curve
    value: float | None


class _Standing(NamedTuple):
    """The projections of the curves that reached a rung, in order; that of the best trial; and how many went on."""

    rung: Rung
    reached: Array
    best: float
    went_on: int


class Candidate(NamedTuple):
    """A pruned trial that could be run again to its end."""

    trial: int
    beats_the_best: bool


class Curves:
    """The finished and the pruned trials that reported.

    Attributes:
        finished: how many have a value.
    """

    def __init__(self) -> None:
        self.comparability = Comparability()
        self._entries: dict[int, _Entry] = {}
        self._taken: set[int] = set()
        self._model: Extrapolation | None = None
        self._fitted = 0
        self._falling = 0  # curves that fall, less those that rise
        self._ranked: list[tuple[float, int]] = []
        self._standings: list[_Standing] = []
        self.finished = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def rung_lengths(self) -> list[int]:
        return [rung.reports for rung in self._model.rungs] if self._model else []

    def add(self, trial: int, point: Array, curve: Curve, value: float | None) -> None:
        self._entries[trial] = _Entry(point, curve, value)
        self.finished += value is not None
        self._falling += (curve[0][1] > curve[-1][1]) - (curve[0][1] < curve[-1][1])
        known = self.comparability
        known.add(curve, value)
        if not known.holds:
            self._model = None
            # They may still be run again, once no other point is left.
            pruned = (trial for trial, entry in self._entries.items() if entry.value is None)
            self._ranked = [(math.inf, trial) for trial in pruned]
            return
        if self._model and (self._model.sign, self._model.length) == (known.sign, known.length):
            self._model.add(curve, value)
        else:
            self._model = Extrapolation(known)
            self._fitted = 0
            for entry in self._entries.values():
                self._model.add(entry.curve, entry.value)
        if len(self) >= _REFIT_GROWTH * self._fitted:
            self._refit(self._model)

    def _refit(self, model: Extrapolation) -> None:
        self._fitted = len(self)
        self._rank(model.fit().tolist())
        projections = model.projections()
        values = [math.inf if entry.value is None else entry.value for entry in self._entries.values()]
        best = projections[np.argmin(values)]
        lengths = np.array([len(entry.curve) for entry in self._entries.values()])
        self._standings = [
            _Standing(rung, np.sort(column[np.isfinite(column)]), best[k], int((lengths > rung.reports).sum()))
            for k, (rung, column) in enumerate(zip(model.rungs, projections.T, strict=True))
        ]

    def cutoffs(self, price: float = 1.0) -> tuple[Cutoff, ...]:
        """For a trial that costs `price` times the usual. The dearer the rest of it, the better it must look."""
        if not (model := self._model):
            return ()
        is_short = model.length <= LONGEST_SHORT
        cutoffs = []
        for k, (rung, reached, best, went_on) in enumerate(self._standings):
            if not len(reached):
                continue
            share = (_SHORT_PASSING_SHARE if is_short else _PASSING_SHARE) ** (k + 1)
            passing = int(self._fitted * share / price ** (1 - rung.reports / model.length))
            # What looks as good as the best trial did at that step always goes on.
            most = float(np.fmax(reached[min(passing, len(reached) - 1)], best))
            if is_short and went_on - FEWEST_CURVES > (self._fitted - FEWEST_CURVES) * share:
                # Ties, as of accuracies on a fold, or a search that has homed in, would let all pass.
                most = float(np.fmin(most, best - _ROUNDING * abs(best) - 1e-300))
            cutoffs.append(Cutoff(rung.reports - 1, most, rung.momentum, model.length))
        return tuple(cutoffs)

    def _rank(self, expected: list[float]) -> None:
        self._ranked = sorted(pair for pair in zip(expected, self._entries, strict=True) if math.isfinite(pair[0]))

    def expected_value(self, curve: Curve) -> float | None:
        """For a pruned trial, as minimised; None if it diverged, or if curves cannot be compared."""
        value = self._model.expected_value(curve) if self._model else math.nan
        return value if math.isfinite(value) else None

    def early_value(self, curve: Curve, count: int) -> float | None:
        """Until a trial has finished: the level after `count` reports, with the sign that makes most curves fall."""
        level = math.copysign(1, self._falling) * trend([r for _, r in curve], count, 0)[0]
        return level if math.isfinite(level) else None

    def best_pruned(self, *, anywhere: bool = False) -> Candidate | None:
        """The most promising one that has not been taken, nor, unless `anywhere`, lies near a trial that finishes."""
        finishing = [e for trial, e in self._entries.items() if e.value is not None or trial in self._taken]
        best = min((entry.value for entry in finishing if entry.value is not None), default=math.inf)
        points = np.array([entry.point for entry in finishing])
        left = [pair for pair in self._ranked if self._entries[pair[1]].value is None and pair[1] not in self._taken]
        for expected, trial in left[:_MOST_CANDIDATES]:
            if anywhere or not finishing or ((points - self._entries[trial].point) ** 2).mean(1).min() > _NEAR**2:
                return Candidate(trial, expected < best)
        return None

    def take(self, trial: int) -> None:
        """Note that a pruned trial's point is being run again."""
        self._taken.add(trial)
