"""The one Gaussian process. Its kernel, its warp of the values and its prior mean are parts."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from lipray.models.kernel import Embedding, MixedKernel
from lipray.models.prior_mean import PriorMean, Weights
from lipray.models.warps import Warp
from lipray.space.parameters import Array

_MOST_DEVIATIONS = 4.0  # of a kernel's setting from its prior's mean


def whitener(covariance: Array) -> Array:
    """The inverse of the lower Cholesky factor, with as much added to the diagonal as it takes to have one."""
    factor, trouble = lapack.dpotrf(covariance, lower=True)
    jitter = 1e-14
    while trouble and jitter < 10:
        factor, trouble = lapack.dpotrf(covariance + np.diag(jitter * covariance.diagonal()), lower=True)
        jitter *= 30
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


class Posterior:
    """The solver for every kernel (Rasmussen and Williams, 2006, algorithm 2.1).

    It takes the `whitener` of a covariance that is known up to a factor, `variance`. That takes its likeliest value,
    and so does the constant `mean` unless it is given. With given means, `values` may have several columns.
    """

    def __init__(self, whitener: Array, values: Array, mean: Any = None) -> None:
        self.whitener = whitener
        if mean is None:
            ones = whitener.sum(1)
            mean = float(ones @ (whitener @ values) / (ones @ ones))
        self.mean = mean
        whitened = whitener @ (values - mean)
        self.variance = np.maximum((whitened**2).sum(0) / len(values), 1e-100)
        self.weights = whitener.T @ whitened

    @cached_property
    def precision(self) -> Array:
        return self.whitener.T @ self.whitener

    @property
    def misfit(self) -> float:
        """Minus the log-likelihood, up to a constant."""
        return float(len(self.weights) / 2 * np.log(self.variance) - np.log(self.whitener.diagonal()).sum())

    @property
    def sensitivity(self) -> Array:
        """A change dK of the covariance changes the log-likelihood by half the sum of this times dK (equation 5.9)."""
        return np.outer(self.weights, self.weights / self.variance) - self.precision

    def predict(self, cross: Array, prior: Array, least: Array | float = 1e-12) -> tuple[Array, Array]:
        """The mean and the deviation, from the points' covariances with the data, and their own variances."""
        explained = cross @ self.whitener.T
        left = np.maximum(prior - np.einsum("ij,ij->i", explained, explained), least)
        return self.mean + cross @ self.weights, np.sqrt(np.multiply.outer(left, self.variance))


