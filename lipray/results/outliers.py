"""Which measurements do not fit. Least squares bends toward them, so the fit is redone without them, on its slopes."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from lipray.models.losses import Loss, robust_deviation
from lipray.results.fit_errors import Mask
from lipray.results.fitted import FittedCurve
from lipray.space.parameters import Array

_FALSE_ALARMS = 0.01  # the share of sound fits in which some point is called an outlier
_SUSPECT = 3.5  # robust deviations
_ITERATIONS = 12
_PLAUSIBLE = 0.05  # sigma is believed if a χ² as high has this chance
_LONG = 20  # points, from which a curve's own scatter is believed where it is less than that of all
_QUIETEST = 1e-4  # of that of all
_SINGULAR = 1e-9
_ROUNDING = 1e-7  # of the residuals' change over a parameter's whole scale: less than this is no misfit


def outliers_among(residuals: Array, slopes: Array, curves: Sequence[FittedCurve], *, sigma_is_known: bool) -> Mask:
    """Those too far from a fit of the others, by a t-test of each with Bonferroni's correction.

    `slopes` has a row for each free parameter. Each of the `curves` may have a scatter of its own.
    """
    unweighted = np.ones(len(residuals))
    for curve in curves:
        unweighted[curve.rows] = 1 / math.sqrt(curve.weight)
    residuals, slopes = residuals * unweighted, slopes * unweighted
    least = _ROUNDING * abs(slopes).max(initial=0.0) or np.finfo(float).tiny
    basis = _basis(slopes.T)
    if len(residuals) < basis.shape[1] + 2:
        return np.zeros(len(residuals), bool)
    left = _left_by_robust_fit(residuals, basis, least)
    scale = max(robust_deviation(left, basis.shape[1]), least)
    wider = np.ones(len(residuals))
    groups = [curve.rows for curve in curves] if len(curves) > 1 else []
    for rows in groups:
        wider[rows] = max(robust_deviation(left[rows]) / scale, _QUIETEST if len(rows) >= _LONG else 1.0)
    suspects = abs(left) > _SUSPECT * scale * wider
    residuals, basis = residuals / wider, basis / wider[:, None]
    while suspects.any():
        confirmed = suspects & _are_far(residuals, basis, ~suspects, groups, least, sigma_is_known)
        if (confirmed == suspects).all():
            break
        suspects = confirmed
    return suspects


def _basis(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    directions, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return directions[:, sizes > _SINGULAR]


def _left_by_robust_fit(residuals: Array, basis: Array, least: float) -> Array:
    """Iteratively reweighted least squares: with a convex loss first, and then with one that lets go of far points."""
    left = residuals
    for loss in [Loss("soft_l1")] * _ITERATIONS + [Loss("cauchy")] * _ITERATIONS:
        weighted = basis.T * loss.weights(left, max(robust_deviation(left, basis.shape[1]), least))
        left = left - basis @ np.linalg.lstsq(weighted @ basis, weighted @ left)[0]
    return left


def _are_far(
    residuals: Array, basis: Array, sound: Mask, groups: list[np.ndarray], least: float, sigma_is_known: bool
) -> Mask:
    """For the points that are not `sound`: whether a fit of those that are misses them by more than chance."""
    freedom = int(sound.sum()) - basis.shape[1]
    if freedom < 1:
        return np.zeros(len(residuals), bool)
    covariance = np.linalg.inv(basis[sound].T @ basis[sound] + _SINGULAR * np.eye(basis.shape[1]))
    left = residuals - basis @ covariance @ (residuals[sound] @ basis[sound])
    squares = float(left[sound] @ left[sound])
    chance = _FALSE_ALARMS / len(residuals) / 2
    limit = np.full(len(left), -stdtrit(freedom, chance) * max(math.sqrt(squares / freedom), least))
    for rows in groups:
        if len(own := left[rows[sound[rows]]]):
            own_limit = -stdtrit(max(len(own), _LONG), chance) * math.sqrt(own @ own / len(own))
            limit[rows] = np.maximum(limit[rows], own_limit)
    if sigma_is_known and chdtrc(freedom, squares) > _PLAUSIBLE:
        limit[:] = -ndtri(chance)
    return np.asarray(abs(left) > limit * np.sqrt(1 + ((basis @ covariance) * basis).sum(axis=1)))
