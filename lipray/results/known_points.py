"""Whether a study's own results bear out the points that were known beforehand."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from lipray.models.samples import Samples
from lipray.results.trial import Trial
from lipray.space.parameters import Array

_NEIGHBOURS = 30
_FEW = 5
_LEAST = 3
_ROUNDING = 1e-12
_SLOPE_MARGIN = 1.5  # a false alarm costs an evaluation or two
_NOISE_MARGIN = 3.0  # a false verdict costs all the known points


def is_known_only(trial: Trial) -> bool:
    """Whether its result was handed to the study, which never evaluated it."""
    return trial.prior and trial.seed is None


class Contradiction(NamedTuple):
    """The best known trial, which is to be evaluated (again) unless that has refuted it."""

    trial: Trial
    is_evaluated: bool
    is_refuted: bool = False


class KnownPoints:
    """One goal's values, as minimised, in two groups: the known ones, and the study's own."""

    def __init__(self, dim: int) -> None:
        self._known = Samples(dim)
        self._own = Samples(dim)
        self._trials: list[Trial] = []
        self._best_asked: tuple[float, Array | None] = (np.inf, None)

    def add(self, trial: Trial, point: Array, value: float) -> None:
        if not trial.prior and value < self._best_asked[0]:
            self._best_asked = (value, point)
        if not is_known_only(trial):
            self._own.add(point, value)
        elif self._known.add(point, value) == len(self._trials):
            self._trials.append(trial)

    @property
    def measured_noise(self) -> float:
        """From repeats within a group, since known values may be rounded. 0 if they agree, or there are none."""
        group = self._own if self._own.repeats else self._known
        noise = group.measured_noise or 0.0
        return noise if noise and noise > _ROUNDING * abs(group.means[group.counts > 1]).max() else 0.0

    @property
    def untested(self) -> Array | None:
        """The best point that it asked, unless repeats, or values that are all equal, show whether there is noise."""
        own = self._own
        if own.repeats or self.measured_noise or (len(own) > 1 and not np.ptp(own.means)):
            return None
        return self._best_asked[1]

    def contradiction(self) -> Contradiction | None:
        """Whether the best known point leads, and the nearest own result is worse than its distance explains."""
        known, own = self._known, self._own
        if not len(known) or not len(own):
            return None
        best = int(known.means.argmin())
        point, value = known.points[best], known.means[best]
        if value >= own.means.min():
            return None
        distances = np.linalg.norm(own.points - point, axis=1)
        nearest = int(distances.argmin())
        excess = own.means[nearest] - value - self._negligible(value)
        if excess <= _NOISE_MARGIN * max(known.measured_noise or 0.0, own.measured_noise or 0.0):
            return None
        if distance := distances[nearest]:
            slope = _slope_at(known, best, distance) or _slope_at(own, nearest, distance)
            is_unexplained = slope and excess > _SLOPE_MARGIN * slope * distance
            return Contradiction(self._trials[best], is_evaluated=False) if is_unexplained else None
        is_repeated = own.counts[nearest] > 1  # that shows whether the objective is exact
        if (is_repeated and not own.measured_noise) or excess > _NOISE_MARGIN * self._most_noise(point):
            return Contradiction(self._trials[best], is_evaluated=True, is_refuted=True)
        return None if is_repeated else Contradiction(self._trials[best], is_evaluated=True)

    def _negligible(self, best: float) -> float:
        """Known values are often typed with three digits, and a small shift changes no ranking that matters."""
        spread = float(np.median(self._known.means - best))
        return max(0.1 * spread, min(1e-3 * abs(best), spread or np.inf))

    def _most_noise(self, point: Array) -> float:
        """The largest difference within the closest pairs near the point. Noise cannot be much more than that."""
        apart, differences = np.hstack([_pairs_near(point, group) for group in (self._known, self._own)])
        return differences[np.argsort(apart, kind="stable")[:_FEW]].max() if len(apart) >= _FEW else np.inf


def _slope_at(group: Samples, row: int, distance: float) -> float | None:
    """The steepest slope from one point of a group to the few nearest that are about that far away, or further."""
    distances = np.linalg.norm(group.points - group.points[row], axis=1)
    order = np.argsort(distances, kind="stable")
    others = order[distances[order] >= distance / 2][:_FEW]
    if len(others) < _LEAST:
        return None
    slopes = abs(group.means[others] - group.means[row]) / distances[others]
    slopes *= np.maximum(1, distance / distances[others])  # as a bowl steepens
    return max(float(slopes.max()), float(np.finfo(float).tiny))


def _pairs_near(point: Array, group: Samples) -> Array:
    """Two rows: the distance and the difference in value of each pair among the point's neighbours."""
    rows = np.argsort(np.linalg.norm(group.points - point, axis=1), kind="stable")[:_NEIGHBOURS]
    return np.array([pdist(group.points[rows]), pdist(group.means[rows, None], "chebyshev")])
