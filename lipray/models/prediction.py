"""Predictions in the values' own units, with a spread that is checked against held-out results.

A search crowds its trials around the best point, and a model that is tuned to them is too sure of itself elsewhere.
So whole clusters of trials are held out, the model is tuned again without them, and each cluster has one vote.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import rankdata

from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.models.warps import LogWarp, Warp
from lipray.space.domain import Domain
from lipray.space.parameters import Array

Rows = NDArray[np.intp]

FEWEST_POINTS = 3
# Below this share of the held-out variance, a model is said to explain too little.
LEAST_EXPLAINED = 0.3

# Tuned on lipray_bench's practice tasks and on its reaction tables. Values run from 0 at the best to 1.
_LOG_OFFSET = 0.1
_OFFSET_IN_MEDIANS = 10.0  # where a few values dwarf the rest, the offset follows the rest
_MIRRORED = LogWarp(1.0, -_LOG_OFFSET)  # of the distance below the worst
_HIGHEST_FROM_THE_BEST = 1.6  # without a limit, the far tail of a log-normal value would decide its mean
_LOWEST_FROM_THE_WORST = -0.2
_LOG_FADES = (0.5, 0.7)  # as the typical value nears the worst, as yields do 0, poor regions vary less
_WIDEST_CLUSTER = 0.15  # times the root of the number of active axes
_LARGEST_ERROR = 4.0  # in standard deviations, so that one surprise does not widen every interval
_CROWDED = 0.5  # the share of trials with neighbours from which the held-out errors alone set the spread
_MOST_TABLE_LEVELS = 5
_PRIOR_WIDENING = 1.4
_PRIOR_VOTES = 2.0
_FEWEST_NEIGHBOURS = 4  # to measure the error close to a trial
_LEAST_WEIGHT = 0.05

# These bound the cost.
_MOST_ROWS = 600
_EARLIEST_ROWS = 100  # which are spread out, and so are always kept
_MOST_TUNING_ROWS = 120
_TUNING_STEPS = 25
_FOLDS = 6

_TINY = 1e-100
_NORMAL_QUARTILE = ndtri(0.75)
_NORMAL_NODES = ndtri((np.arange(24) + 0.5) / 24)
_NORMAL_NODES /= _NORMAL_NODES.std()


class Moments(NamedTuple):
    mean: Array
    sd: Array


class _Process(GaussianProcess):
    """It predicts a measurement, with its noise, on the values' own scale. None lies below `floor`."""

    def learn(self, points: Array, values: Array, warp: Warp, floor: float) -> "_Process":
        """The first rows tune it."""
        self._floor = floor
        self.fit(points[:_MOST_TUNING_ROWS], values[:_MOST_TUNING_ROWS], steps=_TUNING_STEPS, warps=[warp])
        if len(points) > _MOST_TUNING_ROWS:
            self.fit(points, values, warps=[warp])
        return self

    def moments(self, points: Array) -> Moments:
        mean, deviation = self.predict(points)
        nodes = mean[:, None] + np.hypot(deviation, self.noise)[:, None] * _NORMAL_NODES
        if isinstance(self.warp, LogWarp):
            farthest = _LOWEST_FROM_THE_WORST if self.warp == _MIRRORED else _HIGHEST_FROM_THE_BEST
            nodes = np.minimum(nodes, np.maximum(mean[:, None], self.warp(np.array(farthest))))
        nodes = self.warp.inverse(nodes)
        return Moments(np.maximum(nodes, self._floor).mean(axis=1), nodes.std(axis=1))


