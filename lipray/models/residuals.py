"""A local model of a vector of residuals: a Taylor series about one point, whose higher terms are random.

Each residual is a Gaussian process with a flat prior on its value and slope at the origin, and a polynomial kernel
for the rest. With d + 1 points that is linear interpolation; with more it bends as little as it can, and under noise
it is a regression. All residuals share the kernel, so they share the linear algebra too.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from lipray.models.gp import whitener
from lipray.space.parameters import Array

_SLOPE_PRIOR = 1e-8  # the inverse deviation of the slopes: flat, but a direction that no point spans gets 0
_JITTER = 1e-11  # the share of each point's variance that is its own, so that close points can disagree
_QUARTIC = 0.5  # the variances of the terms at the reach, where the quadratic's and the cubic's are 1
_QUINTIC = 0.2
_WILDNESS = 5.0  # how many times its expected size a point's residuals may have; tuned
_LARGEST_SIZE = 1e12
_MOST_NUMBERS = 10_000_000  # 80 MB

# Limits on one step of learning.
_DAMPING = 0.5
_REACH_CHANGE = 0.3  # as a logarithm
_NOISE_CHANGE = 10.0
_NOISES = (1e-100, 1e6)
_SHARED = 0.97  # all of it would leave no information where there is nothing but noise
_AS_LIKELY = 0.5  # a difference in log-likelihood that means little


class Roughness(NamedTuple):
    """The kernel's settings, for places in some unit of length.

    Attributes:
        reach: the distance at which each term of the series is as large as the one before.
        noise: the variance of the noise, over that of the quadratic term at distance 1.
        relative_noise: the same for noise that grows with the residuals, at the size that they have at the origin.
    """

    reach: float
    noise: float = 0.0
    relative_noise: float = 0.0

    def in_units_of(self, length: float) -> "Roughness":
        return Roughness(self.reach / length, self.noise / length**4, self.relative_noise / length**4)

    def with_noise_times(self, factor: float) -> "Roughness":
        return Roughness(self.reach, factor * self.noise, factor * self.relative_noise)

    @property
    def noise_distance(self) -> float:
        """Within this distance, noise hides the curvature."""
        return (self.noise + self.relative_noise) ** 0.25


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _series(dots: Array, reach: float) -> Array:
    ratio = dots / reach**2
    return dots**2 * (1 + ratio * (1 + _QUARTIC * ratio))


def _series_slope(dots: Array, reach: float) -> Array:
    ratio = dots / reach**2
    return dots * (2 + ratio * (3 + 4 * _QUARTIC * ratio))


def _series_bend(dots: Array, reach: float) -> Array:
    ratio = dots / reach**2
    return 2 + ratio * (6 + 12 * _QUARTIC * ratio)


def _remainder(squares: Array, reach: float) -> Array:
    """The variance of what the series leaves out, which silences points far beyond the reach."""
    return _QUINTIC * squares**5 / reach**6


class Design:
    """What a set of places can tell, whatever the values there. Variances are in units of the quadratic term's.

    The first place is the nearest to the origin. `sizes` are the sums of squares there, over that at the origin.
    """

    def __init__(self, places: Array, roughness: Roughness, sizes: Array) -> None:
        self.places = places
        self.roughness = roughness
        self.sizes = sizes
        count, dim = places.shape
        self.spare = max(count - dim - 1, 0)
        self.dots = places @ places.T
        squares = self.dots.diagonal()
        covariance = _series(self.dots, roughness.reach)
        self._least_noise = _JITTER * min(squares[squares > 0].min(initial=1.0), 1.0) ** 2
        own = _JITTER * covariance.diagonal() + _remainder(squares, roughness.reach) + self._least_noise
        covariance += np.diag(own + roughness.noise + roughness.relative_noise * sizes)
        deviations = np.sqrt(covariance.diagonal())
        self._white = whitener(covariance / deviations / deviations[:, None]) / deviations

        trend = np.zeros((count + dim, dim + 1))
        trend[:count, 0] = self._white.sum(axis=1)
        trend[:count, 1:] = self._white @ places
        trend[count:, 1:] = _SLOPE_PRIOR * np.eye(dim)
        self._trend = trend[:count]
        rotation, triangle = np.linalg.qr(trend, mode="complete")
        self._trend_factor = lapack.dtrtri(triangle[: dim + 1])[0]
        rotated = rotation[:count].T @ self._white
        # From the values: the value and slopes at the origin, and independent contrasts that no plane explains.
        self.to_trend = self._trend_factor @ rotated[: dim + 1]
        self.to_contrasts = rotated[dim + 1 :]

    @property
    def log_precision(self) -> float:
        """Half the log-determinant of the contrasts' precision, but for a constant."""
        return float(np.log(self._white.diagonal()).sum() + np.log(abs(self._trend_factor.diagonal())).sum())

    @property
    def slope_factor(self) -> Array:
        """F such that F·Fᵀ is the covariance of the slopes at the origin."""
        return self._trend_factor[1:]

    def variances(self, places: Array) -> Array:
        """Of a new value at each place about the model's mean, with its noise."""
        return self._forecast(places)[0]

    def gains(self, places: Array, directions: Array) -> Array:
        """How much a value at each place would lower the summed variance of the slopes along `directions` (rows)."""
        variances, leverage = self._forecast(places)
        return _squares(leverage @ (directions @ self.slope_factor).T) / variances

    def _forecast(self, places: Array) -> tuple[Array, Array]:
        """Universal kriging (Rasmussen and Williams, 2006, equation 2.42)."""
        reach = self.roughness.reach
        squares = _squares(places)
        explained = _series(places @ self.places.T, reach) @ self._white.T
        leverage = (np.c_[np.ones(len(places)), places] - explained @ self._trend) @ self._trend_factor
        prior = _series(squares, reach)
        own = _JITTER * prior + _remainder(squares, reach) + self.roughness.noise_distance**4 + self._least_noise
        return np.maximum(prior - _squares(explained), 0) + own + _squares(leverage), leverage


