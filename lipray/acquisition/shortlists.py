"""Which of a Choice's many values are worth a score, by their features."""

import numpy as np
from numpy.typing import NDArray

from lipray.space.features import Features

Levels = NDArray[np.intp]

_ELITE = 16
_LEAST_VARIANCE = 0.05  # as a share of the whole list's


def shortlist(features: Features, ranked: Levels, count: int, rng: np.random.Generator) -> Levels:
    """At most `count` choices, given those that have been scored, the best first. A short list is taken whole.

    Half are like the best so far, in the features on which those agree (the cross-entropy method of Rubinstein, 1999).
    The others are the nearest to the very best, and random ones.
    """
    places = features.places
    if len(places) <= count:
        return np.arange(len(places))
    elite = places[list(dict.fromkeys(ranked.tolist()))[:_ELITE]]
    whole = np.maximum(features.variances, 1e-12)
    precisions = 1 / (elite.var(axis=0) + _LEAST_VARIANCE * whole)
    # Minus twice the log of the ratio of two normal densities, and a squared distance, both up to a constant.
    squares = [np.maximum(precisions - 1 / whole, 0), np.ones(len(whole))]
    slopes = [precisions * elite.mean(axis=0) - features.means / whole, elite[0]]
    distances = np.array(squares, np.float32) @ (places**2).T - 2 * np.array(slopes, np.float32) @ places.T
    distances[:, ranked] = np.inf
    alike, near = (np.argpartition(row, n)[:n] for row, n in zip(distances, (count // 2, count // 8), strict=True))
    return np.unique(np.concatenate([alike, near, rng.integers(len(places), size=count - len(alike) - len(near))]))
