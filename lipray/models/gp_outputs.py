"""Local models of a design's value and limits, each on the scales on which it is simplest.

A stress or a weight is often a product of powers of the sizes, less a constant. Such an output is linear once the
logarithms of the parameters and of the output plus that constant are taken, so a few points give it over a wide range.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lipray.models.gp import Posterior, whitener
from lipray.models.kernel import matern, squared_distances
from lipray.models.warps import PoleWarps
from lipray.space.parameters import Array

# From places in rows to a model's coordinates, and the Jacobian at the first.
Chart = Callable[[Array], tuple[Array, Array]]


class _Weights(NamedTuple):
    """Of the kernel's terms, over the Matérn term's."""

    linear: float
    quadratic: float
    nugget: float = 1e-11


# Tuned on lipray_bench's design-practice.
_KERNELS = (_Weights(10, 1), _Weights(1e3, 10), _Weights(1e7, 1), _Weights(1e5, 1e4), _Weights(10, 1, 1e-2))
_RATE = 1.0  # of the Matérn term's decay, over the points' spread
_CORE = 0.3  # the squared distance from the origin at which that term starts to grow
_GROWTH = 0.5
_LEVEL = 10  # the constant's weight over the slopes'
_WIDEST = 1e12  # usual spreads from 0, at which an output is cut off
_REFINEMENTS = 4
# A side, and the depth of the pole beyond the values, in their usual spread. The first is as good as linear.
_FIRST_WARPS = np.array(
    [(1, 1e9), *((side, 10.0**power) for side in (1, -1) for power in range(-4, 3)), (0, 0.02), (0, 0.2), (0, 2)]
)


class _Inputs:
    """The points in one chart, and the factors of each kernel on them."""

    def __init__(self, chart: Chart, places: Array) -> None:
        self._chart = chart
        points = chart(places)[0]
        self._spread = float(np.sqrt((points**2).sum(1).mean()))
        self.points = points / self._spread
        self._sizes = _sizes(self.points)
        term, dots = self.terms(self.points)
        self.whiteners = []
        for linear, quadratic, nugget in _KERNELS:
            gram = term + linear * (_LEVEL + dots) + quadratic * dots**2
            gram[np.diag_indices_from(gram)] += nugget + 1e-14 * gram.diagonal()
            self.whiteners.append(whitener(gram))

    def at(self, places: Array) -> tuple[Array, Array]:
        points, jacobian = self._chart(places)
        return points / self._spread, jacobian / self._spread

    def terms(self, points: Array) -> tuple[Array, Array]:
        """The Matérn term between these points and the data, and their inner products."""
        reach = _RATE * np.sqrt(squared_distances(points, self.points))
        return matern(reach, np.exp(-reach)) * np.outer(_sizes(points), self._sizes), points @ self.points.T

    def matern_with_slopes(self, point: Array) -> tuple[Array, Array]:
        offsets = point - self.points
        reach = _RATE * np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        decay = np.exp(-reach) * self._sizes * _sizes(point)
        term = matern(reach, decay)
        pull = 2 * _GROWTH / (_CORE + point @ point) * point
        return term, term[:, None] * pull - (_RATE**2 / 3 * decay * (1 + reach))[:, None] * offsets


def _sizes(points: Array) -> Array:
    return ((_CORE + (points**2).sum(-1)) / (_CORE + 1)) ** _GROWTH


class LocalOutputs:
    """A Gaussian process for each column of `outputs`, with the likeliest chart, kernel and warp.

    The outputs share each factorisation, so dozens cost little more than one. The warps keep 0 and the sign, and all
    that it gives is on their scales.

    Attributes:
        seen: the outputs, warped.
    """

    def __init__(self, charts: Sequence[Chart], places: Array, outputs: Array) -> None:
        self._inputs = [_Inputs(chart, places) for chart in charts]
        self._whiteners = np.array([each for inputs in self._inputs for each in inputs.whiteners])
        middles = np.median(outputs, axis=0)
        units = np.maximum(np.median(abs(outputs - middles), axis=0), 1e-9 * abs(middles))
        self._units = np.maximum(np.where(units > 0, units, abs(outputs).max(axis=0)), 1e-300)
        self._outputs = self._scaled(outputs)
        self._choose()
        self._chart_of, kernel_of = np.divmod(self._model_of, len(_KERNELS))
        self._linear, self._quadratic, self._nugget = np.array(_KERNELS)[kernel_of].T
        self.seen = self.warped(outputs)
        self._weights = np.empty_like(self.seen)
        self._posteriors: dict[int, Posterior] = {}
        for model in np.unique(self._model_of).tolist():
            own = self._model_of == model
            posterior = self._posteriors[model] = Posterior(
                self._whiteners[model], self.seen[:, own], self.seen[0, own]
            )
            posterior.variance *= len(places) / max(len(places) - 1, 1)  # one value only sets the level
            self._weights[:, own] = posterior.weights

    def _scaled(self, outputs: Array) -> Array:
        return np.clip(outputs, -_WIDEST * self._units, _WIDEST * self._units) / self._units

    def _warps_at(self, sides: Array, depths: Array) -> PoleWarps:
        edges = np.maximum(np.maximum(-sides * self._outputs.min(0), -sides * self._outputs.max(0)), 0)
        return PoleWarps(sides, edges + np.maximum(depths, 1e-12 * edges))

    def _choose(self) -> None:
        """Each model refines its own best warp, since the right one shows its worth only close to the truth."""
        each = np.arange(self._outputs.shape[1])
        sides, depths = _FIRST_WARPS.T[:, :, None] * np.ones(len(each))
        likeliest = self._misfits(sides, depths).argmin(1)
        sides, depths = sides[likeliest, each], depths[likeliest, each]
        for level in range(1, _REFINEMENTS + 1):
            nearby = depths[:, None] * 10 ** (np.arange(-1, 2)[:, None] / 2.5**level)
            misfits = self._misfits(sides[:, None], nearby)
            depths = np.take_along_axis(nearby, misfits.argmin(1)[:, None], 1)[:, 0]
        misfits = misfits.min(1)
        misfits[: len(_KERNELS)] += 1  # in doubt, a later chart
        self._model_of = misfits.argmin(0)
        self._warps = self._warps_at(sides[self._model_of, each], depths[self._model_of, each])

    def _misfits(self, sides: Array, depths: Array) -> Array:
        """Minus the log-likelihoods, by model, warp and output. The warps may have a first axis of models too."""
        warped, slopes = self._warps_at(sides[..., None, :], depths[..., None, :])(self._outputs)
        logs = np.log(slopes)
        # The level is free, so one value tells nothing. Leaving out the steepest keeps the pole from closing in on it.
        jacobians = logs.sum(-2) - logs.max(-2)
        whitened = self._whiteners[:, None] @ (warped - warped[..., :1, :])
        squares = np.maximum((whitened**2).sum(-2), 1e-300)
        diagonals = np.log(np.diagonal(self._whiteners, axis1=1, axis2=2))[:, 1:].sum(1)
        misfits = (len(self._outputs) - 1) / 2 * np.log(squares) - diagonals[:, None, None] - jacobians
        return misfits + (depths < 1e5) + (sides == 0)  # in doubt, no warp

    def warped(self, outputs: Array) -> Array:
        return self._warps(self._scaled(outputs))[0]

    def unwarped(self, warped: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip(self._units * self._warps.inverse(warped), -1e300, 1e300)

    def means_with_slopes(self, place: Array) -> tuple[Array, Array]:
        """Each output's mean, and its gradient in a row."""
        means = self.seen[0].copy()
        slopes = np.empty((len(means), len(place)))
        for chart, inputs in enumerate(self._inputs):
            if (own := self._chart_of == chart).any():
                [point], jacobian = inputs.at(place[None])
                term, term_slopes = inputs.matern_with_slopes(point)
                dots = inputs.points @ point
                weights, linear, quadratic = self._weights[:, own], self._linear[own], self._quadratic[own]
                means[own] += term @ weights + linear * ((_LEVEL + dots) @ weights) + quadratic * (dots**2 @ weights)
                by_dots = weights * (linear + 2 * quadratic * dots[:, None])
                slopes[own] = (weights.T @ term_slopes + by_dots.T @ inputs.points) @ jacobian
        return means, slopes

    def predict(self, places: Array) -> tuple[Array, Array]:
        """The means and the deviations, with a row for each place."""
        means, deviations = np.empty((2, len(places), len(self._model_of)))
        for model, posterior in self._posteriors.items():
            own = self._model_of == model
            first = own.argmax()
            inputs = self._inputs[self._chart_of[first]]
            points = inputs.at(places)[0]
            term, dots = inputs.terms(points)
            squares = (points**2).sum(1)
            linear, quadratic = self._linear[first], self._quadratic[first]
            cross = term + linear * (_LEVEL + dots) + quadratic * dots**2
            prior = _sizes(points) ** 2 + linear * (_LEVEL + squares) + quadratic * squares**2 + self._nugget[first]
            means[:, own], deviations[:, own] = posterior.predict(cross, prior, least=1e-15 * prior)
        return means, deviations
