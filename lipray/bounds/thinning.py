"""What a cubic-time fit needs first: a few well-chosen samples, coordinates for categories, and values near 1."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from lipray.domain import Domain
from lipray.parameters import Array

_POOL = 3  # rows looked at for each row kept
_MOST_CORNERS = 32


def coordinates(points: Array, domain: Domain) -> Array:
    """Rows in which any two categories of an axis are equally far apart, as far as that axis is long."""
    columns = [points[:, ~domain.categorical]]
    for axis in np.flatnonzero(domain.categorical):
        levels = int(domain.levels[axis])
        level = np.minimum(points[:, axis] * levels, levels - 1).astype(int)
        columns.append(_corners(levels)[level])
    return np.hstack(columns) if len(columns) > 1 else points


def _corners(levels: int) -> Array:
    if levels <= _MOST_CORNERS:
        return np.eye(levels) / 2**0.5
    # Random directions are nearly orthogonal, and keep the rows short.
    return np.random.default_rng(0).normal(size=(levels, _MOST_CORNERS)) / (2 * _MOST_CORNERS) ** 0.5


def well_chosen(points: Array, values: Array, domain: Domain, most: int, apart: float) -> NDArray[np.intp]:
    """At most `most` rows, more than `apart` from each other, lowest value first.

    A cluster is stood for by its best row. Past `most`, the best few stay and the rest are spread evenly.
    """
    pool = np.arange(len(values))
    if len(pool) > _POOL * most:
        spread = np.random.default_rng(0).choice(len(pool), (_POOL - 1) * most, replace=False)
        pool = np.union1d(np.argpartition(values, most)[:most], np.r_[spread, np.arange(most // 4)])
    pool = pool[np.argsort(values[pool], kind="stable")]
    places = coordinates(points[pool], domain)
    distances = cdist(places, places)
    close, free = distances <= apart, np.ones(len(pool), bool)
    for row in np.flatnonzero(close.sum(axis=1) > 1):
        if free[row]:
            free[row + 1 :] &= ~close[row, row + 1 :]
    kept = np.flatnonzero(free)
    if len(kept) > most:
        chosen = kept[: most // 4].tolist()
        clearance = np.where(free, distances[chosen].min(axis=0), -1.0)
        while len(chosen) < most:
            chosen.append(int(clearance.argmax()))
            np.minimum(clearance, distances[chosen[-1]], out=clearance)
        kept = np.sort(chosen)
    return pool[kept]


def above_best(values: Array) -> tuple[Array, float]:
    """Values from 0 at the lowest to 1 at the highest, and half the span. Halves keep the largest floats finite."""
    excess = values / 2 - values.min() / 2
    half_span = float(excess.max())
    return excess / (half_span or 1.0), half_span
