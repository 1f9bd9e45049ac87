"""The share of a domain that lies in the active set, with an error bar of about 95%.

It is counted exactly in a small discrete space, on an adaptive grid in a plain box of a few dimensions, and otherwise
from Sobol points, with subset simulation where it is rare. From about 20 dimensions on it stays at 1.
"""

import math
from collections.abc import Callable

import numpy as np

from lipray.bounds.cones import Cones, Metric
from lipray.models.sobol import SobolPoints
from lipray.space.domain import Domain
from lipray.space.parameters import Array

_MOST_CELLS = 4096
_SAMPLE = 2048
_RARE = 0.01
_CHAINS = 256
_REPLICATES = 6
_STUDENT_T = 2.571
_SURVIVING = 0.2
_MOVES = 6
_MOST_LEVELS = 20


def active_share(
    domain: Domain, metric: Metric, cones: Cones, ceiling: float, rare: float = 0.0
) -> tuple[float, float]:
    """The share of the allowed points at which the floor is at most `ceiling`, and its error.

    The same cones give the same figures. A share that is clearly above `rare` > 0 is measured only roughly.
    """
    rng = np.random.default_rng(0)

    def excess(points: Array) -> Array:
        return cones.floor(metric.places(points))[0] - ceiling

    if domain.size <= _MOST_CELLS:
        return float(np.mean(excess(domain.grid()) <= 0)), 0.0
    if rare and (rough := _counted(excess(domain.sample(64, rng)) <= 0))[0] - rough[1] > rare:
        return rough
    rng = np.random.default_rng(1)
    if domain.dim <= 3 and not domain.levels.any() and not domain.constrained:
        return _on_a_grid(excess, cones.slope * metric.diameter, domain.dim, rng)
    sobol = SobolPoints(domain, rng)
    share, error = _counted(excess(np.array([sobol.next() for _ in range(_SAMPLE)])) <= 0)
    if share >= _RARE or (rare and share - error > rare):
        return share, error
    shares, limits = np.transpose([_by_subsets(excess, domain, rng) for _ in range(_REPLICATES)])
    return float(shares.mean()), float(_STUDENT_T * shares.std(ddof=1) / math.sqrt(_REPLICATES) + limits.mean())


def _counted(hits: np.ndarray) -> tuple[float, float]:
    """A share, and an error that is not 0 when all points hit, or none."""
    share = float(hits.mean())
    count = len(hits)
    return share, 2 * math.sqrt(share * (1 - share) / count) + 3 / count


def _on_a_grid(
    excess: Callable[[Array], Array], fall: float, dim: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Halve the cells that the set's edge may cross, then try one random point in each. `fall` is across the cube."""
    offsets = np.indices((2,) * dim).reshape(dim, -1).T - 0.5
    centres = np.full((1, dim), 0.5)
    side = 1.0
    inside = 0.0
    while len(centres) * len(offsets) <= _MOST_CELLS * 2 and side > 1e-12:
        side /= 2
        centres = (centres[:, None] + side * offsets).reshape(-1, dim)
        heights = excess(centres)
        margin = fall * side / 2
        inside += int(np.count_nonzero(heights <= -margin)) * side**dim
        centres = centres[(heights > -margin) & (heights <= margin)]
        if not len(centres):
            return inside, 0.0
    share, error = _counted(excess(centres + side * rng.uniform(-0.5, 0.5, centres.shape)) <= 0)
    edge = len(centres) * side**dim
    return inside + edge * share, edge * min(error, 1.0)


def _by_subsets(excess: Callable[[Array], Array], domain: Domain, rng: np.random.Generator) -> tuple[float, float]:
    """Subset simulation (Au and Beck, 2001): a rare set as a product of shares. If none is found, 0 and a limit."""
    points = domain.sample(_CHAINS, rng)
    heights = excess(points)
    share = 1.0
    step = 0.2
    for _ in range(_MOST_LEVELS):
        level = np.quantile(heights, _SURVIVING)
        survivors = np.flatnonzero(heights <= level)
        if level <= 0 or len(survivors) == _CHAINS:
            break
        share *= len(survivors) / _CHAINS
        chosen = np.resize(rng.permutation(survivors), _CHAINS)
        points = points[chosen]
        heights = heights[chosen]
        for _ in range(_MOVES):
            # A chain lies anywhere in a level's cell, so that short moves add up on a stepped axis.
            moved = points + step * rng.standard_normal(points.shape) * 4.0 ** rng.uniform(-1, 1, (_CHAINS, 1))
            moved = np.abs((moved + 1) % 2 - 1)
            snapped = domain.snap(moved)
            tried = excess(snapped)
            taken = (tried <= level) & domain.allowed(snapped)
            points[taken] = moved[taken]
            heights[taken] = tried[taken]
            step = min(0.5, step * math.exp(2 * (taken.mean() - 0.35)))
    found = float(np.mean(heights <= 0))
    return share * found, 0.0 if found else share * 3 / _CHAINS