class GaussianProcess:
    """A model of one output over a whole domain. Means and deviations are on the scale of `warp`.

    Attributes:
        weights: those of the prior mean's shapes, if there is one.
    """

    weights: Weights

    def __init__(self, kernel: MixedKernel, prior_mean: PriorMean | None = None) -> None:
        self.kernel = kernel
        self._prior_mean = prior_mean
        self._likeliest_warp = 0
        self.warp = Warp()

    @property
    def noise(self) -> float:
        """The standard deviation of one value about the mean."""
        return float(np.sqrt(self.kernel.nugget * self._posterior.variance))

    @property
    def held_out_errors(self) -> Array:
        """Of each value's prediction from all the others (Rasmussen and Williams, 2006, equation 5.12)."""
        return self._posterior.weights / self._posterior.precision.diagonal()

    def fit(self, points: Array, values: Array, *, steps: int = 0, warps: Sequence[Warp] = (Warp(),)) -> Array:
        """Take in the data, and give the mean at each of the points.

        With `steps`, first pick the likeliest of the warps, and tune the kernel. Otherwise the same place in the list
        of warps is taken as before.
        """
        self._points = points
        self._seen = self.kernel.embed(points)
        self._shapes = self._shapes_at(points)
        varies = np.ptp(values) > 0
        white = whitener(self.kernel.gram(self._seen))
        if steps and varies and len(warps) > 1:
            misfits = [
                Posterior(white, self._rest(white, w(values))).misfit - w.log_slopes(values).sum() for w in warps
            ]
            self._likeliest_warp = int(np.argmin(misfits))
        self.warp = warps[min(self._likeliest_warp, len(warps) - 1)]
        warped = self.warp(values)
        if steps and varies:
            self._tune(steps, self._rest(white, warped))
            white = whitener(self.kernel.gram(self._seen))
        self._targets = self._rest(white, warped)
        self._posterior = Posterior(white, self._targets)
        if self._prior_mean:
            self._posterior.variance = self.weights.variance
        elif not varies:
            self._posterior.variance = 1.0
        return warped - self.kernel.nugget * self._posterior.weights

    def _shapes_at(self, points: Array) -> Array:
        return self._prior_mean.shapes(points) if self._prior_mean else np.empty((len(points), 0))

    def _rest(self, white: Array, values: Array) -> Array:
        """Weigh the prior mean's shapes, and give what it leaves of the values."""
        if not self._prior_mean:
            return values
        self.weights = self._prior_mean.weigh(white, self._shapes, values)
        return values - self._shapes @ self.weights.mean

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the noiseless value."""
        cross, own = self.kernel.covariances(self.kernel.embed(points, like=self._seen), self._seen)
        mean, deviation = self._posterior.predict(cross, own)
        if not self._prior_mean:
            return mean, deviation
        # An error in the weights counts as far as the process cannot make up for it (ibid., equation 2.41).
        shapes = self._shapes_at(points)
        precision = self._posterior.precision
        level = precision.sum(0) @ self._shapes / precision.sum()
        missed = shapes - level - cross @ (precision @ (self._shapes - level))
        doubt = np.maximum(((missed @ self.weights.covariance) * missed).sum(1), 0.0)
        return mean + shapes @ self.weights.mean, np.sqrt(deviation**2 + doubt)

    def covariance(self, points: Array) -> Array:
        """Between the noiseless values at the points, given the data, up to a factor."""
        embedded = self.kernel.embed(points, like=self._seen)
        cross, own = self.kernel.covariances(embedded, self._seen)
        explained = cross @ self._posterior.whitener.T
        covariance = self.kernel.covariances(embedded, embedded)[0] - explained @ explained.T
        np.fill_diagonal(covariance, np.maximum(own - (explained**2).sum(1), 1e-12))
        return covariance

    def believing(self, points: Array, at_least: Array | float = -np.inf) -> "GaussianProcess":
        """A copy that takes its predictions at these points for data (the kriging believer of Ginsbourger, 2010)."""
        if not len(points):
            return self
        other = copy(self)
        other._extend(points, np.maximum(self.predict(points)[0], at_least))  # noqa: SLF001  (a second constructor)
        return other

    def _extend(self, points: Array, values: Array) -> None:
        before = self._posterior
        shapes = self._shapes_at(points)
        self._points = np.vstack([self._points, points])
        self._shapes = np.vstack([self._shapes, shapes])
        self._targets = np.append(self._targets, values - shapes @ self.weights.mean if self._prior_mean else values)
        self._seen = self.kernel.embed(self._points)
        self._posterior = Posterior(whitener(self.kernel.gram(self._seen)), self._targets, before.mean)
        self._posterior.variance = before.variance

    def _tune(self, steps: int, targets: Array) -> None:
        from scipy.optimize import Bounds, minimize

        found = minimize(
            tuning_loss,
            self.kernel.settings,
            (self.kernel, self._seen, targets),
            "L-BFGS-B",
            jac=True,
            bounds=Bounds(-_MOST_DEVIATIONS, _MOST_DEVIATIONS),
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4},
        )
        self.kernel = self.kernel.at(found.x)


def tuning_loss(settings: Array, kernel: MixedKernel, seen: Embedding, values: Array) -> tuple[float, Array]:
    """Minus the log of the posterior density of a kernel's settings, and its gradient."""
    covariance, gradient = kernel.at(settings).differentiable_gram(seen)
    posterior = Posterior(whitener(covariance), values)
    return posterior.misfit + float(settings @ settings) / 2, settings - gradient(posterior.sensitivity / 2)
