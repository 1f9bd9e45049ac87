"""What a point will cost: a Gaussian process on the logarithm."""

import numpy as np

from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.space.domain import Domain
from lipray.space.parameters import Array, Int

# Tuned on lipray_bench's practice tasks.
_POWER_OF_A_COUNT = 0.5  # counts of trees, layers or cells mostly add to the cost
_MOST_RISE = 3.0  # of the logarithm, along one axis
_FIRST_DEVIATION = 1.0  # it fades as costs come in
_TUNING_STEPS = 10
_TUNING_GROWTH = 1.3  # of the number of costs, from one tuning to the next


class CostModel:
    """It takes `domain.unfolded` points, as the models of the goals do."""

    def __init__(self, domain: Domain, rng: np.random.Generator) -> None:
        self._domain = whole = domain.unconstrained
        counts = [axis.high / max(axis.low, 1) if isinstance(axis, Int) else 1 for axis in whole.space.axes]
        self._rises = np.minimum(_POWER_OF_A_COUNT * np.log(np.maximum(counts, 1)), _MOST_RISE)
        active = whole.active(whole.snap(rng.random((256, whole.dim))))
        self._process = GaussianProcess(MixedKernel(whole, active))
        self._count = 0
        self._tuned_at = 2.0

    def _expected(self, points: Array) -> Array:
        return np.where(self._domain.active(points), points - 0.5, 0.0) @ self._rises

    def fit(self, points: Array, costs: Array, seen: int) -> None:
        """`seen` counts all costs so far, of which these may be a part."""
        is_due = seen >= _TUNING_GROWTH * self._tuned_at
        self._tuned_at = seen if is_due else self._tuned_at
        self._process.fit(points, np.log(costs) - self._expected(points), steps=_TUNING_STEPS * is_due)
        self._count = len(costs)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the deviation of the logarithm. Before any cost is known, only their order means anything."""
        if not self._count:
            return self._expected(points), np.full(len(points), _FIRST_DEVIATION)
        mean, deviation = self._process.predict(points)
        return mean + self._expected(points), np.sqrt(
            deviation**2 + self._process.noise**2 + (_FIRST_DEVIATION / self._count) ** 2
        )
