"""The model of one goal."""

import numpy as np
from scipy.special import ndtr

from lipray.methods.shared.penalties import without_penalties
from lipray.models.gp_conditional import ConditionalProcess
from lipray.space.parameters import Array

_LINEAR_SHARE = 0.4
_SHARES = (0.1, 0.25, 0.5, 1.0, 2.0)
_LEARN = 1
_WIDEST = 3.0


class GoalModel:
    """A Gaussian process of the logarithm of the goal's height above a floor.

    A floor close below the best value keeps disasters from hiding small differences, and one far below leaves the
    values as they are. The likeliest is taken. Predictions are then log-normal, so hypervolume keeps the goal's scale.
    """

    def __init__(self, process: ConditionalProcess) -> None:
        self.process = process
        self._share = _LINEAR_SHARE

    def refit(self, points: Array, values: Array, steps: int) -> Array:
        """Fit it after so many steps of tuning, and give the values less their noise."""
        values = without_penalties(values)
        self._lowest = values.min()
        excess = values - self._lowest
        if steps and excess.any():
            if _LEARN:
                depths = np.array([_depth(excess, share) for share in _SHARES])
                logs = np.log1p(excess[:, None] / depths)
                misfits = self.process.misfits(points, logs) + logs.sum(0) + len(excess) * np.log(depths)
                self._share = _SHARES[misfits.argmin()]
            self.process.tune(points, np.log1p(excess / _depth(excess, self._share)), steps)
        self._depth = _depth(excess, self._share)
        logs = np.log1p(excess / self._depth)
        self._spread = logs.std() or 1.0
        return self.value_at(self.process.fit(points, logs))

    def unknown_share(self, point: Array) -> float:
        """The model's deviation at this point, over that of the values."""
        return float(self.process.predict(point[None])[1][0] / self._spread)

    def medians(self, points: Array) -> Array:
        return self.value_at(self.process.predict(points)[0])

    def shortfalls(self, points: Array, edges: Array, doubt: float) -> Array:
        """For each edge and point, the mean of max(edge - value, 0), in a unit that is the same for all.

        `doubt` multiplies the model's deviations.
        """
        mean, deviation = self.process.predict(points)
        deviation = np.minimum(doubt * deviation, _WIDEST)
        heights = np.clip(1 + (edges[:, None] - self._lowest) / self._depth, 1e-30, 1e30)
        z = (np.log(heights) - mean) / deviation
        return (heights * ndtr(z) - np.exp(mean + deviation**2 / 2) * ndtr(z - deviation)) / heights[-1]

    def value_at(self, logs: Array) -> Array:
        return self._lowest + self._depth * np.expm1(logs)


def _depth(excess: Array, share: float) -> float:
    """How far the floor is below the lowest value: as far as this share of the others is above it."""
    if not excess.any():
        return 1.0
    ordered = np.sort(excess[excess > 0])
    return float(ordered[int(share * (len(ordered) - 1))] if share <= 1 else 10 * ordered[-1])
