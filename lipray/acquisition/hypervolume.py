"""Expected improvement of the hypervolume (Emmerich, Giannakoglou and Naujoks, 2006), as a sum over boxes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from lipray.models.warps import LogWarp
from lipray.space.parameters import Array

Rows = NDArray[np.intp]

_WIDEST = 3.0  # deviation of a logarithm

# These bound the cost of a proposal.
_MOST_BOXES = 700
_SAMPLED_BOXES = 550


class Boxes(NamedTuple):
    """The region that a front leaves undominated, as disjoint boxes whose sides lie at the front's own values.

    Attributes:
        edges: for each goal, the lowest value that counts, the front's values in rising order, and the highest.
        lower, upper: for each goal and box, which edge it starts and ends at.
        weights: how many boxes each stands for.
    """

    edges: Array
    lower: Rows
    upper: Rows
    weights: Array

    def expected_gain(self, shortfalls: Sequence[Array]) -> Array:
        """The hypervolume that each candidate is expected to add, if its goals are independent.

        `shortfalls[goal][edge, candidate]` is the mean of max(edge - value, 0). The part of a box that a candidate
        dominates is a product over the goals, and so is its mean (Yang, Emmerich, Deutz and Bäck, 2019).
        """
        volumes = np.ones((len(self.weights), shortfalls[0].shape[1]))
        for below, lower, upper in zip(shortfalls, self.lower, self.upper, strict=True):
            volumes *= np.maximum(below[upper] - below[lower], 0)
        return self.weights @ volumes


def expected_shortfalls(warp: LogWarp, mean: Array, deviation: Array, edges: Array) -> Array:
    """For each edge and prediction on a log scale, the mean of max(edge - value, 0), in a unit that all share."""
    deviation = np.minimum(deviation, _WIDEST)
    heights = np.clip(1 + (edges[:, None] - warp.lowest) / warp.depth, 1e-30, 1e30)
    z = (np.log(heights) - mean) / deviation
    return (heights * ndtr(z) - np.exp(mean + deviation**2 / 2) * ndtr(z - deviation)) / heights[-1]


def undominated_boxes(front: Array, ideal: Array, reference: Array, rng: np.random.Generator) -> Boxes:
    """Between two corners, one box for each local upper bound of the front (Lacour, Klamroth and Fonseca, 2017).

    Their number explodes with many goals. Unlike the paper, this then keeps a random few and weights them, which is
    right on average because each bound splits without regard to the others.
    """
    front = front[(front < reference).all(1)]
    front = front[np.lexsort(front.T[::-1])]
    count, goals = front.shape
    edges = np.maximum(np.vstack([ideal, np.sort(front, axis=0), reference]), ideal).T
    # Ranks have no ties, which the method needs.
    ranks = 1 + front.argsort(0, kind="stable").argsort(0)
    if goals == 2:
        steps = np.minimum.accumulate(np.append(count + 1, ranks[:, 1]))
        columns = np.arange(count + 1)
        return Boxes(edges, np.array([columns, 0 * columns]), np.array([columns + 1, steps]), np.ones(count + 1))
    supports, weights = _upper_bounds(ranks, rng)
    lower, upper = _corners(supports)
    return Boxes(edges, lower.T, upper.T, weights)


def _upper_bounds(ranks: Rows, rng: np.random.Generator) -> tuple[Rows, Array]:
    """For each bound a matrix, whose row j is the point that sets it in goal j; so the bound is the diagonal."""
    count, goals = ranks.shape
    diagonal = np.eye(goals, dtype=np.intp)
    supports = (count + 1) * diagonal[None]
    weights = np.ones(1)
    for point in ranks:
        is_cut = (point < np.einsum("bjj->bj", supports)).all(1)
        cut = supports[is_cut]
        parents, lowered = np.nonzero(point > (cut * (1 - diagonal)).max(1))
        children = cut[parents]
        children[np.arange(len(parents)), lowered] = point
        supports = np.concatenate([supports[~is_cut], children])
        weights = np.concatenate([weights[~is_cut], weights[is_cut][parents]])
        if len(weights) > _MOST_BOXES:
            kept, weights = _sample(supports, weights, rng)
            supports = supports[kept]
    return supports, weights


def _corners(supports: Rows) -> tuple[Rows, Rows]:
    return np.triu(supports, 1).max(1), np.einsum("bjj->bj", supports)


def _sample(supports: Rows, weights: Array, rng: np.random.Generator) -> tuple[Rows, Array]:
    """Priority sampling (Duffield, Lund and Thorup, 2007). Most boxes are slivers, so it favours the large ones."""
    lower, upper = _corners(supports)
    sizes = np.sqrt(upper - lower).prod(1)
    priorities = sizes * weights / (1 - rng.random(len(weights)))
    kept, dropped = np.split(np.argsort(-priorities), [_SAMPLED_BOXES])
    return kept, np.maximum(weights[kept], priorities[dropped[0]] / sizes[kept])
