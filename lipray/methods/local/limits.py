"""A trust region's step where there are constraints, or failures close by."""

from collections.abc import Callable

import numpy as np

from lipray.methods.shared.history import Rows
from lipray.methods.shared.moves import norms
from lipray.space.domain import Domain
from lipray.space.parameters import Array

# At a place z in the region: numbers that must be at most 0, and their gradients in rows.
Limit = Callable[[Array], tuple[Array, Array]]
# At a place z: a model's mean, and its gradient.
Mean = Callable[[Array], tuple[float, Array]]

BREACH_COST = 1e3  # for each radius by which a limit is broken, where the objective changes by about 1
_DARING = 0.3  # how far a fence stands from the last good place toward the first failed one; tuned
_FENCE_OFFSET = 3.0  # a constant coordinate of about the places' size, which gives the plane its offset
_DIFFERENCE_STEP = 1e-7  # about the root of float64's precision
_CLEARANCE = 1e-6  # in radii, so that rounding does not break a constraint
_HUGE = 1e100


def linear_limit(rows: Array, ends: Array) -> Limit:
    return lambda z: (rows @ z - ends, rows)


def parameter_limit(domain: Domain, centre: Array, axes: Rows, frame: Array) -> Limit:
    """The constraints on parameters, by differences along the continuous axes, and across a stepped one's level."""
    steps = np.where(domain.levels[axes] > 0, 1 / np.maximum(domain.levels[axes], 1), _DIFFERENCE_STEP)
    steps = np.where(centre[axes] > 0.5, -steps, steps)
    offsets = np.vstack([np.zeros(len(axes)), np.diag(steps)])

    def limit(z: Array) -> tuple[Array, Array]:
        points = np.tile(centre, (len(offsets), 1))
        points[:, axes] = np.clip(centre[axes] + frame @ z, 0, 1) + offsets
        margins = np.nan_to_num(domain.margins(points), nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)
        slopes = ((margins[1:] - margins[0]).T / steps) @ frame
        return margins[0] + _CLEARANCE * norms(slopes), slopes

    return limit


def fence(good: Array, failed: Array) -> tuple[Array, float] | None:
    """The plane normal·z = end that best parts the good places from the nearest failed ones, if there is one.

    The widest margin is the least-distance problem of Lawson and Hanson (1974, chapter 23).
    """
    from scipy.optimize import nnls

    count = len(failed)
    while count:
        places = np.vstack([failed[:count], good])
        sides = np.repeat([1.0, -1.0], [count, len(good)])
        signed = sides[:, None] * np.c_[places, np.full(len(places), _FENCE_OFFSET)]
        system = np.c_[signed, np.ones(len(signed))].T
        goal = np.eye(len(system))[-1]
        try:
            plane = (system @ nnls(system, goal, maxiter=30 * len(signed))[0])[:-1]
        except RuntimeError:
            return None
        if (signed @ plane).min() > 1e-12 and (length := np.linalg.norm(plane[:-1])) > 0:
            normal = plane[:-1] / length
            last_good = (good @ normal).max()
            first_failed = (failed[:count] @ normal).min()
            return normal, last_good + _DARING * (first_failed - last_good)
        count //= 2
    return None


def limited_minimum(mean: Mean, unit: float, limits: list[Limit], start: Array, *, hard: int = 0) -> Array:
    """The lowest mean in the unit ball within the limits, or else the place that breaks them least.

    `unit` is about what the mean changes by over one radius. The first `hard` rows of the limits are never broken.
    """
    from scipy.optimize import minimize

    dim = len(start)
    level = mean(np.zeros(dim))[0]
    latest: dict[bytes, tuple[Array, Array]] = {}

    def stacked(z: Array) -> tuple[Array, Array]:
        if z.tobytes() not in latest:
            latest.clear()
            values, slopes = zip(*(limit(z) for limit in limits), strict=True)
            latest[z.tobytes()] = np.concatenate(values), np.vstack(slopes)
        return latest[z.tobytes()]

    values, slopes = stacked(start)
    units = np.maximum(np.maximum(norms(slopes), 1e-3 * abs(values)), 1e-300)
    gives = (np.arange(len(units)) >= hard).astype(float)

    # The last variable is how far the worst limit may be broken.
    def cost(v: Array) -> tuple[float, Array]:
        value, slope = mean(v[:dim])
        return (value - level) / unit + BREACH_COST * v[dim], np.append(slope / unit, BREACH_COST)

    def room(v: Array) -> Array:
        return np.append(gives * v[dim] - stacked(v[:dim])[0] / units, 1 - v[:dim] @ v[:dim])

    def room_slopes(v: Array) -> Array:
        of_limits = np.c_[-stacked(v[:dim])[1] / units[:, None], gives]
        return np.vstack([of_limits, np.append(-2 * v[:dim], 0)])

    found = minimize(
        cost,
        np.append(start, max(0.0, (values / units).max())),
        method="SLSQP",
        jac=True,
        bounds=[(-1, 1)] * dim + [(0, None)],
        constraints={"type": "ineq", "fun": room, "jac": room_slopes},
        options={"maxiter": 25, "ftol": 1e-8},
    ).x[:dim]
    return found / max(1.0, float(np.linalg.norm(found))) if np.isfinite(found).all() else start
