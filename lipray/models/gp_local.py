"""A Gaussian process for the neighbourhood of one point, which learns the shape of that neighbourhood."""

import math
from functools import cached_property

import numpy as np

from lipray.models.gp import whitener
from lipray.parameters import Array

FIRST_SETTINGS = np.array([0.5, 2.0, -12.0, -12.0, 0.3])
_LOWEST, _HIGHEST = np.array([-1.5, -8.0, -26.0, -26.0, 0]), np.array([3.0, 14.0, 0.0, 0.0, 1.5])


class LocalProcess:
    def __init__(self, points: Array, values: Array, settings: Array) -> None:
        self.settings = settings
        squares = np.einsum("ij,ij->i", points, points)
        self._spread = math.sqrt(squares.mean())
        self._points, self._squares = points / self._spread, squares / self._spread**2
        self.floor = values.min()
        excess = values - self.floor
        self._unit = np.partition(excess, len(excess) // 2)[len(excess) // 2] or excess.max() or 1.0
        self._values = np.minimum(excess / self._unit, 1e30)
        length, self._quadratic, self._nugget, self._misfit = np.exp(settings[:4]).tolist()
        self._rate, self._amplitude = math.sqrt(5) / length, 1 + length**2
        self._trend = 10 * (1 + self._quadratic)
        self._core, self._growth = 0.3, None
        if self._growth is None:
            self._growth = settings[4]
        self._gains = self._gain(self._squares)

        self._dots = self._points @ self._points.T
        self._reach, self._decay, self._rough, covariance = self._kernel(self._dots, self._squares)
        self._doubts = self._misfit * 1 * (self._values**2 if 1 else self._squares**3)
        diagonal = covariance.reshape(-1)[:: len(values) + 1]
        diagonal += self._nugget + self._doubts + 2e-15 * math.sqrt(len(values)) * diagonal
        self._white = whitener(covariance)
        whitened = self._white @ self._values
        self._variance = max(whitened @ whitened / len(values), 1e-100)
        self._weights = whitened @ self._white
        self._rough_weights = self._amplitude * self._gains * self._weights
        self._slope = self._trend * self._weights @ self._points
        self._constant = self._trend * self._weights.sum()
        self._curvature = 2 * self._quadratic * (self._points.T * self._weights) @ self._points
        self._curvature.reshape(-1)[:: points.shape[1] + 1] += 2 * self._trend * self._squares @ self._weights

    @property
    def noise(self) -> float:
        return self._unit * math.sqrt(self._variance * self._nugget)

    @property
    def corrections(self) -> Array:
        """What to add to each value to take the noise out."""
        return -self._unit * self._nugget * self._weights

    def mean(self, points: Array) -> Array:
        """Above the lowest value."""
        points = points / self._spread
        return self._unit * (self._cross(points) @ self._weights)

    def predict(self, points: Array, given: int = 0) -> tuple[Array, Array]:
        """The mean and deviation at points[given:], once the first `given` have been evaluated too."""
        points = points / self._spread
        cross, squares = self._cross(points), np.einsum("ij,ij->i", points, points)
        explained = cross @ self._white.T
        prior = self._amplitude * self._gain(squares) ** 2 + self._quadratic * squares**2
        prior += self._trend * (1 + squares + squares**2)
        left = prior - np.einsum("ij,ij->i", explained, explained)
        if given:
            first = points[:given]
            joint = self._kernel(points @ first.T, squares, squares[:given])[3] - explained @ explained[:given].T
            noise = np.diag(
                self._nugget + 1e-13 * prior[:given] + 1e-6 * abs(left[:given]) - 2 * np.minimum(left[:given], 0)
            )
            more = joint @ whitener(joint[:given] + noise).T
            left -= np.einsum("ij,ij->i", more, more)
        return self._unit * (cross @ self._weights)[given:], self._unit * np.sqrt(
            self._variance * np.maximum(left[given:], 0)
        )

    def taylor(self, point: Array) -> tuple[float, Array, Array]:
        """The mean, its gradient and its Hessian."""
        z = point / self._spread
        offsets = z - self._points
        reach = self._rate * np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        decay = self._rough_weights * np.exp(-reach)
        first = decay * (1 + reach)
        value = first.sum() + decay @ reach**2 / 3
        third = self._rate**2 / 3
        slope = -third * first @ offsets
        curvature = (offsets.T * (third * self._rate**2 * decay)) @ offsets
        square = z @ z
        gain, pull = self._gain(square), 2 * self._growth / (self._core + square)
        mixed = np.outer(pull * z, slope + value * (self._growth - 1) / (self._core + square) * z)
        curvature += mixed + mixed.T
        curvature.reshape(-1)[:: len(z) + 1] += pull * value - third * first.sum()
        bent = self._curvature @ z
        return (
            self._unit * (gain * value + self._constant + (self._slope + bent / 2) @ z),
            self._unit / self._spread * (gain * (slope + pull * value * z) + self._slope + bent),
            self._unit / self._spread**2 * (gain * curvature + self._curvature),
        )

    def learn(self) -> tuple[Array, Array]:
        """Settings that are more likely, and the likelihood's gradient for z -> (I + S)·z, without its trace."""
        points, squares, weights = self._points, self._squares, self._weights / math.sqrt(self._variance)
        inverse = self._white.T @ self._white
        surprise = np.outer(weights, weights)
        surprise -= inverse
        pull = surprise * self._decay
        pull *= 1 + self._reach
        by_dots = surprise * self._dots
        rows = -(self._rate**2) / 3 * pull.sum(1) + 2 * self._trend * (surprise @ squares)
        rough = np.einsum("ij,ij->i", surprise, self._rough)
        rows += 1 * 2 * self._growth * rough / (self._core + squares)
        mixed = self._rate**2 / 3 * pull + 2 * self._quadratic * by_dots
        mixed.reshape(-1)[:: len(rows) + 1] += rows
        stretch = points.T @ (mixed @ points)
        stretch.reshape(-1)[:: len(stretch) + 1] -= stretch.trace() / len(stretch)

        # MacKay's rule: scale each part by the ratio of what it explains to what it is expected to.
        own, used = inverse.diagonal(), weights**2
        quadratic = self._dots**2

        def ratio(excess, expected):
            return math.log(max(1 + excess / max(expected, 1e-300), 1e-3))

        rough_ratio = ratio(rough.sum(), np.vdot(inverse, self._rough))
        length_slope = np.vdot(pull, self._reach**2) / 6 + rough.sum() * (1 - 1 / self._amplitude)
        length_slope -= self.settings[0] - 0.5
        change = np.array(
            [
                1.0 * length_slope / len(rows),
                1.0 * (ratio(np.vdot(by_dots, self._dots), np.vdot(inverse, quadratic)) - rough_ratio),
                3.0 * (ratio(used.sum() - own.sum(), own.sum()) - rough_ratio) - 0.2,
                3.0 * (ratio((used - own) @ self._doubts, own @ self._doubts) - rough_ratio) + 0.2,
                1.0 * (rough @ (lg := np.log(self._core + squares)) - rough.sum() * lg.mean()) / len(rows),
            ]
        )
        limit = np.array([0.3, 1.5, 4.0, 4.0, 0.1])
        low = _LOWEST.copy()
        low[2] = -26.0
        return np.minimum(
            np.maximum(self.settings + np.minimum(np.maximum(change, -limit), limit), low), _HIGHEST
        ), stretch

    def _gain(self, squares):
        return ((self._core + squares) / (self._core + 1)) ** self._growth

    def _cross(self, points: Array) -> Array:
        return self._kernel(points @ self._points.T, np.einsum("ij,ij->i", points, points))[3]

    def _kernel(self, dots, squares, others=None):
        others, gains = (self._squares, self._gains) if others is None else (others, self._gain(others))
        reach = squares[:, None] + others
        reach -= 2 * dots
        np.sqrt(np.abs(reach, out=reach), out=reach)
        reach *= self._rate
        decay = np.exp(-reach)
        decay *= self._amplitude * self._gain(squares)[:, None]
        decay *= gains
        rough = decay * (1 + reach * (1 + reach / 3))
        total = (self._quadratic * dots + self._trend) * dots
        total += rough
        total += self._trend * squares[:, None] * others + self._trend
        return reach, decay, rough, total
