"""Which parameters matter: how far shuffling each one moves a Gaussian process that is fitted to the results.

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
from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.models.numerics import own_arithmetic
from lipray.models.prediction import LEAST_EXPLAINED
from lipray.results.observations import Observations
from lipray.space.domain import Domain
from lipray.space.parameters import Array

if TYPE_CHECKING:
    from lipray.results.summary import Summary

# The model's cost is cubic in its rows, and each axis adds a length scale to tune.
_MOST_ROWS = 250
_MOST_AXES = 30
_SCREENED_ROWS = 20_000
_APART = 0.01  # in the cube; closer points would repeat each other, and flatter the test on held-out ones
_FAR_APART = 0.12
_DRAWS = 1024
_FOLDS = 10
_TUNING_STEPS = 50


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
    active = domain.active(points)
    least = int(min(10 + 2 * active.sum(axis=1).mean(), domain.size))
    if len(costs) < least:
        return Importance({}, reason=f"it takes at least {least:,} results, and there are {len(costs):,}")
    costs = _means_of_replicates(points, costs)
    pool = pooled(costs, 3 * _MOST_ROWS)
    places = coordinates(points[pool], domain)
    kept = separated(cdist(places, places), _APART, _MOST_ROWS)
    rows = pool[kept]
    places = places[kept]
    # The crowd near the best point would outvote the rest of the space, so there it is stood for by a few rows.
    spread = separated(cdist(places, places), _FAR_APART * domain.dim**0.5, _MOST_ROWS)
    spread = spread if len(spread) >= _FOLDS else np.arange(len(rows))
    values = _tamed(costs[rows], spread)
    if len(rows) < min(least, _FOLDS) or not values.any():
        return Importance({}, reason="the results are too much alike")
    axes = _likeliest_axes(points, active, costs)
    model = GaussianProcess(MixedKernel(domain, active[rows], axes=np.isin(np.arange(domain.dim), axes)))
    model.fit(points[rows], values, steps=_TUNING_STEPS)
    explained = _explained(model, points[rows], values)
    model.fit(points[rows], values)
    effects = _effects(model, domain, axes, points[rows[spread]], active[rows[spread]])
    if not (explained >= LEAST_EXPLAINED and effects.sum() > 0):
        return Importance({}, reason="a model of the results does not predict held-out ones well enough")
    return Importance({names[axes[k]]: float(effects[k] / effects.sum()) for k in np.argsort(-effects)}, explained)


def _means_of_replicates(points: Array, costs: Array) -> Array:
    """One row will stand for a repeated point, and that must not be its luckiest."""
    _, groups, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    groups = groups.ravel()
    return np.bincount(groups, costs / counts[groups]).astype(float)[groups]


def _effects(
    model: GaussianProcess, domain: Domain, axes: NDArray[np.intp], points: Array, active: NDArray[np.bool_]
) -> Array:
    """For each of the model's axes, the mean square by which another value on it moves the prediction."""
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
    return np.array([np.mean((predict(axis) - base) ** 2) for axis in axes])


def _tamed(costs: Array, spread: NDArray[np.intp]) -> Array:
    """From 0 to 1, with far outliers cut back so that a few disasters do not decide everything."""
    excess = above_best(costs)[0]
    return above_best(np.minimum(excess, 4 * np.quantile(excess[spread], 0.75) or 1.0))[0]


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


def _explained(model: GaussianProcess, points: Array, values: Array) -> float:
    folds = np.arange(len(values)) % _FOLDS
    errors = np.empty(len(values))
    for fold in np.unique(folds):
        held = folds == fold
        model.fit(points[~held], values[~held])
        errors[held] = model.predict(points[held])[0] - values[held]
    return float(1 - np.mean(errors**2) / values.var())
