"""The model of one goal."""

import numpy as np
from scipy.special import ndtr

from lipray.methods.shared.penalties import without_penalties
from lipray.models.gp_conditional import ConditionalProcess
from lipray.space.parameters import Array

# Chosen on lipray_bench's practice suites with several goals.
_SHARES = (0.1, 0.25, 0.5, 1.0)  # quantiles of the heights above the lowest value, which are tried as depths
_LINEAR_DEPTH = 10  # times the greatest height
_LEAST_DEPTH = 0.5  # times the front's mean height
_WIDEST = 3.0  # deviation of a logarithm

_ROUNDING = 1e-12


class GoalModel:
    """A Gaussian process of the logarithm of the goal's height above a floor.

    A floor close below the best value keeps disasters from hiding small differences, and one far below leaves the
    values as they are. The likeliest is taken. Predictions are then log-normal, so hypervolume keeps the goal's scale.
    """

    def __init__(self, process: ConditionalProcess) -> None:
        self.process = process
        self._choice = 0

    def refit(self, points: Array, values: Array, front: Array, steps: int) -> Array:
        """Fit it after so many steps of tuning, and give the values less their noise. `front` has the front's."""
        values = without_penalties(values)
        self._lowest = values.min()
        excess = values - self._lowest
        depths = _depths(excess, np.minimum(front, values.max()))
        if steps and excess.any():
            columns = np.log1p(excess[:, None] / depths)
            log_slopes = -columns.sum(0) - len(excess) * np.log(depths)
            self._choice = int((self.process.misfits(points, columns) - log_slopes).argmin())
            self.process.tune(points, columns[:, self._choice], steps)
        self._depth = depths[self._choice]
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


def _depths(excess: Array, front: Array) -> Array:
    """How far the floor may be below the lowest value.

    Where many values share the lowest, as a count of 0 does, the likeliest floor is right below it, and the model
    would see nothing else. So the front's own spread sets a least depth.
    """
    if not excess.any():
        return np.ones(len(_SHARES) + 1)
    depths = np.quantile(excess[excess > _ROUNDING * excess.max()], _SHARES, method="lower")
    spread = (front - front.min()).mean() if len(front) else 0.0
    return np.maximum(np.append(depths, _LINEAR_DEPTH * depths[-1]), _LEAST_DEPTH * spread)
