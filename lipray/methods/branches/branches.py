"""A conditional domain's branches: the parts of it in which the same parameters are active."""

import numpy as np
from numpy.typing import NDArray

from lipray.methods.shared.history import Rows
from lipray.models.gp_conditional import condition_axes
from lipray.space.domain import Domain
from lipray.space.parameters import Array

Labels = NDArray[np.intp]

_SAMPLE_SIZE = 512
_DEEPENINGS = 3  # each can find the conditions that are nested one level further in
_MOST_BRANCHES = 24
_LEAST_TRIALS_PER_BRANCH = 4


class Branches:
    """Numbers the branches from 0.

    Independent conditions multiply into more branches than a budget can try. Then only the conditions that govern the
    most parameters tell branches apart, and the switches of the others are searched like any parameter.

    Attributes:
        active: for a sample in which every condition that could be found holds somewhere, which axes are active.
        sizes: how many axes are active in each branch, on average.
        shares: how much of a first design each deserves: more if it is large, or likely at random.
    """

    def __init__(self, domain: Domain, trials: int, rng: np.random.Generator) -> None:
        self._domain = domain
        self._rng = rng
        self._sample = domain.sample(_SAMPLE_SIZE, rng)
        for _ in range(_DEEPENINGS):
            self._sample = np.vstack([self._sample, self._redrawn(self._where_rare_axes_are_active())])
        self.active = domain.active(self._sample)
        self._choose_conditions(min(max(trials // _LEAST_TRIALS_PER_BRANCH, 2), _MOST_BRANCHES))
        labels = self.of(self._sample)
        self._members = [np.flatnonzero(labels == label) for label in range(len(self))]
        self.sizes = np.array([self.active[rows].sum(1).mean() for rows in self._members])
        chances = (np.bincount(labels[:_SAMPLE_SIZE], minlength=len(self)) + 1) / _SAMPLE_SIZE
        weights = np.sqrt(np.maximum(chances, 1 / len(self) ** 2) * self.sizes)
        self.shares = weights / weights.sum()

    def __len__(self) -> int:
        return len(self._codes)

    def of(self, points: Array) -> Labels:
        """Each row's branch. One that the sample missed joins a neighbour."""
        codes = self._code(self._domain.active(points), self._axes)
        return np.minimum(np.searchsorted(self._codes, codes), len(self) - 1)

    def draw(self, labels: Labels) -> Array:
        """A random allowed point for each label. A constraint may push it into another branch."""
        rows = [self._members[label][self._rng.integers(len(self._members[label]))] for label in labels]
        points = self._sample[rows]
        return self._domain.repair(np.where(self._domain.switches, points, self._domain.drawn(len(points), self._rng)))

    def _choose_conditions(self, most: int) -> None:
        self._axes: Rows = np.empty(0, np.intp)
        self._codes = np.zeros(1)
        for axis in condition_axes(self.active):
            axes = np.append(self._axes, axis)
            codes = np.unique(self._code(self.active, axes))
            if len(self) < len(codes) <= most:
                self._axes = axes
                self._codes = codes

    @staticmethod
    def _code(active: NDArray[np.bool_], axes: Rows) -> Array:
        return active[:, axes] @ 0.5 ** np.arange(len(axes))

    def _where_rare_axes_are_active(self) -> Array:
        active = self._domain.active(self._sample)
        weights = (active / np.maximum(active.sum(0), 1)).max(1) + 1e-12
        return self._rng.choice(self._sample, _SAMPLE_SIZE, p=weights / weights.sum())

    def _redrawn(self, points: Array) -> Array:
        """With one active switch drawn anew, and every axis that is no active switch."""
        domain = self._domain
        kept = domain.switches & domain.active(points)
        kept[np.arange(len(points)), np.argmax(kept * self._rng.random(points.shape), axis=1)] = False
        return domain.repair(np.where(kept, points, domain.drawn(len(points), self._rng)))


def places_in_branch(losses: Array, labels: Labels) -> Rows:
    """For each entry, how many of its branch come before it when the lowest loss is first."""
    order = np.lexsort((losses, labels))
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return places
