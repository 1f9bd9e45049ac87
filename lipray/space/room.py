"""Finding allowed points where the constraints on parameters leave very little room."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lipray.space.parameters import Array
from lipray.space.polytope import Polytope

_POPULATION = 256
_LEADERS = 32
_ON_THE_DIAGONAL = 33
_LINEAR_STARTS = 4
_LINEAR_STEPS = 25
_MOST_LINEARISED_AXES = 500
_SMALLEST_DIFFERENCE = 1e-4
_STEP_LENGTHS = 12
_MOST_AXES_PER_SWEEP = 25


class Constrained(Protocol):
    """What the searches need of a `Domain`."""

    dim: int
    widths: Array
    levels: NDArray[np.int64]
    constrained_axes: NDArray[np.intp]
    polytopes: list[Polytope]

    def snap(self, points: Array) -> Array: ...
    def drawn(self, count: int, rng: np.random.Generator) -> Array: ...
    def margins(self, points: Array) -> Array: ...
    def allowed(self, points: Array) -> NDArray[np.bool_]: ...


def by_drawing(domain: Constrained, rng: np.random.Generator) -> Array:
    """Points that obey the equalities, and perhaps the rest."""
    return domain.snap(domain.drawn(_POPULATION, rng))


def by_integer_programs(domain: Constrained, rng: np.random.Generator) -> Array:
    """The same, for equalities that draws do not meet. Those that no point meets are refused."""
    point = rng.random(domain.dim)
    for polytope in domain.polytopes:
        for places in polytope.places(polytope.some_point()):
            point[polytope.axes] = places
    return domain.snap(point[None])


def by_evolution(domain: Constrained, rng: np.random.Generator) -> Array:
    """Allowed points by differential evolution on the total violation; none if it stalls above zero."""
    points = domain.snap(rng.random((_POPULATION, domain.dim)))
    # Ranges that start at zero under a cap on their sum are the common hard case, so try the diagonal too.
    points[:_ON_THE_DIAGONAL] = domain.snap(np.linspace(0, 1, _ON_THE_DIAGONAL)[:, None] + np.zeros(domain.dim))
    scale = np.maximum(np.median(np.abs(domain.margins(points)), axis=0), 1e-100)

    def violation(rows: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            margins = domain.margins(rows)
            return np.clip(margins / scale, 0, 1e100).sum(1) + 1e-12 * (margins > 0).any(1)

    scores = violation(points)
    for _ in range(min(600, 60_000 // domain.dim + 30)):
        if (scores == 0).any():
            break
        leaders = points[np.argsort(scores)[rng.integers(_LEADERS, size=len(points))]]
        pull = leaders - points + rng.permutation(points) - rng.permutation(points)
        tried = domain.snap(points + rng.uniform(0.4, 1.0, (len(points), 1)) * pull)
        tried_scores = violation(tried)
        better = tried_scores <= scores
        points[better] = tried[better]
        scores[better] = tried_scores[better]
    return points[scores == 0]


def by_linear_steps(domain: Constrained, rng: np.random.Generator) -> Array:
    """An allowed point, or none, by stepping to the deepest point inside the linearised constraints.

    Evolution ends on the boundary, which a strict inequality such as `a < b < c` leaves out.
    """
    axes = domain.constrained_axes
    starts = domain.snap(rng.random((_LINEAR_STARTS if 0 < len(axes) <= _MOST_LINEARISED_AXES else 0, domain.dim)))
    for point in starts:
        for step in range(_LINEAR_STEPS):
            move = _deepest_move(domain, point, reach=0.85**step)
            if move is None:
                break
            point[axes] += move
            point[:] = domain.snap(point)
            if domain.allowed(point):
                return point[None]
    return np.empty((0, domain.dim))


def _deepest_move(domain: Constrained, point: Array, reach: float) -> Array | None:
    from scipy.optimize import linprog

    axes = domain.constrained_axes
    levels = domain.levels[domain.constrained_axes]
    steps = np.maximum(np.where(levels > 0, 1 / np.maximum(levels, 1), 0), _SMALLEST_DIFFERENCE)
    steps = np.where(point[axes] > 0.5, -steps, steps)
    probes = np.tile(point, (len(axes), 1))
    probes[np.arange(len(axes)), axes] += steps
    margins = domain.margins(point)
    slopes = ((domain.margins(probes) - margins) / steps[:, None]).T
    lengths = np.linalg.norm(slopes, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    if not usable.any():
        return None
    lows = np.maximum(domain.snap(np.zeros(domain.dim))[axes] - point[axes], -reach)
    highs = np.minimum(domain.snap(np.ones(domain.dim))[axes] - point[axes], reach)
    # The last unknown is the depth: the distance to the nearest constraint.
    solved = linprog(
        np.append(np.zeros(len(axes)), -1.0),
        A_ub=np.column_stack([slopes[usable] / lengths[usable, None], np.ones(usable.sum())]),
        b_ub=-margins[usable] / lengths[usable],
        bounds=[*zip(np.minimum(lows, 0), np.maximum(highs, 0), strict=True), (None, 1.0)],
    )
    return solved.x[:-1] if solved.success else None


def walk(domain: Constrained, starts: Array, rng: np.random.Generator, sweeps: int) -> Array:
    """Slice sampling along the constrained axes, alone and in pairs, which follows a thin slab too."""
    axes = domain.constrained_axes
    points = rng.random(starts.shape)
    points[:, axes] = starts[:, axes]
    points = domain.snap(points)
    each = np.arange(len(points))
    for _ in range(sweeps * min(len(axes), _MOST_AXES_PER_SWEEP)):
        first, second = rng.choice(axes, (2, len(points)))
        in_pairs = rng.random(len(points)) < 0.5
        direction = np.zeros_like(points)
        direction[each, second] = np.where(in_pairs, -domain.widths[first] / domain.widths[second], 0.0)
        direction[each, first] = 1.0
        # Of ever shorter steps, each point takes the longest that is allowed.
        lengths = rng.uniform(-1, 1, (_STEP_LENGTHS, len(points), 1)) * 0.5 ** np.arange(_STEP_LENGTHS)[:, None, None]
        moved = points + lengths * direction
        tried = domain.snap(moved)
        is_inside = (np.abs(moved - 0.5) <= 0.5).all(-1)
        fits = domain.allowed(tried.reshape(-1, domain.dim)).reshape(_STEP_LENGTHS, -1) & is_inside
        points = np.where(np.expand_dims(fits.any(0), 1), tried[fits.argmax(0), each], points)
    return points
