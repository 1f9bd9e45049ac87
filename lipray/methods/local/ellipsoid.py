"""The shape of a trust region."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from lipray.models.quadratic import eigen
from lipray.space.parameters import Array

_FLATTEST = 1e-6  # the shortest axis over the longest; its square is near the limit of float64
_LARGEST_STRETCH = 0.3  # in one step, as a logarithm; tuned on BBOB


@dataclass(frozen=True)
class Ellipsoid:
    """The offsets frame·z with |z| <= 1. The columns of `rotation` are its axes, and `lengths` fall."""

    rotation: Array
    lengths: Array

    @classmethod
    def ball(cls, dim: int, radius: float) -> "Ellipsoid":
        return cls(np.eye(dim), np.full(dim, radius))

    @cached_property
    def frame(self) -> Array:
        return self.rotation * self.lengths

    @cached_property
    def size(self) -> float:
        """The radius of a ball of the same volume."""
        return math.exp(np.log(self.lengths).mean())

    def places(self, offsets: Array) -> Array:
        """The z of each offset."""
        return offsets @ self.rotation / self.lengths

    def scaled(self, factor: float) -> "Ellipsoid":
        return Ellipsoid(self.rotation, self.lengths * factor)

    def stretched(self, gradient: Array, rate: float) -> "Ellipsoid":
        """Of the same volume, a step up a gradient with respect to S in z -> (I + S)·z."""
        rates, directions = eigen(gradient * rate)
        rates /= max(1, abs(rates).max() / _LARGEST_STRETCH)
        rotation, lengths, _, _ = lapack.dgesdd(self.frame @ (directions * np.exp(rates.mean() - rates)))
        return Ellipsoid(rotation, np.minimum(np.maximum(lengths, lengths[0] * _FLATTEST), 1.0))
