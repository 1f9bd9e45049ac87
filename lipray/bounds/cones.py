"""The cones that a Lipschitz constant hangs under each value, and the distances that it refers to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from lipray.bounds.thinning import corners
from lipray.space.domain import Domain
from lipray.space.parameters import Array

Rows = NDArray[np.intp]

_MOST_FLAGS = 1000  # a column for each of a library of candidates would take gigabytes
_PAIRS_AT_ONCE = 250_000
_MATMUL_FROM = 24  # dimensions


class Metric:
    """Maps the cube to places between which distance is Euclidean.

    Attributes:
        unit: the length, in the user's units, of a distance of 1. Dividing by it keeps squares from overflowing.
        diameter: no distance is longer.
    """

    def __init__(self, domain: Domain, *, user_units: bool) -> None:
        widths = domain.widths if user_units else np.ones(domain.dim)
        self.unit = float(widths.max(initial=0.0)) or 1.0
        self.scales = np.where(domain.categorical, 0.0, widths / self.unit)
        self._categories = [(k, int(domain.levels[k])) for k in np.flatnonzero(domain.categorical)]
        self.diameter = float(np.sqrt(self.scales @ self.scales + len(self._categories))) or 1.0
        self.dim = domain.dim + sum(n if n <= _MOST_FLAGS else corners(n).shape[1] for _, n in self._categories)

    def places(self, points: Array) -> Array:
        """Any two categories of an axis lie 1 apart."""
        scaled = (points - 0.5) * self.scales
        if not self._categories:
            return scaled
        return np.concatenate([scaled, *(_of_category(points[..., k], n) for k, n in self._categories)], axis=-1)


def _of_category(places: Array, count: int) -> Array:
    if count > _MOST_FLAGS:
        return corners(count)[np.clip(places * count, 0, count - 1).astype(int)]
    return 0.5**0.5 * (np.abs(places[..., None] * count - 0.5 - np.arange(count)) < 0.5)


@dataclass(frozen=True)
class Cones:
    """The floor maxᵢ (tipᵢ − slope·|x − placeᵢ|). Any subset of valid cones gives a valid floor."""

    places: Array
    tips: Array
    slope: float

    @property
    def cost(self) -> int:
        """The work of finding the floor at one place, in units of about a nanosecond."""
        return (len(self.tips) + 16) * (self.places.shape[1] + 8)

    def floor(self, places: Array) -> tuple[Array, Rows]:
        """The floor at each place, and the cone that gives it."""
        rows = np.empty(len(places), np.intp)
        chunk = max(16, _PAIRS_AT_ONCE // len(self.tips))
        for start in range(0, len(places), chunk):
            heights = self._distances(places[start : start + chunk])
            heights *= -self.slope
            heights += self.tips
            rows[start : start + chunk] = heights.argmax(axis=1)
        return self.tips[rows] - self.slope * lengths(places - self.places[rows]), rows

    def _distances(self, places: Array) -> Array:
        if places.shape[1] < _MATMUL_FROM:
            return cdist(places, self.places)
        # This loses digits, but it only picks the cone, whose height is then worked out exactly.
        squares = (-2 * places) @ self.places.T
        squares += np.einsum("ij,ij->i", self.places, self.places)
        squares += np.einsum("ij,ij->i", places, places)[:, None]
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
