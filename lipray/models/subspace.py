"""A few directions that explain a function on the unit cube, and the way from them back into the cube."""

from dataclasses import dataclass

import numpy as np

from lipray.parameters import Array

MOST_FOUND = 10  # the largest dimension that a learner looks for by itself
_LIFT_STEPS = 25


@dataclass(frozen=True)
class Subspace:
    """Orthonormal rows A such that f(x) is, or is nearly, g(A·x).

    Attributes:
        weights: each direction's share of the squared slope within the subspace, largest first; they sum to 1.
        rest: the share of the squared slope that lies outside it; 0 if none could be told from error.
    """

    directions: Array
    weights: Array
    rest: float = 0.0


class NoSubspace(Exception):
    """A learner found no subspace. The message says why, as a clause for the user."""


def widest_gap(spectrum: Array, most: int) -> tuple[int, float]:
    """The dimension, up to `most`, after which falling singular values drop by the largest factor, and that factor."""
    head = np.maximum(spectrum[: most + 1], 1e-16 * spectrum[0] + 1e-300)
    gaps = head[:-1] / head[1:]
    return (int(gaps.argmax()) + 1, float(gaps.max())) if len(gaps) else (0, 1.0)


def lift(points: Array, directions: Array) -> Array:
    """Move each row into the cube by the least step that is orthogonal to the directions.

    The answer is clip(x + Aᵀλ) for the λ that restores A·x, which Newton's method finds. Where there is none, the
    row goes to the point of the cube that came nearest in A·x; the plain projection is the first one tried.
    """
    lifted = np.clip(points, 0.0, 1.0)
    rows = np.flatnonzero((lifted != points).any(1))
    moved, least = points[rows], np.full(len(rows), np.inf)
    damping = 1e-9 * np.eye(len(directions))
    for _ in range(_LIFT_STEPS):
        if not len(rows):
            break
        inside = np.clip(moved, 0.0, 1.0)
        miss = (points[rows] - inside) @ directions.T
        size = np.abs(miss).max(1)
        nearer = size < least
        lifted[rows[nearer]] = inside[nearer]
        going = nearer & (size > 1e-15)
        slopes = (directions * (inside == moved)[going, None]) @ directions.T + damping
        moved = moved[going] + np.linalg.solve(slopes, miss[going, :, None])[..., 0] @ directions
        rows, least = rows[going], size[going]
    return lifted
