"""Which parameters matter: how far shuffling each one moves the model behind `predict`.

A search moves all its parameters toward the best point together, so even an idle one comes to correlate with the
value. A model of them all is not misled by that, and it sees parameters that act only together.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from lipray.bounds.thinning import above_best, coordinates, pooled, separated
from lipray.errors import warn
from lipray.models.numerics import own_arithmetic
from lipray.models.prediction import LEAST_EXPLAINED, Predictor
from lipray.results.observations import Observations
from lipray.space.domain import Domain
from lipray.space.parameters import Array

if TYPE_CHECKING:
    from lipray.results.summary import Summary

_MOST_ROWS = 250
_MOST_AXES = 30  # each takes its own predictions
_SCREENED_ROWS = 20_000
_APART = 0.01  # in the cube
_FAR_APART = 0.12
_DRAWS = 1024
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Importance:
    """Shares that sum to 1, the largest first; or none, and a clause on why.

    Attributes:
        explained: the part of the variance of held-out values that the model predicts.
        features: for a choice that has them, the part of its share that is due to each.
    """

    shares: dict[str, float]
    explained: float = 0.0
    reason: str | None = None
    features: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def itemised(self) -> dict[str, float]:
        """The same with a share for each feature, as "ligand: bulk". The choice keeps what they do not tell."""
        shares = dict(self.shares)
        for name, parts in self.features.items():
            shares |= {f"{name}: {feature}": part * shares[name] for feature, part in parts.items()}
            shares[name] *= max(1 - sum(parts.values()), 0.0)
        return dict(sorted(shares.items(), key=lambda entry: -entry[1]))


def importance_of(summary: "Summary") -> dict[str, Any]:
    """`Result.importance`. Where the shares cannot be told, it warns, and there are none."""
    seen = Observations(summary)
    found = {}
    for goal in seen.signs:
        importance = estimate(seen, goal)
        if importance.reason:
            subject = f" for {goal!r}" if seen.settings.several_goals else ""
            warn(f"It cannot be told which parameters matter{subject}: {importance.reason}.")
        unmodelled = {name: 0.0 for name in seen.space.names if name not in importance.shares}
        found[goal] = importance.shares and importance.itemised | unmodelled
    return seen.by_goal(found)


@own_arithmetic()
def estimate(seen: Observations, goal: str) -> Importance:
    domain = seen.domain
    names = seen.space.axis_names
    costs = seen.costs(goal)
    points = seen.points[np.isfinite(costs)]
    costs = costs[np.isfinite(costs)]
    if not len(costs) or not domain.dim:
        return Importance({}, reason="no parameter varies" if len(costs) else "there are no results")
    least = int(min(10 + 2 * domain.active(points).sum(axis=1).mean(), domain.size))
    if len(costs) < least:
        return Importance({}, reason=f"it takes at least {least:,} results, and there are {len(costs):,}")
    points, costs = _means_of_replicates(points, costs)
    active = domain.active(points)
    rows = _spread_rows(points, costs, domain)
    if len(rows) < min(least, _FEWEST_ROWS) or not above_best(costs)[1]:
        return Importance({}, reason="the results are too much alike")
    axes = _likeliest_axes(points, active, costs)
    costs = _tamed(costs, rows)
    model = seen.predictor(points, costs, np.isin(np.arange(domain.dim), axes))
    explained = max(model.explained, model.explained_nearby)  # the shares describe the places that were tried
    features = _likeliest_features(domain, axes, points, active, costs)
    effects, of_features = _effects(model, domain, axes, features, points[rows], active[rows])
    if not (explained >= LEAST_EXPLAINED and effects.sum() > 0):
        return Importance({}, reason="a model of the results does not predict held-out ones well enough")
    shares = {names[axes[k]]: float(effects[k] / effects.sum()) for k in np.argsort(-effects)}
    return Importance(shares, explained, features={names[axis]: parts for axis, parts in of_features.items()})


def _means_of_replicates(points: Array, costs: Array) -> tuple[Array, Array]:
    """One row for each point, in their order. The scatter of replicates is nothing that a parameter could explain."""
    _, first, groups, counts = np.unique(points, axis=0, return_index=True, return_inverse=True, return_counts=True)
    groups = groups.ravel()
    means = np.bincount(groups, costs / counts[groups]).astype(float)
    return points[np.sort(first)], means[np.argsort(first)]


def _spread_rows(points: Array, costs: Array, domain: Domain) -> NDArray[np.intp]:
    """The crowd near the best point would outvote the rest of the space, so there it is stood for by a few rows."""
    pool = pooled(costs, 3 * _MOST_ROWS)
    places = coordinates(points[pool], domain)
    distances = cdist(places, places)
    spread = separated(distances, _FAR_APART * domain.dim**0.5, _MOST_ROWS)
    return pool[spread if len(spread) >= _FEWEST_ROWS else separated(distances, _APART, _MOST_ROWS)]


def _effects(
    model: Predictor,
    domain: Domain,
    axes: NDArray[np.intp],
    features: dict[int, list[str]],
    points: Array,
    active: NDArray[np.bool_],
) -> tuple[Array, dict[int, dict[str, float]]]:
    """For each of the model's axes, the mean square by which another value on it moves the prediction, in any unit.

    And by axis, the part of that which is due to each of these `features`.
    """
    # Drawing from the results, and not from the whole space, keeps the model from guessing where it has seen nothing.
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(points), size=(2, _DRAWS))
    draws = points[drawn]
    # An inactive axis gets a value from a trial that used it, which counts wherever a swap makes the axis active.
    conditional = np.flatnonzero(active.any(axis=0) & ~active.all(axis=0))
    for axis in conditional:
        unset = ~active[drawn, axis]
        draws[unset, axis] = rng.choice(points[active[:, axis], axis], unset.sum())
    first, second = map(domain.with_features, draws)
    base = model.predict(first)[0]

    def effects(swaps: list[NDArray[np.bool_]]) -> Array:
        moves = np.array([model.predict(np.where(swap, second, first))[0] / 2 - base / 2 for swap in swaps])
        return np.mean((moves / (np.abs(moves).max() or 1.0)) ** 2, axis=1)

    owners = np.array([*range(domain.dim), *(axis for axis, _ in domain.feature_columns)])
    headings = np.array([None] * domain.dim + [name for _, name in domain.feature_columns])
    of_features = {}
    for owner, names in features.items():
        swaps = [(owners == owner) & (headings == name) for name in names]
        parts = effects([*swaps, (owners == owner) & ~np.any(swaps, axis=0)])
        of_features[owner] = dict(zip(names, (parts[:-1] / (parts.sum() or 1.0)).tolist(), strict=True))
    return effects([owners == axis for axis in axes]), of_features


def _likeliest_features(
    domain: Domain, axes: NDArray[np.intp], points: Array, active: NDArray[np.bool_], costs: Array
) -> dict[int, list[str]]:
    """For each of these axes that has features, all of a few, or of many those that `_likeliest_axes` picks."""
    found = {}
    for axis in sorted(domain.features.keys() & set(axes.tolist())):
        features = domain.features[axis]
        rows = np.flatnonzero(active[:, axis])[: 4 * _MOST_ROWS]
        places = features.places[domain.level(points[rows], axis)].astype(float)
        columns = _likeliest_axes(places, np.ones(places.shape, bool), costs[rows])
        found[axis] = list(dict.fromkeys(features.columns[column] for column in columns))
    return found


def _tamed(costs: Array, spread: NDArray[np.intp]) -> Array:
    """With far outliers cut back, so that a few disasters do not decide everything."""
    excess = above_best(costs)[0]
    return np.minimum(costs, costs[excess <= (4 * np.quantile(excess[spread], 0.75) or 1.0)].max())


def _likeliest_axes(points: Array, active: NDArray[np.bool_], costs: Array) -> NDArray[np.intp]:
    """All of a few axes that were used. Of many, those along which a parabola best follows the ranks of the values."""
    used = np.flatnonzero(active.any(axis=0))
    if len(used) <= _MOST_AXES:
        return used
    every = len(points) // _SCREENED_ROWS + 1
    ranks = rankdata(costs[::every])
    counted = active[::every, used]

    def centred(term: Array) -> Array:
        mean = (term * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
        return (term - mean) * counted

    linear = centred(points[::every, used])
    scores = np.zeros(len(used))
    for term in (linear, centred(linear**2)):
        size = (term**2).sum(axis=0)
        scores += np.divide((ranks @ term) ** 2, size, out=np.zeros(len(used)), where=size > 0)
    return used[np.sort(np.argsort(-scores)[:_MOST_AXES])]
