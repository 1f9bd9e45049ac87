"""The length that suits each parameter of a fit: its range, or its own size where the range is far wider than that.

A rate near 1 in the range (0, 10000) needs steps, differences and tests in units of about 1. All lengths are in the
unit cube, so a scale of 1 is the whole range.
"""

import numpy as np

from lipray.space.parameters import Array, Choice
from lipray.space.space import Space

SMALL = 0.01  # a parameter below this share of its range has a scale of its own,
_SIZES_PER_SCALE = 10.0  # so that a tenth of the scale doubles it
_SMALLEST_SCALE = 1e-10  # the cube cannot tell points apart that are much closer
_NEGLIGIBLE = 1e-6  # of the largest effect that any parameter has


def sizes_at(space: Space, point: Array) -> Array:
    """Each axis's distance from the value 0, or one level if that is more. It is 1 for a choice and on a log scale."""
    sizes = np.ones(len(point))
    for k, axis in enumerate(space.axes):
        if not isinstance(axis, Choice) and not axis.log:
            sizes[k] = max(abs(axis.numbers(point[[k]])[0]), axis.step or 0.0) / axis.width
    return np.minimum(sizes, 1.0)


def first_scales(sizes: Array) -> Array:
    """Before any slope is known. A start at 0, but for rounding, says nothing of a parameter's size."""
    return _scales(np.where(sizes > np.finfo(float).eps, sizes, 1.0))


def scales_from(sizes: Array, slopes: Array, misfit: float) -> Array:
    """`slopes` has a row for each axis, and `misfit` is the length of the residuals.

    A parameter may lie near 0 by chance, so it counts as at least as large as a move that changes the fit.
    """
    steepness = np.linalg.norm(slopes, axis=1)
    change = max(misfit, _NEGLIGIBLE * (steepness * sizes).max(initial=0.0))
    moves = np.divide(change, steepness, out=np.ones(len(sizes)), where=steepness > change)
    return _scales(np.maximum(sizes, moves))


def _scales(sizes: Array) -> Array:
    return np.where(sizes < SMALL, np.maximum(_SIZES_PER_SCALE * sizes, _SMALLEST_SCALE), 1.0)
