"""The one maximiser of acquisitions: over all points of a small domain, and otherwise by rounds of mutation.

In each round, the best point also tries the other values of every choice that has features, or a shortlist of them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lipray.acquisition.shortlists import shortlist
from lipray.space.branches import Branches, Labels, places_in_branch
from lipray.space.parameters import Array

# The log of what each point promises, given the points and their branches.
Acquisition = Callable[[Array, Labels], Array]

# These bound the cost of a proposal.
_LARGEST_GRID = 10_000  # points, all of which are scored
_MOST_GRID_WORK = 250_000  # such points times the model's rows
_RANDOM_CANDIDATES = 32
_MUTANTS = 48  # in each round, and twice as many in the first
_BLENDS = 48
_CARRIED = 32  # candidates that the next proposal starts from

# Tuned on lipray_bench's practice tasks.
_PARENTS = 6
_LOG_STEP_SIZES = (-1.3, 0.0)  # in reaches, to the base 10
_LEAST_LEVEL_STEP = 0.7  # in levels
_CATEGORY_RATE = 0.25  # how often a category changes, for each move of an ordered axis
_MOST_MOVED_AXES = 20  # as in DYCORS (Regis and Shoemaker, 2013)
_BLEND_SHARES = (-0.3, 0.7)
_TIE_BREAK = 1e-6  # far above rounding errors, and below any real difference


class Maximiser:
    """It keeps the best candidates of every branch from one proposal to the next.

    Args:
        reaches: of each round of mutation after the first, in length scales.
    """

    def __init__(self, branches: Branches, reaches: Sequence[float], rng: np.random.Generator) -> None:
        self._reaches = reaches
        self._branches = branches
        self._domain = branches.domain
        self._rng = rng
        self._carried = np.empty((0, self._domain.dim))

    def ranked(self, acquisition: Acquisition, leaders: Array, lengths: Array, *, rows: int, far: bool = True) -> Array:
        """Snapped, allowed points, the most promising first.

        Args:
            leaders: good points to start from, the best first.
            lengths: how far a step may reach on each axis. One whose length is 0 stays as in the first leader.
            rows: how many results the models hold, which sets the cost of a score.
            far: whether to try random points too.
        """
        branches = self._branches
        most = int(min(_LARGEST_GRID, _MOST_GRID_WORK / rows))
        if self._domain.size <= most:
            # Untried categories all tie, and their order in the space must not decide.
            scores = acquisition(self._grid, branches.of(self._grid)) + _TIE_BREAK * self._rng.random(len(self._grid))
            return self._grid[np.argsort(-scores)]
        starts = [self._carried, self._mutants(leaders, 2 * _MUTANTS, lengths), self._blends(leaders)]
        if far:
            starts.append(branches.draw(self._rng.integers(len(branches), size=_RANDOM_CANDIDATES)))
        new = np.vstack([*starts, *self._other_choices(leaders, lengths, most)])
        points, labels, scores = new[:0], np.empty(0, np.intp), np.empty(0)
        for reach in (*self._reaches, 0):
            if not lengths.all():
                new = self._domain.repair(np.where(lengths == 0, leaders[0], new), leaders[0])
            new_labels = branches.of(new)
            scores = np.append(scores, acquisition(new, new_labels))
            order = np.argsort(-scores)
            points, labels, scores = (
                np.vstack([points, new])[order],
                np.append(labels, new_labels)[order],
                scores[order],
            )
            if reach:
                new = self._mutants(points[best_of_all_and_each(labels)], _MUTANTS, reach * lengths)
                new = np.vstack([new, *self._other_choices(points, lengths, most)])
        # The very best are near copies of one point, so take from all through the better half of each branch.
        by_place = np.argsort(places_in_branch(labels), kind="stable")
        self._carried = points[by_place[np.geomspace(1, len(points) // 2, _CARRIED).astype(int) + np.arange(_CARRIED)]]
        return points

    @cached_property
    def _grid(self) -> Array:
        return self._domain.grid()

    def _mutants(self, ranked: Array, count: int, lengths: Array) -> Array:
        """Some active axes move, by steps of many sizes. One that a switch wakes gets any value."""
        domain = self._domain
        rng = self._rng
        parents = ranked[(len(ranked) * rng.random(count) ** 2).astype(int)]
        active = domain.active(parents)
        sizes = np.maximum((active & (lengths > 0)).sum(1, keepdims=True), 1)
        rates = np.maximum(np.minimum(_MOST_MOVED_AXES / sizes, 1) * rng.random((count, 1)), 1 / sizes)
        chances = rng.random(parents.shape) / rates
        steps = lengths * 10 ** rng.uniform(*_LOG_STEP_SIZES, (count, 1))
        steps = np.maximum(steps, _LEAST_LEVEL_STEP / np.where(domain.levels > 0, domain.levels, np.inf))
        steps = np.where((chances < 1) & ~domain.categorical, steps * rng.standard_normal(parents.shape), 0.0)
        redrawn = ~active | (domain.categorical & (chances < _CATEGORY_RATE))
        return domain.repair(np.where(redrawn, rng.random(parents.shape), parents + steps), parents)

    def _other_choices(self, ranked: Array, lengths: Array, most: int) -> Iterator[Array]:
        """For each axis with features, the best point at which it is active, with other choices on it."""
        domain = self._domain
        for axis, features in domain.features.items():
            if lengths[axis] and len(holders := ranked[domain.active(ranked)[:, axis]]):
                count = max(most // len(domain.features), _MUTANTS)
                levels = shortlist(features, domain.level(holders, axis), count, self._rng)
                points = np.tile(holders[0], (len(levels), 1))
                points[:, axis] = (levels + 0.5) / domain.levels[axis]
                points = domain.snap(points)
                yield points[domain.allowed(points)]

    def _blends(self, leaders: Array) -> Array:
        """Points between two leaders, or a little beyond, since good points tend to lie along curves."""
        domain = self._domain
        first, second = self._rng.choice(leaders, (2, min(_BLENDS, len(leaders) ** 2 // 2 + 1)))
        shares = self._rng.uniform(*_BLEND_SHARES, (len(first), 1))
        is_shared = domain.active(second) & ~domain.categorical & ~domain.switches
        return domain.repair(np.where(is_shared, first + shares * (second - first), first), first)


def best_of_all_and_each(labels: Labels) -> NDArray[np.intp]:
    """Of ranked points with these labels, the first few and the first of each branch."""
    return np.union1d(np.arange(min(_PARENTS, len(labels))), np.unique(labels, return_index=True)[1])
