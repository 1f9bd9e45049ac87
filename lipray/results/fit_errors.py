"""From a Jacobian that is itself uncertain, to the covariance of the parameters that it does determine.

All lengths are in the parameters' scales (models/scales.py), so an error of 1 is usually the whole range.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray.models.jacobian import Jacobian
from lipray.space.parameters import Array

Mask = NDArray[np.bool_]

# A direction's slope over the error of that slope. The error is an estimate too, so there is a second level.
_SEEN = 3.0
_CERTAIN = 30.0
_FLAT = 0.1  # a direction with no slope to be seen is undetermined if its error must be at least this
_ENDLESS = 100.0  # any direction is, with an error of this many scales
_SINGULAR = 1e-9  # or with a slope this far below the steepest
_EXACT = 1e-8  # a fit whose scatter is a smaller share of the steepest slope has errors of about 0 in any case,
_STAND_IN_SCATTER = 1e-4  # so it is judged as if it had this share
# A direction spoils the errors of the parameters to whose variance it would add this share. Errors in the slopes
# alone can turn a flat direction enough to add about 1.
_UNDETERMINED_SHARE = 4.0
_UNMEASURED_SHARE = 0.25
_ROUNDING = 1e-15  # of a place in the cube
_ON_BOUND = 1e-7
_NEAR_BOUND = 1e-3


class Spread(NamedTuple):
    """What the slopes say about some axes.

    Attributes:
        covariance: for residuals of variance 1. It means nothing for undetermined and unmeasured axes.
        rank: the number of directions that the data determine.
        shortfall: how much a Gauss-Newton step would still lower the sum of squares.
    """

    covariance: Array
    undetermined: Mask
    unmeasured: Mask
    rank: int
    shortfall: float


def spread_of(jacobian: Jacobian, free: Mask, scatter: float, sums: Array | None = None) -> Spread:
    """For the `free` axes, with the others held, and then for `sums`: rows of weights on the free axes.

    `scatter` is the standard deviation of a residual.
    """
    slopes = jacobian.slopes[free]
    sums = np.empty((0, len(slopes))) if sums is None else sums
    steepest = np.linalg.norm(slopes, axis=1).max(initial=0.0)
    if not steepest:
        count = len(slopes) + len(sums)
        return Spread(np.zeros((count, count)), np.ones(count, bool), np.zeros(count, bool), 0, 0.0)
    moves, ratios = jacobian.along(free).signal_to_noise()
    # Each column is to move the residuals by 1, or by less. Errors in the slopes add 1 to a squared ratio.
    moves = moves / np.sqrt(np.maximum(ratios, _SEEN) ** 2 - 1)
    extents = abs(moves).max(axis=0)
    judged = extents * (scatter if scatter > _EXACT * steepest else _STAND_IN_SCATTER * steepest)
    flat = (ratios < _SEEN) & (judged > _FLAT)
    flat |= (ratios < _CERTAIN) & (judged > 1)
    flat |= (extents * scatter > _ENDLESS) | (extents * steepest * _SINGULAR > 1)
    unseen = (ratios < _SEEN) & ~flat
    moves = np.vstack([moves, sums @ moves])
    seen = moves[:, ~flat & ~unseen]
    variances = (seen**2).sum(axis=1)
    unseen_variances = (moves[:, unseen] ** 2).sum(axis=1)
    undetermined = (moves[:, flat] ** 2).sum(axis=1) > _UNDETERMINED_SHARE * (variances + unseen_variances)
    unmeasured = ~undetermined & (unseen_variances > _UNMEASURED_SHARE * variances)
    shortfall = float(((jacobian.residuals @ slopes.T @ seen[: len(slopes)]) ** 2).sum())
    return Spread(seen @ seen.T, undetermined, unmeasured, int((~flat).sum()), shortfall)


def is_at_minimum(jacobian: Jacobian, scales: Array, spread: Spread, variance: float) -> bool:
    """Whether the slopes point to no fit that is better by more than one standard error, or than rounding."""
    rounding = np.linalg.norm(jacobian.slopes, axis=1) * np.maximum(_SINGULAR, _ROUNDING / scales)
    return bool(spread.shortfall <= max(variance, rounding.max(initial=0.0) ** 2))


def pressed_to_a_bound(jacobian: Jacobian, point: Array, scales: Array) -> Mask:
    """The axes that have a slope, and lie on a bound, or close to one that they would cross if they could."""
    squares = (jacobian.slopes**2).sum(axis=1)
    sloped = squares > _SEEN**2 * (jacobian.error_factor**2).sum(axis=1)
    wanted = point - scales * (jacobian.slopes @ jacobian.residuals) / np.where(sloped, squares, np.inf)
    room = np.minimum(point, 1 - point) / scales
    return sloped & ((room < _ON_BOUND) | ((room < _NEAR_BOUND) & ((wanted < 0) | (wanted > 1))))
