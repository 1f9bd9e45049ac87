"""The box that a tree cuts up, and where its points lie in the cube."""

from functools import lru_cache

import numpy as np

from lipray.models.subspace import lift
from lipray.space.domain import Domain
from lipray.space.parameters import Array

_FLOAT_CUTS = 33  # 3**-33 is the spacing of float64 near 1


class Partition:
    """Coordinates from −1 to 1 along some directions and axes of the cube, with 0 at `origin`.

    Each side of the origin is scaled on its own, so the box covers the domain wherever the origin lies. Learned
    `directions` stand in for the continuous axes, and `zoom` shrinks the box along them. Stepped axes are always kept
    as they are.

    Attributes:
        cuts: how often each coordinate can be cut in three before no new point comes of it.
    """

    def __init__(self, domain: Domain, origin: Array, directions: Array | None = None, zoom: float = 1.0) -> None:
        self._domain = domain
        self._origin = origin
        self._directions = np.empty((0, domain.dim)) if directions is None else directions
        self._axes = np.arange(domain.dim) if directions is None else np.flatnonzero(domain.levels)
        reach = self._directions * -origin, self._directions * (1 - origin)
        self._below = np.concatenate([-zoom * np.minimum(*reach).sum(1), origin[self._axes]])
        self._above = np.concatenate([zoom * np.maximum(*reach).sum(1), 1 - origin[self._axes]])
        levels = np.concatenate([np.zeros(len(self._directions)), domain.levels[self._axes]])
        stepped = np.ceil(np.log(np.maximum(2 * levels, 1)) / np.log(3))
        self.cuts = np.where(levels > 0, np.minimum(stepped, _FLOAT_CUTS), _FLOAT_CUTS).astype(np.int64)
        self.dim = len(self.cuts)
        self._inside = inner_point(domain)

    def points(self, coordinates: Array) -> Array:
        """The snapped, allowed point for each row of coordinates."""
        offsets = coordinates * np.where(coordinates < 0, self._below, self._above)
        learned = len(self._directions)
        points = np.tile(self._origin, (len(offsets), 1))
        points[:, self._axes] += offsets[:, learned:]
        if learned:
            points = lift(points + offsets[:, :learned] @ self._directions, self._directions)
        return self._domain.repair(points, self._inside)


@lru_cache(maxsize=1)
def inner_point(domain: Domain) -> Array:
    """The cube's centre, or a point well inside the constraints where they bar it. It is the same in every run."""
    centre = np.full(domain.dim, 0.5)
    if domain.polytopes and not domain.constraints:
        return domain.centre
    if domain.constrained and not (domain.margins(domain.snap(centre)) < 0).all():
        return domain.repair(domain.sample(64, np.random.default_rng(0)).mean(0))
    return centre