class Predictor:
    """A mixture of two Gaussian processes: one of the minimised values, and one of their logarithms above the best.

    The second knows that poor regions tend to vary more than good ones. In a table whose values pile up at the worst
    it is the other way round, and the logarithms are taken from there.

    Args:
        typical: random points of the part of the domain that is searched.
        floor: a value that cannot be beaten.
        axes: true on those to model. By default all are.

    Attributes:
        explained: the share of the variance of held-out values that it predicts, from 0 to 1.
        explained_nearby: in a crowded search, the same for the values' ranks, where their neighbours are known.
    """

    def __init__(
        self,
        domain: Domain,
        points: Array,
        values: Array,
        typical: Array,
        floor: float | None,
        axes: NDArray[np.bool_] | bool = True,
    ) -> None:
        rows = _kept_rows(len(values))
        self._lowest = float(values[rows].min())
        # Halves keep the span of the largest floats finite.
        self._half_span = float(values[rows].max() / 2 - self._lowest / 2)
        self._processes: dict[Warp, _Process] = {}
        self.explained = self.explained_nearby = 0.0
        if self._half_span > 0:
            self._domain = domain
            self._typical = typical
            self._axes = axes
            self._active = domain.active(typical)
            clusters = self._clusters(points[rows])
            order = _each_cluster_in_turn(clusters)
            self._floor = -np.inf if floor is None else min(self._scaled(floor), 0.0)
            self._learn(points[rows[order]], self._scaled(values[rows[order]]), clusters[order])

    def predict(self, points: Array) -> Moments:
        if not self._processes:
            return Moments(np.full(len(points), self._lowest), np.zeros(len(points)))
        mean, sd = _mixed({warp: process.moments(points) for warp, process in self._processes.items()}, self._weights)
        sd = np.maximum(self._widening * sd, self._least_sd)
        return Moments(2 * (self._lowest / 2 + self._half_span * mean), 2 * sd * self._half_span)

    def _scaled(self, values: Any) -> Any:
        return (values / 2 - self._lowest / 2) / self._half_span

    def _process(self, points: Array, values: Array, warp: Warp) -> _Process:
        kernel = MixedKernel(self._domain, self._active, axes=self._axes)
        return _Process(kernel).learn(points, values, warp, self._floor)

    def _learn(self, points: Array, values: Array, clusters: Rows) -> None:
        """The first rows are one of each cluster."""
        votes = 1 / np.bincount(clusters)[clusters]
        median = float(np.median(values[: clusters.max() + 1]))
        plain = Warp()
        logarithmic = LogWarp(0.0, min(_LOG_OFFSET, _OFFSET_IN_MEDIANS * median) or _LOG_OFFSET)
        is_a_table = _is_a_table(self._domain)
        warps = [plain, logarithmic, _MIRRORED] if is_a_table else [plain, logarithmic]
        processes = {warp: self._process(points, values, warp) for warp in warps}
        held_out = {warp: self._held_out(points, values, clusters % _FOLDS, warp) for warp in warps}
        weights = _precisions(held_out, values, votes)
        near_the_worst = float(np.interp(processes[plain].moments(self._typical).mean.mean(), _LOG_FADES, [0, 1]))
        crowding = 0.0 if is_a_table else min(float(np.mean(votes < 1)) / _CROWDED, 1)
        # A search that crowded may never have seen the worst, and only the logarithms allow for that.
        weights[logarithmic] *= max(1 - near_the_worst, crowding)
        if is_a_table:
            weights[_MIRRORED] = near_the_worst * weights[plain]
        least = _LEAST_WEIGHT * max(weights.values())
        self._weights = {warp: weight for warp, weight in weights.items() if weight >= least}
        self._processes = {warp: processes[warp] for warp in self._weights}
        mixed = _mixed(held_out, self._weights)
        self._widening = _widening(mixed, values, votes) ** ((1 + crowding) / 2)
        self.explained = self.explained_nearby = _explained(values, mixed.mean, votes)
        self._least_sd = 0.0
        if (votes < 1).sum() >= _FEWEST_NEIGHBOURS:
            folds = np.arange(len(values)) % _FOLDS
            held_out = {warp: self._held_out(points, values, folds, warp) for warp in self._weights}
            nearby = _mixed(held_out, self._weights)
            self.explained_nearby = _explained(rankdata(values), rankdata(nearby.mean), np.ones(len(values)))
            # The error among neighbours is mostly noise, which a model that is tuned to few results takes for signal.
            self._least_sd = float(np.median(np.abs(values - nearby.mean)[votes < 1]) / _NORMAL_QUARTILE)

    def _held_out(self, points: Array, values: Array, folds: Rows, warp: Warp) -> Moments:
        moments = np.empty((2, len(values)))
        for fold in np.unique(folds):
            held = folds == fold
            moments[:, held] = self._process(points[~held], values[~held], warp).moments(points[held])
        return Moments(moments[0], np.maximum(moments[1], _TINY))

    def _clusters(self, points: Array) -> Rows:
        """A label for each row. A cluster is about as wide as an untried point is far from the nearest trial."""
        embedded = MixedKernel(self._domain).embed(np.vstack([points, self._typical]))
        places, typical = np.split(embedded.places, [len(points)])
        distances = cdist(places, places)
        radius = min(
            float(np.median(cdist(typical, places).min(axis=1))),
            _WIDEST_CLUSTER * float(np.sqrt(self._active.sum(axis=1).mean())),
        )
        clusters = _covering(distances <= radius)
        if clusters.max() + 1 < _FOLDS:
            clusters = _covering(distances == 0)
        return clusters if clusters.any() else np.arange(len(points))


