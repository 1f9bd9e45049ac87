"""The kernel for the neighbourhood of one point, with the derivatives that a step and the region's shape need."""

import math
from typing import NamedTuple

import numpy as np

from lipray.models.gp import Posterior, whitener
from lipray.models.kernel import matern
from lipray.space.parameters import Array

# This file's constants and first settings were tuned on BBOB.
_CORE = 0.3  # the squared distance from the origin at which the Matérn term starts to grow
_TREND_WEIGHT = 10  # of the constant, the slopes and a round bowl, over the other terms'
_NUGGET_RATE = 3
_NUGGET_DRIFT = 0.2  # in doubt, there is no noise


class KernelSettings(NamedTuple):
    """Lengths are in units of the points' spread, and weights are relative to the Matérn term's."""

    log_length: float = 0.5
    log_quadratic: float = 2.0
    log_nugget: float = -12.0
    growth: float = 0.3


EXACT = -26.0  # the log of the least nugget
_LOWEST = KernelSettings(-1.5, -8.0, EXACT, 0.0)
_HIGHEST = KernelSettings(3.0, 14.0, 0.0, 1.5)
_LARGEST_CHANGE = KernelSettings(0.3, 1.5, 4.0, 0.1)


class _Kernel(NamedTuple):
    total: Array
    matern: Array
    reach: Array
    decay: Array


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _diagonal(square: Array) -> Array:
    """A view that can be written to."""
    return square.reshape(-1)[:: len(square) + 1]


