"""The Jacobian of the residuals at one point, and how well it is known, from whatever points lie about it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray.models.quadratic import eigen
from lipray.models.residuals import ResidualModel, Roughness, are_tame, condensed, most_points
from lipray.models.scales import SMALL, scales_from
from lipray.space.parameters import Array

_MOST_POINTS = 150  # the nearest ones, unless it takes more to have three for each axis
_APART = 1e-7  # in scales; the differences between closer points are mostly rounding
_MOST_REPEATS = 3  # of the points that are closer than that
_NOISE_DISTANCES = 10.0 ** np.arange(-7, 1.1, 0.5)  # the grid from which learning starts, in the points' spread
_REACHES = (0.3, 10.0)
_POINTS_PER_AXIS = (3, 6, 15)
_ITERATIONS = 10
_MOST_TO_LEARN_FROM = 300  # with more points the learning would take seconds
_STRETCH_RATE = 0.1
_LARGEST_STRETCH = 0.3  # in one iteration, as a logarithm


class Jacobian(NamedTuple):
    """In any orthonormal basis of the residuals.

    Attributes:
        slopes: a row for each axis.
        error_factor: F such that F·Fᵀ is the covariance of a column of `slopes`, summed over the columns.
        residuals: at the origin, without their noise.
        mix: it turns the points' residuals, less the origin's, into the slopes of each single residual.
    """

    slopes: Array
    error_factor: Array
    residuals: Array
    mix: Array = np.empty(0)

    def along(self, axes: NDArray[np.bool_]) -> "Jacobian":
        return Jacobian(self.slopes[axes], self.error_factor[axes], self.residuals)

    def signal_to_noise(self) -> tuple[Array, Array]:
        """Independent moves in columns, along each of which the slopes' error is 1, and the slopes along them."""
        rotation, errors, _ = np.linalg.svd(self.error_factor, full_matrices=False)
        whitening = rotation / np.maximum(errors, np.finfo(float).eps * abs(self.slopes).max() or 1e-150)
        dim, outputs = self.slopes.shape
        padded = np.c_[whitening.T @ self.slopes, np.zeros((dim, max(dim - outputs, 0)))]
        directions, ratios, _ = np.linalg.svd(padded, full_matrices=False)
        return whitening @ directions, ratios


class Surroundings(NamedTuple):
    """An origin and the points nearest to it, by rising distance.

    Attributes:
        offsets: in units of `scales`, which are lengths in the cube.
    """

    offsets: Array
    residuals: Array
    scales: Array

    @property
    def unspanned(self) -> NDArray[np.bool_]:
        """The axes whose slope is unknown, not flat, since the points do not differ along them."""
        lengths = np.linalg.norm(self.offsets, axis=1, keepdims=True)
        directions = self.offsets / np.where(lengths > 0, lengths, 1.0)
        return np.diag(np.linalg.pinv(directions, rcond=_APART) @ directions) < 1 - _APART


def surroundings(
    offsets: Array, values: Array, residuals_of: Callable[[int], Array | None], sizes: Array
) -> Surroundings:
    """From points with these offsets in the cube and sums of squares, of which the first is the origin.

    `sizes` are the parameters' own there. Residuals may be many, so only those that are needed are fetched.
    """
    dim = offsets.shape[1]
    first = residuals_of(0)
    assert first is not None
    most = max(min(_POINTS_PER_AXIS[-1] * (dim + 1), _MOST_POINTS), 3 * (dim + 1))
    most = min(most, most_points(dim, len(first)))

    def gathered(rows: Iterable[int], count: int) -> tuple[Array, Array]:
        found = {0: first}
        for row in rows:
            if len(found) == count:
                break
            if row and (vector := residuals_of(row)) is not None and len(vector) == len(first):
                found[row] = vector
        return offsets[list(found)], np.array(list(found.values()), float)

    scales = np.ones(dim)
    if (sizes < SMALL).any():
        # Distance has no meaning yet, so rough slopes come from the points that fit most alike.
        moves, residuals = gathered(np.argsort(abs(values - values[0]), kind="stable").tolist(), 3 * (dim + 1))
        scales = scales_from(sizes, _rough_slopes(moves, residuals), float(np.linalg.norm(first)))
    distances = np.linalg.norm(offsets / scales, axis=1)
    order = np.argsort(distances, kind="stable")
    repeats = int((distances < _APART).sum())
    moves, residuals = gathered(np.delete(order, slice(_MOST_REPEATS + 1, repeats)).tolist(), most)
    return Surroundings(moves / scales, residuals, scales)