class Surface:
    """The model's mean for some outputs, given their values at the design's places in rows."""

    def __init__(self, design: Design, values: Array) -> None:
        self.places = design.places
        self._reach = design.roughness.reach
        changes = values - values[0]
        trend = design.to_trend @ changes
        self.level = values[0] + trend[0]
        self.slopes = trend[1:]
        self.contrasts = design.to_contrasts @ changes
        self.weights = design.to_contrasts.T @ self.contrasts

    def zoomed(self, radius: float) -> "Surface":
        """The same surface, for places in units of `radius`."""
        other = copy.copy(self)
        other.places = self.places * radius
        other.slopes = self.slopes * radius
        return other

    def at(self, places: Array) -> Array:
        return self.level + places @ self.slopes + _series(places @ self.places.T, self._reach) @ self.weights

    def slopes_at(self, place: Array) -> Array:
        """One column for each output."""
        return self.slopes + (self.places.T * _series_slope(self.places @ place, self._reach)) @ self.weights

    def curvature_at(self, place: Array, mix: Array) -> Array:
        """The Hessian of the outputs' sum with these weights."""
        bends = _series_bend(self.places @ place, self._reach) * (self.weights @ mix)
        return (self.places.T * bends) @ self.places


def most_points(dim: int, residuals: int) -> int:
    """How many points a model may take, for the sake of memory: it makes a few copies of their residuals."""
    return max(_MOST_NUMBERS // residuals, 3 * (dim + 1))


def are_tame(sizes: Array, distances: Array, steepness: float) -> NDArray[np.bool_]:
    """Which points to model, given the lengths of their residuals; the first point is the origin.

    Where an exponential has blown up, a point says nothing about the origin, and would drown all that do.
    """
    return (distances == 0) | (sizes <= _WILDNESS * (sizes[0] + steepness * np.maximum(distances, 1e-300)))


def condensed(residuals: Array) -> Array:
    """Rows with the same lengths and angles, and no more columns than rows. Least squares needs nothing else."""
    count, length = residuals.shape
    if length <= 2 * count:
        return residuals
    changes = residuals - residuals[0]  # so that close points lose no digits
    changes[0] = residuals[0]
    rows = np.asarray(np.linalg.qr(changes.T, mode="r")).T
    rows[1:] += rows[0]
    return rows


class ResidualModel:
    """The model of the residuals at `places`, the nearest to the origin first.

    Attributes:
        unit: residuals are modelled in this unit, and in a rotated basis if they outnumber the places.
        variance: of the quadratic term at distance 1, summed over the residuals.
    """

    def __init__(self, places: Array, residuals: Array, roughness: Roughness) -> None:
        self.unit = float(abs(residuals[: places.shape[1] + 1]).max()) or 1.0
        self._values = condensed(residuals / self.unit)
        squares = _squares(self._values)
        self.design = Design(places, roughness, np.minimum(squares / (squares[0] or 1.0), _LARGEST_SIZE))
        self.mean = Surface(self.design, self._values)
        if self.design.spare:
            self.variance = float((self.mean.contrasts**2).sum()) / self.design.spare
        else:
            self.variance = float((self.mean.slopes**2).sum()) / roughness.reach**2

    @cached_property
    def variance_along_residuals(self) -> float:
        """The part of `variance` that moves the sum of squares, times that sum."""
        level = self.mean.level
        if not self.design.spare:
            return self.variance * float(level @ level) / len(level)
        return float(((self.mean.contrasts @ level) ** 2).sum()) / self.design.spare

    @property
    def log_likelihood(self) -> float:
        """Restricted to the contrasts, for one residual, and but for a constant."""
        return self.design.log_precision - self.design.spare / 2 * math.log(max(self.variance, 1e-300))

    def smoothed_sums(self) -> Array:
        """The sum of squares to expect at each place, without its noise, in the square of `unit`."""
        roughness = self.design.roughness
        noise = roughness.noise + roughness.relative_noise * self.design.sizes
        variances = np.maximum(noise - noise**2 * _squares(self.design.to_contrasts.T), 0)
        return _squares(self._values - noise[:, None] * self.mean.weights) + self.variance * variances

    def surprise(self, index: int) -> tuple[float, float]:
        """How far the other places' model misses this one: the squared error, and the same in its own variances."""
        contrast = self.design.to_contrasts[:, index]
        precision = float(contrast @ contrast)
        if self.design.spare < 2 or not precision > 0:
            return 0.0, 0.0
        error = self.mean.weights[index] / precision
        others = float(((self.mean.contrasts - np.outer(contrast, error)) ** 2).sum()) / (self.design.spare - 1)
        return float(error @ error), precision * float(error @ error) / max(others, 1e-300)

    def likeliest(self, candidates: Sequence[Roughness]) -> Roughness:
        """The last of those that are about as likely as any. List the noisier later: in doubt, it is noise."""
        likelihoods = [ResidualModel(self.design.places, self._values, each).log_likelihood for each in candidates]
        scores = np.nan_to_num(likelihoods, nan=-np.inf)
        return candidates[np.flatnonzero(scores >= scores.max() - _AS_LIKELY)[-1]]

    def learn(self) -> tuple[Roughness, Array]:
        """Likelier settings, and the log-likelihood's gradient with respect to S in z -> (I + S)·z."""
        design = self.design
        roughness = design.roughness
        dim = design.places.shape[1]
        if design.spare < 2 or not self.variance > 0:
            return roughness, np.zeros((dim, dim))
        precision = design.to_contrasts.T @ design.to_contrasts
        # A change dK of the covariance changes the restricted log-likelihood by half the sum of surprise·dK.
        surprise = self.mean.weights @ self.mean.weights.T / self.variance - precision
        pairs = surprise * _series_slope(design.dots, roughness.reach)
        squares = design.dots.diagonal()
        pairs += np.diag(surprise.diagonal() * 5 * _remainder(squares, roughness.reach) / np.maximum(squares, 1e-300))
        stretch = design.places.T @ pairs @ design.places
        change = np.clip(_DAMPING * stretch.trace() / design.spare, -_REACH_CHANGE, _REACH_CHANGE)
        reach = roughness.reach * math.exp(-change)
        return Roughness(reach, *self._likelier_noises(precision, surprise.diagonal())), stretch

    def _likelier_noises(self, precision: Array, surprises: Array) -> list[float]:
        """A step of Fisher's scoring for each kind of noise. A model without noise stays so."""
        design = self.design
        if not design.roughness.noise_distance:
            return [0.0, 0.0]
        noises = []
        for noise, shares in (
            (design.roughness.noise, np.ones(len(surprises))),
            (design.roughness.relative_noise, design.sizes),
        ):
            information = shares @ precision**2 @ shares
            # Some of it goes to the common factor, `variance`.
            information -= _SHARED * (precision.diagonal() @ shares) ** 2 / design.spare
            step = float(_DAMPING * (surprises @ shares) / information)
            highest = min(_NOISE_CHANGE * design.roughness.noise_distance**4, _NOISES[1])
            noises.append(min(max(noise + step, 2 * noise / _NOISE_CHANGE, _NOISES[0]), highest))
        return noises
