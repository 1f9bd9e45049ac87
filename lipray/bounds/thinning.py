"""What a cubic-time fit needs first: a few well-chosen samples, coordinates for categories, and values near 1."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lipray.space.domain import Domain
from lipray.space.parameters import Array

_MOST_CORNERS = 32


def coordinates(points: Array, domain: Domain) -> Array:
    """Rows in which any two categories of an axis are equally far apart, as far as that axis is long."""
    columns = [points[:, ~domain.categorical]]
    for axis in np.flatnonzero(domain.categorical):
        levels = int(domain.levels[axis])
        level = np.minimum(points[:, axis] * levels, levels - 1).astype(int)
        columns.append(corners(levels)[level])
    return np.hstack(columns) if len(columns) > 1 else points


@lru_cache(maxsize=4)
def corners(levels: int) -> Array:
    """A row for each category, about 1 from every other."""
    if levels <= _MOST_CORNERS:
        return np.eye(levels) / 2**0.5
    # Random directions are nearly orthogonal, and keep the rows short.
    return np.random.default_rng(0).normal(size=(levels, _MOST_CORNERS)) / (2 * _MOST_CORNERS) ** 0.5


def pooled(values: Array, most: int) -> NDArray[np.intp]:
    """At most `most` rows, lowest value first: the best, the earliest, which tend to be spread out, and random ones."""
    rows = np.arange(len(values))
    if len(rows) > most:
        drawn = np.random.default_rng(0).choice(len(rows), most // 2, replace=False)
        rows = np.union1d(np.argpartition(values, most // 3)[: most // 3], np.r_[drawn, rows[: most // 6]])
    return rows[np.argsort(values[rows], kind="stable")]


def separated(distances: Array, apart: float, most: int) -> NDArray[np.intp]:
    """Of rows in order of merit, at most `most` that are more than `apart` from each other, in the same order.

    A cluster is stood for by its best row. Past `most`, the best few stay and the rest are spread evenly.
    """
    close = distances <= apart
    free = np.ones(len(distances), bool)
    for row in np.flatnonzero(close.sum(axis=1) > 1):
        if free[row]:
            free[row + 1 :] &= ~close[row, row + 1 :]
    kept = np.flatnonzero(free)
    if len(kept) <= most:
        return kept
    chosen = kept[: most // 4].tolist()
    clearance = np.where(free, distances[chosen].min(axis=0), -1.0)
    while len(chosen) < most:
        chosen.append(int(clearance.argmax()))
        np.minimum(clearance, distances[chosen[-1]], out=clearance)
    return np.sort(chosen)


def above_best(values: Array) -> tuple[Array, float]:
    """Values from 0 at the lowest to 1 at the highest, and half the span. Halves keep the largest floats finite."""
    excess = values / 2 - values.min() / 2
    half_span = float(excess.max())
    return excess / (half_span or 1.0), half_span
