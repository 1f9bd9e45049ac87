"""Dominance and hypervolume. Each row holds one point's goals, all minimised."""

import numpy as np
from numpy.typing import NDArray

from lipray.space.parameters import Array

# Slicing takes about n^(goals - 1) operations. Past this many, sampling takes over.
EXACT_WORK = 3e7
_LOG2_SAMPLES = 14


def non_dominated(values: Array) -> NDArray[np.bool_]:
    """The rows that no other beats: none is as good in every goal, and better in one. Equal rows all stay."""
    kept = np.zeros(len(values), bool)
    left = np.lexsort(values.T[::-1]) if len(values) else np.arange(0)
    while len(left):
        first = values[left[0]]  # in this order, nothing that is left can beat it
        rest = values[left]
        kept[left[(rest == first).all(1)]] = True
        left = left[(rest < first).any(1)]
    return kept


def hypervolume(values: Array, reference: Array, most_work: float = EXACT_WORK) -> float:
    """The volume below `reference` that the rows beat. It is exact within `most_work`, and else sampled."""
    inside = values[(values < reference).all(1)]
    if not len(inside):
        return 0.0
    front = inside[non_dominated(inside)]
    goals = front.shape[1]
    if goals == 1:
        return float(reference[0] - front.min())
    if goals == 2 or (goals - 1) * np.log(len(front)) <= np.log(most_work):
        return _sliced(front[np.argsort(front[:, 0])], reference)
    return _sampled(front, reference)


def _sliced(front: Array, reference: Array) -> float:
    """The sum of the slices along the last goal. The rows are sorted by the first."""
    widths = np.diff(front[:, 0], append=reference[0])
    if front.shape[1] == 2:
        return float(widths @ (reference[1] - np.minimum.accumulate(front[:, 1])))
    levels = np.unique(front[:, -1])
    depths = np.diff(levels, append=reference[-1])
    in_slice = front[:, -1] <= levels[:, None]
    if front.shape[1] == 3:
        heights = np.maximum.accumulate(in_slice * (reference[1] - front[:, 1]), axis=1)
        return float(depths @ heights @ widths)
    return float(depths @ [_sliced(front[rows, :-1], reference[:-1]) for rows in in_slice])


def _sampled(front: Array, reference: Array) -> float:
    """Sobol points in all goals but the last, along which the height above each is exact."""
    from scipy.stats import qmc

    corner = front.min(0)[:-1]
    sides = reference[:-1] - corner
    samples = corner + sides * qmc.Sobol(len(sides), rng=np.random.default_rng(0)).random_base2(_LOG2_SAMPLES)
    columns = np.ascontiguousarray(samples.T)
    heights = np.zeros(len(samples))
    for row in front:
        is_beaten = (columns >= row[:-1, None]).all(0)
        np.maximum(heights, reference[-1] - row[-1], out=heights, where=is_beaten)
    return float(heights.mean() * sides.prod())