class LocalProcess:
    """A quadratic, plus a Matérn 5/2 term whose size grows with a learned power of the distance from the origin.

    An optimiser's points lie at all scales about the best one. Without that growth, the large values far out would
    set the variance close by.

    Attributes:
        floor: the lowest value. Means are given above it, so that a large offset costs no digits.
    """

    def __init__(self, points: Array, values: Array, settings: KernelSettings) -> None:
        self._settings = settings
        count = len(values)
        squares = _squares(points)
        self._spread = math.sqrt(squares.mean())
        self._points = points / self._spread
        self._squares = squares / self._spread**2
        self.floor = values.min()
        excess = values - self.floor
        self._unit = np.partition(excess, count // 2)[count // 2] or excess.max() or 1.0

        length = math.exp(settings.log_length)
        self._rate = math.sqrt(5) / length
        self._amplitude = 1 + length**2
        self._quadratic = math.exp(settings.log_quadratic)
        self._nugget = math.exp(settings.log_nugget)
        self._trend = _TREND_WEIGHT * (1 + self._quadratic)
        self._dots = self._points @ self._points.T
        self._own = self._kernel(self._dots, self._squares, self._squares)
        diagonal = _diagonal(self._own.total)
        diagonal += self._nugget + 2e-15 * math.sqrt(count) * diagonal

        self._posterior = Posterior(whitener(self._own.total), np.minimum(excess / self._unit, 1e30), mean=0.0)
        weights = self._posterior.weights
        self._matern_weights = self._amplitude * self._size(self._squares) * weights
        self._constant = self._trend * weights.sum()
        self._slope = self._trend * weights @ self._points
        self._curvature = 2 * self._quadratic * (self._points.T * weights) @ self._points
        _diagonal(self._curvature)[:] += 2 * self._trend * self._squares @ weights

    @property
    def noise(self) -> float:
        """The standard deviation of what the model leaves unexplained."""
        return self._unit * math.sqrt(self._posterior.variance * self._nugget)

    @property
    def residuals(self) -> Array:
        """Each value less the mean at its point."""
        return self._unit * self._nugget * self._posterior.weights

    def predict(self, points: Array, given: int = 0) -> tuple[Array, Array]:
        """The mean and the deviation at `points[given:]`, once the points before those have been evaluated too."""
        points = points / self._spread
        squares = _squares(points)
        cross = self._kernel(points @ self._points.T, squares, self._squares).total
        explained = cross @ self._posterior.whitener.T
        prior = self._amplitude * self._size(squares) ** 2 + self._quadratic * squares**2
        prior += self._trend * (1 + squares + squares**2)
        left = prior - _squares(explained)
        if given:
            joint = self._kernel(points @ points[:given].T, squares, squares[:given]).total
            joint -= explained @ explained[:given].T
            # Rounding can leave a variance below 0.
            slack = self._nugget + 1e-13 * prior[:given] - 2 * np.minimum(left[:given], 0)
            left -= _squares(joint @ whitener(joint[:given] + np.diag(slack)).T)
        deviations = np.sqrt(self._posterior.variance * np.maximum(left[given:], 0))
        return self._unit * (cross[given:] @ self._posterior.weights), self._unit * deviations

    def taylor(self, point: Array) -> tuple[float, Array, Array]:
        """The mean, its gradient and its Hessian."""
        z = point / self._spread
        offsets = z - self._points
        reach = self._rate * np.sqrt(_squares(offsets))
        decay = self._matern_weights * np.exp(-reach)
        first = decay * (1 + reach)
        third = self._rate**2 / 3
        value = first.sum() + decay @ reach**2 / 3
        slope = -third * first @ offsets
        curvature = (offsets.T * (third * self._rate**2 * decay)) @ offsets

        # The product rule, for the size at z times the sum above.
        square = z @ z
        growth = self._settings.growth
        size = self._size(square)
        pull = 2 * growth / (_CORE + square)
        mixed = np.outer(pull * z, slope + value * (growth - 1) / (_CORE + square) * z)
        curvature += mixed + mixed.T
        _diagonal(curvature)[:] += pull * value - third * first.sum()
        bent = self._curvature @ z
        return (
            self._unit * (size * value + self._constant + (self._slope + bent / 2) @ z),
            self._unit / self._spread * (size * (slope + pull * value * z) + self._slope + bent),
            self._unit / self._spread**2 * (size * curvature + self._curvature),
        )

    def learn(self) -> tuple[KernelSettings, Array]:
        """Likelier settings, and the log-likelihood's gradient with respect to S in z -> (I + S)·z, less its trace."""
        points = self._points
        squares = self._squares
        settings = self._settings
        own = self._own
        inverse = self._posterior.precision
        by_covariance = self._posterior.sensitivity
        by_distance = by_covariance * own.decay * (1 + own.reach) / 3
        by_dots = by_covariance * self._dots
        by_size = np.einsum("ij,ij->i", by_covariance, own.matern)

        pairs = self._rate**2 * by_distance + 2 * self._quadratic * by_dots
        _diagonal(pairs)[:] += 2 * self._trend * (by_covariance @ squares) - self._rate**2 * by_distance.sum(1)
        _diagonal(pairs)[:] += 2 * settings.growth * by_size / (_CORE + squares)
        stretch = points.T @ (pairs @ points)
        _diagonal(stretch)[:] -= stretch.trace() / len(stretch)

        def log_ratio(excess: float | np.floating, expected: float | np.floating) -> float:
            """MacKay's rule: a term's weight moves by the ratio of what it explains to what it is expected to."""
            return math.log(max(1 + excess / max(float(expected), 1e-300), 1e-3))

        by_matern = log_ratio(by_size.sum(), np.vdot(inverse, own.matern))
        by_length = np.vdot(by_distance, own.reach**2) / 2 + by_size.sum() * (1 - 1 / self._amplitude)
        distances = np.log(_CORE + squares)
        changes = (
            (by_length + KernelSettings().log_length - settings.log_length) / len(points),
            log_ratio(np.vdot(by_dots, self._dots), np.vdot(inverse, self._dots**2)) - by_matern,
            _NUGGET_RATE * (log_ratio(by_covariance.trace(), inverse.trace()) - by_matern) - _NUGGET_DRIFT,
            by_size @ (distances - distances.mean()) / len(points),
        )
        moved = (
            min(max(now + min(max(change, -most), most), low), high)
            for now, change, most, low, high in zip(settings, changes, _LARGEST_CHANGE, _LOWEST, _HIGHEST, strict=True)
        )
        return KernelSettings(*moved), stretch

    def _size(self, squares: Array) -> Array:
        return ((_CORE + squares) / (_CORE + 1)) ** self._settings.growth

    def _kernel(self, dots: Array, squares: Array, others: Array) -> _Kernel:
        """From the inner products of two sets of points, and their squared lengths."""
        reach = self._rate * np.sqrt(np.abs(squares[:, None] + others - 2 * dots))
        decay = np.exp(-reach)
        decay *= np.outer(self._amplitude * self._size(squares), self._size(others))
        term = matern(reach, decay)
        total = (self._quadratic * dots + self._trend) * dots + term
        total += np.outer(self._trend * squares, others) + self._trend
        return _Kernel(total, term, reach, decay)
