"""A Gaussian process on a domain whose parameters may be inactive."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray.models.gp import squared_distances, whitener
from lipray.space.domain import Domain
from lipray.space.parameters import Array

# The priors' means and deviations, of logarithms. Tuned on lipray_bench's practice tasks from YAHPO Gym.
_PRIOR_LENGTH = 0.3  # times the root of the number of active axes (Hvarfner, Hellsten and Nardi, 2024)
_CATEGORY_FACTOR = 0.7
_MAIN_EFFECTS = -1.0  # the variance of all active axes' main effects together, over the Matérn term's
_SWITCH_EFFECT = -1.0  # that of one categorical switch
_AMPLITUDE_DEVIATION = 0.4
_NUGGET_PRIOR = (-6.0, 3.0)
_MOST_DEVIATIONS = 4.0  # from a prior's mean


class _Features(NamedTuple):
    """Rows for points. An inactive axis is 0 in `places` and `effects`, so it adds nothing to either term."""

    places: Array
    effects: Array
    conditions: Array


class _Scaled(NamedTuple):
    places: Array
    effects: Array
    amplitudes: Array


class ConditionalProcess:
    """The sum of a Matérn 5/2 term and a parabola or a set of levels for each axis, about a constant mean.

    The parabolas carry a shared parameter's effect from one branch to the others, however unlike those are otherwise.
    Each condition that holds multiplies the Matérn term by a learned factor, since some branches vary more than others.

    Args:
        active: for a sample of the domain, which axes are active.
    """

    _seen: _Scaled
    _points: Array
    _residuals: Array

    def __init__(self, domain: Domain, active: NDArray[np.bool_]) -> None:
        self._domain = domain
        self._ordered = np.flatnonzero(~domain.categorical)
        categorical = np.flatnonzero(domain.categorical)
        self._level_axes = np.repeat(categorical, domain.levels[categorical])
        self._level_places = np.array([(k + 0.5) / n for n in domain.levels[categorical] for k in range(n)])
        self._place_axes = np.concatenate([self._ordered, self._level_axes])
        self._effect_axes = np.concatenate([self._ordered, self._place_axes])
        self._condition_axes = condition_axes(active)
        self._latest_features: dict[bytes, _Features] = {}

        companions = np.maximum(active.sum(1) @ active / np.maximum(active.sum(0), 1), 1)
        lengths = np.log(_PRIOR_LENGTH * np.sqrt(companions)) + np.where(domain.categorical, _CATEGORY_FACTOR, 0.0)
        effects = np.where(domain.switches & domain.categorical, _SWITCH_EFFECT, _MAIN_EFFECTS - np.log(companions))
        amplitudes = np.zeros(len(self._condition_axes))
        nugget, nugget_deviation = _NUGGET_PRIOR
        self._prior_means = np.concatenate([lengths, effects, amplitudes, [nugget]])
        self._prior_deviations = np.concatenate(
            [np.ones(2 * domain.dim), amplitudes + _AMPLITUDE_DEVIATION, [nugget_deviation]]
        )
        self._set(np.zeros(len(self._prior_means)))

    def tune(self, points: Array, values: Array, steps: int) -> None:
        """Move the kernel's settings toward their most probable values."""
        from scipy.optimize import Bounds, minimize

        if np.ptp(values) > 0:
            found = minimize(
                self.loss,
                self._scores,
                (self.features(points), values),
                "L-BFGS-B",
                jac=True,
                bounds=Bounds(-_MOST_DEVIATIONS, _MOST_DEVIATIONS),
                options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4},
            )
            self._set(found.x)

    def fit(self, points: Array, values: Array) -> Array:
        """Take in the data, and give the mean at each of the points."""
        self._points = points
        self._seen = self._scaled(self.features(points))
        self._solve(_covariance(self._seen, self._seen), values)
        return values - self.nugget * self._weights

    def misfits(self, points: Array, columns: Array) -> Array:
        """Minus the log-likelihood of each column of values under the present settings, up to a shared constant."""
        scaled = self._scaled(self.features(points))
        white = whitener(_covariance(scaled, scaled) + self.nugget * np.eye(len(points)))
        ones = white.sum(1)
        whitened = white @ columns
        whitened -= np.outer(ones, ones @ whitened / (ones @ ones))
        return len(points) / 2 * np.log((whitened**2).sum(0))

    def believe(self, points: Array, at_least: Array | float = -np.inf) -> None:
        """Take the predictions at these points for data, so that no doubt is left there."""
        if len(points):
            self._residuals = np.append(self._residuals, np.maximum(self.predict(points)[0], at_least) - self._mean)
            self._points = np.vstack([self._points, points])
            self._seen = self._scaled(self.features(self._points))
            self._factorise(_covariance(self._seen, self._seen))
            self._weights = self._whitener.T @ (self._whitener @ self._residuals)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the noiseless value."""
        scaled = self._scaled(self.features(points))
        cross = _covariance(scaled, self._seen)
        left = scaled.amplitudes**2 + (scaled.effects**2).sum(1) - ((cross @ self._whitener.T) ** 2).sum(1)
        return self._mean + cross @ self._weights, np.sqrt(self._variance * np.maximum(left, 1e-12))

    def features(self, points: Array) -> _Features:
        """Copies of a process are mostly asked about the same points in turn, so they share the latest answer."""
        key = points.tobytes()
        if key not in self._latest_features:
            self._latest_features.clear()
            self._latest_features[key] = self._new_features(points)
        return self._latest_features[key]

    def _new_features(self, points: Array) -> _Features:
        active = self._domain.active(points)
        in_use = active[:, self._ordered]
        offsets = np.where(in_use, points[:, self._ordered] - 0.5, 0.0)
        at_level = active[:, self._level_axes] & (abs(points[:, self._level_axes] - self._level_places) < 1e-9)
        # Two levels are 1 apart. The slope and the bend have the mean 0, and the variances 3/4 and 1/3.
        places = np.hstack([offsets, at_level / np.sqrt(2)])
        effects = np.hstack([3 * offsets, np.where(in_use, 8 * offsets**2 - 2 / 3, 0.0), at_level])
        return _Features(places, effects, active[:, self._condition_axes].astype(float))

    def loss(self, scores: Array, features: _Features, values: Array) -> tuple[float, Array]:
        """Minus the log of the posterior density of the settings, and its gradient.

        `scores` are the settings' logarithms, in deviations from their priors' means.
        """
        self._set(scores)
        places, effects, amplitudes = self._scaled(features)
        reach = np.sqrt(5 * squared_distances(places, places))
        decay = np.exp(-reach) * np.outer(amplitudes, amplitudes)
        matern = decay * (1 + reach * (1 + reach / 3))
        self._solve(matern + effects @ effects.T, values)
        # A change dK of the covariance changes the log-likelihood by the sum of pull·dK.
        pull = (np.outer(self._weights, self._weights / self._variance) - self._whitener.T @ self._whitener) / 2
        stretch = pull * decay * (1 + reach) * (10 / 3)
        by_place = stretch.sum(1) @ places**2 - (places * (stretch @ places)).sum(0)
        slopes = [
            np.bincount(self._place_axes, by_place),
            np.bincount(self._effect_axes, (effects * (pull @ effects)).sum(0)),
            2 * (pull * matern).sum(1) @ features.conditions,
            [self.nugget * pull.trace()],
        ]
        misfit = len(values) / 2 * np.log(self._variance) - np.log(self._whitener.diagonal()).sum()
        return misfit + scores @ scores / 2, scores - np.concatenate(slopes) * self._prior_deviations

    def _set(self, scores: Array) -> None:
        self._scores = scores.copy()
        logs = self._prior_means + self._prior_deviations * scores
        dim = self._domain.dim
        self.lengths = np.exp(logs[:dim])
        self.nugget = float(np.exp(logs[-1]))
        self._effect_sizes = np.exp(logs[dim : 2 * dim] / 2)[self._effect_axes]
        self._log_amplitudes = logs[2 * dim : -1]

    def _scaled(self, features: _Features) -> _Scaled:
        return _Scaled(
            features.places / self.lengths[self._place_axes],
            features.effects * self._effect_sizes,
            np.exp(features.conditions @ self._log_amplitudes),
        )

    def _factorise(self, covariance: Array) -> None:
        self._whitener = whitener(covariance + self.nugget * np.eye(len(covariance)))

    def _solve(self, covariance: Array, values: Array) -> None:
        """With the likeliest mean and variance."""
        self._factorise(covariance)
        ones = self._whitener.sum(1)
        self._mean = ones @ (self._whitener @ values) / (ones @ ones)
        self._residuals = values - self._mean
        self._weights = self._whitener.T @ (self._whitener @ self._residuals)
        self._variance = max(self._residuals @ self._weights / len(values), 1e-12) if np.ptp(values) > 0 else 1.0


def condition_axes(active: NDArray[np.bool_]) -> NDArray[np.intp]:
    """One axis for each set of conditional axes that are active together in these rows, the largest sets first."""
    _, axes, sizes = np.unique(np.packbits(active, axis=0), axis=1, return_index=True, return_counts=True)
    axes = axes[np.lexsort((axes, -sizes))]
    return axes[~active[:, axes].all(0)]


def _covariance(a: _Scaled, b: _Scaled) -> Array:
    reach = np.sqrt(5 * squared_distances(a.places, b.places))
    matern = np.exp(-reach) * (1 + reach * (1 + reach / 3))
    return matern * np.outer(a.amplitudes, b.amplitudes) + a.effects @ b.effects.T