def _explained(values: Array, predicted: Array, votes: Array) -> float:
    variance = votes @ (values - np.average(values, weights=votes)) ** 2
    return max(float(1 - votes @ (values - predicted) ** 2 / variance), 0.0)


def _is_a_table(domain: Domain) -> bool:
    """Its levels are too coarse for trials to crowd, though next ones may share a cluster."""
    return bool((domain.categorical | ((domain.levels > 0) & (domain.levels <= _MOST_TABLE_LEVELS))).all())


def _kept_rows(count: int) -> Rows:
    """They are chosen without a look at the values, which would favour lucky ones."""
    later = np.random.default_rng(0).permutation(np.arange(_EARLIEST_ROWS, count))[: _MOST_ROWS - _EARLIEST_ROWS]
    return np.append(np.arange(min(count, _EARLIEST_ROWS)), np.sort(later))


def _covering(close: NDArray[np.bool_]) -> Rows:
    """Each row that is in no cluster yet begins one, with the free rows that are close to it."""
    clusters = np.full(len(close), -1)
    for row in range(len(close)):
        if clusters[row] < 0:
            clusters[close[row] & (clusters < 0)] = clusters.max() + 1
    return clusters


def _each_cluster_in_turn(clusters: Rows) -> Rows:
    """The first row of every cluster, then the second of every one, and so on."""
    earlier_members = np.tril(clusters[:, None] == clusters, -1).sum(axis=1)
    return np.argsort(earlier_members, kind="stable")


def _precisions(held_out: dict[Warp, Moments], values: Array, votes: Array) -> dict[Warp, float]:
    """For each warp, the inverse of its typical variance, once that is made to fit its errors."""
    logs = {
        warp: np.average(np.log(moments.sd * _widening(moments, values, votes)), weights=votes)
        for warp, moments in held_out.items()
    }
    return {warp: float(np.exp(-2 * log)) for warp, log in logs.items()}


def _mixed(parts: dict[Warp, Moments], weights: dict[Warp, float]) -> Moments:
    shares = np.array(list(weights.values())) / sum(weights.values())
    means, sds = np.transpose([parts[warp] for warp in weights], (1, 0, 2))
    mean = shares @ means
    return Moments(mean, np.sqrt(shares @ (sds**2 + (means - mean) ** 2)))


def _widening(held_out: Moments, values: Array, votes: Array) -> float:
    """The factor that makes the standard deviations fit the errors."""
    errors = np.minimum(np.abs(values - held_out.mean) / held_out.sd, _LARGEST_ERROR)
    return float(np.sqrt((votes @ errors**2 + _PRIOR_VOTES * _PRIOR_WIDENING**2) / (votes.sum() + _PRIOR_VOTES)))