def _rough_slopes(offsets: Array, residuals: Array) -> Array:
    spreads = np.where(offsets.any(axis=0), abs(offsets).max(axis=0), 1.0)
    return np.linalg.lstsq(offsets / spreads, residuals - residuals[0])[0] / spreads[:, None]


def jacobian_at_origin(offsets: Array, residuals: Array) -> Jacobian:
    """The first offset is the origin, and the others rise in length.

    Far points average the noise out, but may follow another law. So the nearest few, more and all are each given
    their likeliest model, and the one whose slopes stand out most from their errors is taken.
    """
    dim = offsets.shape[1]
    unit = abs(residuals[: dim + 1]).max() or 1.0
    tame = _are_tame(offsets, residuals / unit)
    offsets = offsets[tame]
    residuals = condensed(residuals[tame] / unit)
    counts = sorted({min(per_axis * (dim + 1), len(offsets)) for per_axis in _POINTS_PER_AXIS})
    best = max((_likeliest(offsets[:count], residuals[:count]) for count in reversed(counts)), key=_clarity)
    mix = np.zeros((dim, len(tame)))
    mix[:, np.flatnonzero(tame)[: best.mix.shape[1]]] = best.mix
    return Jacobian(unit * best.slopes, unit * best.error_factor, unit * best.residuals, mix)


def _likeliest(offsets: Array, residuals: Array) -> Jacobian:
    to_places = np.eye(offsets.shape[1]) / (np.linalg.norm(offsets[-1]) or 1.0)

    def model_with(roughness: Roughness) -> ResidualModel:
        return ResidualModel(offsets @ to_places, residuals, roughness)

    model = model_with(Roughness(_REACHES[-1]))
    if len(offsets) <= _MOST_TO_LEARN_FROM and model.design.spare >= 2:
        grid = [Roughness(reach, distance**4) for distance in _NOISE_DISTANCES for reach in _REACHES]
        model = model_with(model.likeliest(grid))
        for _ in range(_ITERATIONS):
            roughness, stretch = model.learn()
            rates, directions = eigen(_STRETCH_RATE * stretch)
            rates = np.clip(rates - rates.mean(), -_LARGEST_STRETCH, _LARGEST_STRETCH)
            to_places = to_places @ (directions * np.exp(rates))
            model = model_with(roughness)
    error_factor = np.sqrt(model.variance) * to_places @ model.design.slope_factor
    slopes = to_places @ model.mean.slopes
    mix = to_places @ model.design.to_trend[1:]
    return Jacobian(model.unit * slopes, model.unit * error_factor, model.unit * model.mean.level, mix)


def _are_tame(offsets: Array, residuals: Array) -> NDArray[np.bool_]:
    distances = np.linalg.norm(offsets, axis=1)
    nearest = np.flatnonzero(distances > 0)[: 2 * offsets.shape[1] + 1]
    slopes = np.linalg.norm(residuals[nearest] - residuals[0], axis=1) / distances[nearest]
    return are_tame(np.linalg.norm(residuals, axis=1), distances, slopes.max(initial=0.0) or np.inf)


def _clarity(jacobian: Jacobian) -> float:
    return float(np.log(np.maximum(jacobian.signal_to_noise()[1], 1)).sum())
