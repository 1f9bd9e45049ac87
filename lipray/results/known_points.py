"""Whether a study's own results bear out the points that were known beforehand."""

import numpy as np
from scipy.spatial.distance import pdist

from lipray.models.samples import Samples
from lipray.results.trial import Trial
from lipray.space.parameters import Array

_NEIGHBOURS = 30
_LEAST_PAIRS = 5
_MARGIN = 3.0


def is_known_only(trial: Trial) -> bool:
    """Whether its result was handed to the study, which never evaluated it."""
    return trial.prior and trial.seed is None


class KnownPoints:
    """One goal's values, as minimised, in two groups: the known ones, and the study's own.

    The best known point is contradicted if the nearest own result is worse by far more than results of one group
    differ over such a distance. That holds for any smoothness and any noise.
    """

    def __init__(self, dim: int) -> None:
        self._known = Samples(dim)
        self._own = Samples(dim)
        self._trials: list[Trial] = []

    def add(self, trial: Trial, point: Array, value: float) -> None:
        if not is_known_only(trial):
            self._own.add(point, value)
        elif self._known.add(point, value) == len(self._trials):
            self._trials.append(trial)

    def contradicted(self) -> tuple[Trial, bool] | None:
        """The best known trial, if it leads and is contradicted, and whether the study has evaluated its very point."""
        known, own = self._known, self._own
        if not len(known) or not len(own):
            return None
        best = int(known.means.argmin())
        point, value = known.points[best], known.means[best]
        if value >= own.means.min():
            return None
        distances = np.linalg.norm(own.points - point, axis=1)
        nearest = int(distances.argmin())
        apart, differences = np.hstack([_pairs_near(point, group) for group in (known, own)])
        if len(apart) < _LEAST_PAIRS:
            return None
        reach = max(2 * distances[nearest], np.sort(apart)[_LEAST_PAIRS - 1])
        usual = max(differences[apart <= reach].max(), known.measured_noise or 0.0, own.measured_noise or 0.0)
        rounding = 1e-6 * min(abs(value), differences.max())  # known values are often typed, or read from a table
        if own.means[nearest] - value <= _MARGIN * usual + rounding:
            return None
        return self._trials[best], own.row(point) is not None


def _pairs_near(point: Array, group: Samples) -> Array:
    """Two rows: the distance and the difference in value of each pair among the point's neighbours."""
    rows = np.argsort(np.linalg.norm(group.points - point, axis=1), kind="stable")[:_NEIGHBOURS]
    return np.array([pdist(group.points[rows]), pdist(group.means[rows, None], "chebyshev")])
