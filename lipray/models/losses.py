"""The losses of a fit: the sum of squares, and SciPy's robust ones, under which a far point pulls less."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from lipray.space.parameters import Array

_LEAST_SCALE = 1e-15  # of the largest residual
_MAD = 1.4826  # the deviation of normal numbers over their median size
_SECANT = 0.5  # in robust deviations
_NORMAL = ndtri((np.arange(1000) + 0.5) / 1000)  # evenly likely values of a normal variable


class _Shape(NamedTuple):
    """Functions of z, the square of a residual over the scale.

    Attributes:
        weight: the slope of rho.
        excess: bounded. At the scale that suits the residuals, its mean is `normal_excess`.
        normal_rho, normal_excess: their means for normal residuals whose deviation is the scale.
    """

    rho: Callable[[Array], Array]
    weight: Callable[[Array], Array]
    excess: Callable[[Array], Array]
    normal_rho: float
    normal_excess: float


_SHAPES = {
    "soft_l1": _Shape(
        lambda z: 2 * z / (np.sqrt(1 + z) + 1),
        lambda z: 1 / np.sqrt(1 + z),
        lambda z: 2 - 2 / np.sqrt(1 + z),
        0.7091,
        0.4207,
    ),
    "huber": _Shape(
        lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        lambda z: 1 / np.sqrt(np.maximum(z, 1)),
        lambda z: np.minimum(z, 1),
        0.8493,
        0.5161,
    ),
    "cauchy": _Shape(np.log1p, lambda z: 1 / (1 + z), lambda z: z / (1 + z), 0.5335, 0.3443),
}
LOSSES = ("linear", *_SHAPES)


def robust_deviation(residuals: Array, rank: int = 0) -> float:
    """A fit of `rank` parameters can make as many residuals 0 whatever the noise, so the smallest do not count."""
    return _MAD * float(np.median(np.partition(abs(residuals), rank)[rank:]))


@dataclass(frozen=True)
class Loss:
    """With a known sigma, residuals are in its units, and the value is SciPy's Σρ(r²).

    Without one, a fixed scale would make the answer depend on the data's units. So the value is the lowest over all
    scales of a criterion that charges for the scale: Huber's (1981) for the convex losses, and Student's likelihood for
    "cauchy". It is a function of the residuals alone, and about their sum of squares where they are normal.
    """

    name: str = "linear"
    sigma_is_known: bool = False

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    def scale(self, residuals: Array) -> float:
        """The size of a residual at which the loss bends."""
        largest = float(abs(residuals).max())
        if self.sigma_is_known or not self.is_robust or not largest:
            return 1.0
        shape = _SHAPES[self.name]
        squares = (residuals / largest) ** 2

        def surplus(log_scale: float) -> float:
            return float(shape.excess(squares * math.exp(-2 * log_scale)).mean()) - shape.normal_excess

        least = math.log(_LEAST_SCALE)
        return largest * math.exp(brentq(surplus, least, 1.0, xtol=1e-14) if surplus(least) > 0 else least)

    def weights(self, residuals: Array, scale: float) -> Array:
        """How much each residual counts, beside what it would in the sum of squares."""
        return _SHAPES[self.name].weight((residuals / scale) ** 2) if self.is_robust else np.ones(len(residuals))

    def softened(self, residuals: Array) -> Array:
        """A vector with the residuals' signs, whose squares sum to the value."""
        if not self.is_robust or not residuals.any():
            return residuals
        shape = _SHAPES[self.name]
        scale = self.scale(residuals)
        terms = shape.rho((residuals / scale) ** 2)
        if not self.sigma_is_known:
            mean = terms.mean()
            if self.name == "cauchy":
                terms *= np.exp((mean - shape.normal_rho) / shape.normal_excess) / mean
            else:
                terms *= ((mean + shape.normal_excess) / (shape.normal_rho + shape.normal_excess)) ** 2 / mean
        return np.copysign(scale * np.sqrt(terms), residuals)

    def equivalent(self, residuals: Array, rank: int) -> Array:
        """Residuals for which least squares has this loss's gradient and covariance: ψ(r) over the mean of ψ'.

        That slope is a secant, which holds also where sigma is far too small and ψ is nearly a step. The fit
        then settles on a chance cluster of points, so the slope is kept near the one that normal residuals would give.
        """
        if not self.is_robust:
            return residuals
        scale = self.scale(residuals)
        rank = min(rank, len(residuals) - 1)

        def pull(r: Array) -> Array:
            return r * self.weights(r, scale)

        sizes = np.partition(abs(residuals), rank)[rank:]
        deviation = robust_deviation(sizes) or scale
        step = _SECANT * deviation
        slope = (pull(sizes + step) - pull(sizes - step)).mean() / (2 * step)
        normal_slope = (pull(deviation * _NORMAL) * _NORMAL).mean() / deviation  # Stein's lemma
        return pull(residuals) / float(np.clip(slope, normal_slope / 2, normal_slope))
