"""Which parameters matter: how far shuffling each one moves the model behind `predict`.

A search moves all its parameters toward the best point together, so even an idle one comes to correlate with the
value. A model of them all is not misled by that, and it sees parameters that act only together.
"""

from dataclasses import dataclass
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
    """

    shares: dict[str, float]
    explained: float = 0.0
    reason: str | None = None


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
        found[goal] = importance.shares and importance.shares | unmodelled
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
    effects = _effects(model, domain, axes, points[rows], active[rows])
    if not (explained >= LEAST_EXPLAINED and effects.sum() > 0):
        return Importance({}, reason="a model of the results does not predict held-out ones well enough")
    return Importance({names[axes[k]]: float(effects[k] / effects.sum()) for k in np.argsort(-effects)}, explained)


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
    model: Predictor, domain: Domain, axes: NDArray[np.intp], points: Array, active: NDArray[np.bool_]
) -> Array:
    """For each of the model's axes, the mean square by which another value on it moves the prediction, in any unit."""
    # Drawing from the results, and not from the whole space, keeps the model from guessing where it has seen nothing.
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(points), size=(2, _DRAWS))
    draws = points[drawn]
    # An inactive axis gets a value from a trial that used it, which counts wherever a swap makes the axis active.
    conditional = np.flatnonzero(active.any(axis=0) & ~active.all(axis=0))
    for axis in conditional:
        unset = ~active[drawn, axis]
        draws[unset, axis] = rng.choice(points[active[:, axis], axis], unset.sum())
    first, second = draws

    def predict(swapped: int | None) -> Array:
        mixed = np.where(np.arange(domain.dim) == swapped, second, first)
        return model.predict(mixed)[0]

    base = predict(None)
    moves = np.array([predict(axis) / 2 - base / 2 for axis in axes])
    return np.mean((moves / (np.abs(moves).max() or 1.0)) ** 2, axis=1)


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
