"""Moves in the cube that respect its bounds, levels, categories and the constraints on parameters."""

import numpy as np

from lipray.space.domain import Domain
from lipray.space.parameters import Array

_FAR_PLACES = 12  # for each axis to choose from, besides its two ends
_FAR_SHARES = (0.2, 1.0)  # of the axes: a few find a pocket beside the start, and all find one anywhere
_TIE_BREAK = 1e-3
# On a log scale the levels are unevenly spaced, so the next one is found by ever longer moves, in mean spacings.
_LEVEL_MOVES = 1.5 ** np.arange(-12, 90)


def norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def inward_steps(start: Array, radius: float, rng: np.random.Generator) -> Array:
    """For each axis a step of this length, in a random direction unless that would leave the cube."""
    steps = radius * rng.choice([-1.0, 1.0], len(start))
    return np.where(abs(start + steps - 0.5) > 0.5, -steps, steps)


def jitter(domain: Domain, starts: Array, radii: Array, rng: np.random.Generator) -> Array:
    """One allowed point for each row of `radii`, uniform in a box about its start (or about the one start)."""
    shape = (len(radii), domain.dim)
    moves = radii * rng.uniform(-1, 1, shape)
    if domain.levels.any():
        # A move that is too short to reach the next level still gets there now and then.
        within_a_level = rng.uniform(-0.5, 0.5, shape) / np.maximum(domain.levels, 1)
        moves += np.where(domain.levels > 0, within_a_level, 0.0)
        to_any_category = rng.random(shape) - starts
        redrawn = rng.random(shape) < radii
        moves = np.where(domain.categorical, np.where(redrawn, to_any_category, 0.0), moves)
    return domain.repair(starts + moves, starts if starts.ndim == 1 else None)


def far_move(domain: Domain, start: Array, tried: Array, rng: np.random.Generator) -> Array:
    """`start`, with some of its parameters moved to the value that is furthest from all in `tried`.

    The ends of a range come first. A model that has seen a parameter do nothing expects the same of it there, and
    yet that is where a rate reaches 0 or a size runs out of room.
    """
    places = np.vstack([np.zeros(domain.dim), np.ones(domain.dim), rng.random((_FAR_PLACES, domain.dim))])
    places = domain.snap(np.where(domain.switches, start, places))
    room = abs(places[:, None] - tried).min(1, initial=1.0) + _TIE_BREAK * rng.random(places.shape)
    furthest = places[room.argmax(0), np.arange(domain.dim)]
    chances = np.where(domain.active(start) & ~domain.switches, rng.random(domain.dim), np.inf)
    is_moved = chances <= max(rng.uniform(*_FAR_SHARES), chances.min())
    return domain.repair(np.where(is_moved, furthest, start), start)


def next_level(domain: Domain, point: Array, axis: int, sign: float) -> float:
    """The place of the next level up or down the axis; the point's own if there is none."""
    points = np.tile(point, (len(_LEVEL_MOVES), 1))
    points[:, axis] += sign * _LEVEL_MOVES / domain.levels[axis]
    places = domain.snap(points)[:, axis]
    return float(places[np.argmax(places != point[axis])])
