"""Moves that have no slope to follow: between levels, between choices, and off a plateau."""

import numpy as np

from lipray.methods.shared.history import Rows
from lipray.methods.shared.moves import next_level
from lipray.models.scales import SMALL, sizes_at
from lipray.space.domain import Domain
from lipray.space.parameters import Array, Float

_MOST_CATEGORIES = 30  # of one choice that are tried about one minimum
_DECADES = 10.0 ** -np.arange(1, 9)


def adjacent_points(domain: Domain, point: Array, rng: np.random.Generator) -> list[Array]:
    """The allowed points that differ in one parameter, by one level or by its category."""
    found: list[Array] = []
    for axis in np.flatnonzero(domain.active(point) & (domain.levels > 0)).tolist():
        levels = domain.levels[axis]
        if domain.categorical[axis]:
            places = (rng.permutation(levels)[:_MOST_CATEGORIES] + 0.5) / levels
        else:
            places = np.array([next_level(domain, point, axis, sign) for sign in (-1, 1)])
        points = np.tile(point, (len(places), 1))
        points[:, axis] = places
        points = domain.snap(points)
        found.extend(points[domain.allowed(points) & (points[:, axis] != point[axis])])
    return found


def smaller_points(domain: Domain, point: Array, flat_axes: Rows) -> list[Array]:
    """The allowed points with a tenth, a hundredth and so on of these parameters, as far as their ranges go.

    In a generous range a parameter may act only near 0, as a rate of decay does, where no sample would fall.
    """
    least = point.copy()
    for axis in flat_axes.tolist():
        if isinstance(parameter := domain.space.axes[axis], Float) and not parameter.log:
            least[axis] = parameter.places(np.zeros(1))[0]
    is_generous = sizes_at(domain.space, least) < SMALL * sizes_at(domain.space, point)
    points = np.where(is_generous, least + np.outer(_DECADES, point - least), point)
    return list(points[domain.allowed(points)]) if is_generous.any() else []
