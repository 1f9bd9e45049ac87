"""Rising maps of an output onto a scale that suits a Gaussian process (Snelson, Rasmussen and Ghahramani, 2004)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipray.space.parameters import Array

_ROUNDING = 1e-12
_LINEAR_DEPTH = 10  # times the greatest height


@dataclass(frozen=True)
class Warp:
    """This one leaves the values as they are."""

    def __call__(self, values: Array) -> Array:
        return values

    def inverse(self, warped: Array) -> Array:
        return warped

    def log_slopes(self, values: Array) -> Array:
        return np.zeros(len(values))


@dataclass(frozen=True)
class LogWarp(Warp):
    """The logarithm of the height above a floor that lies `depth` below the lowest value.

    A floor close by keeps disasters from hiding small differences, and one far below changes nothing but the unit.
    """

    lowest: float
    depth: float

    def __call__(self, values: Array) -> Array:
        return np.log1p((values - self.lowest) / self.depth)

    def inverse(self, warped: Array) -> Array:
        return self.lowest + self.depth * np.expm1(warped)

    def log_slopes(self, values: Array) -> Array:
        return -self(values) - np.log(self.depth)


@dataclass(frozen=True)
class AsinhWarp(Warp):
    """Linear near 0, and logarithmic to either side beyond `bend`. It keeps the sign of a constraint's margin."""

    bend: float

    def __call__(self, values: Array) -> Array:
        return np.arcsinh(values / self.bend)

    def inverse(self, warped: Array) -> Array:
        return self.bend * np.sinh(warped)

    def log_slopes(self, values: Array) -> Array:
        return -np.log(np.hypot(values, self.bend))


class PoleWarps(NamedTuple):
    """Many at once: side·log(1 + side·value/shift), with its pole below the values (side 1) or above them (-1).

    For the side 0, it is asinh(value/shift). All of them rise, and keep 0.
    """

    sides: Array
    shifts: Array

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The warped values, and the slopes there. One beyond a pole is taken to lie just before it."""
        ratios = values / self.shifts
        signed = np.maximum(self.sides * ratios, 1e-15 - 1)
        is_even = self.sides == 0
        warped = np.where(is_even, np.arcsinh(ratios), self.sides * np.log1p(signed))
        return warped, 1 / (self.shifts * np.where(is_even, np.sqrt(1 + ratios**2), 1 + signed))

    def inverse(self, warped: Array) -> Array:
        warped = np.clip(warped, -50, 50)
        return self.shifts * np.where(self.sides == 0, np.sinh(warped), self.sides * np.expm1(self.sides * warped))


def log_warps(values: Array, quantiles: Sequence[float], least_depth: float = 0.0) -> list[LogWarp]:
    """One whose depth is each quantile of the heights above the lowest value. The quantile 1 gives a linear one."""
    lowest = float(values.min())
    heights = values - lowest
    if not heights.any():
        return [LogWarp(lowest, 1.0)] * len(quantiles)
    depths = np.quantile(heights[heights > _ROUNDING * heights.max()], quantiles, method="lower")
    depths[np.equal(quantiles, 1)] *= _LINEAR_DEPTH
    return [LogWarp(lowest, max(depth, least_depth)) for depth in depths.tolist()]
