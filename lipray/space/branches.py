"""A domain's branches: its parts in which the same parameters are active, and the same side of each `or` holds."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from lipray.space.constraints import Constraint
from lipray.space.domain import Domain
from lipray.space.expressions import Junction
from lipray.space.parameters import Array

Labels = NDArray[np.intp]
Flags = NDArray[np.bool_]

_SAMPLE_SIZE = 512
_SIDE_SAMPLE_SIZE = 32
_DEEPENINGS = 3  # each can find the conditions that are nested one level further in
_MOST_BRANCHES = 24
_LEAST_TRIALS_PER_BRANCH = 4


class Branches:
    """Numbers the branches from 0. Most domains have one.

    Independent conditions multiply into more branches than a budget can try. Then only the conditions that govern the
    most parameters tell branches apart, and the switches of the others are searched like any parameter.

    Attributes:
        sample: points among which every condition and side that could be found holds somewhere.
        sizes: how many axes are active in each branch, on average.
        capacities: about how many distinct points each has.
        shares: how much of a first design each deserves: more if it is large, or likely at random.
    """

    def __init__(self, domain: Domain, trials: int, rng: np.random.Generator) -> None:
        self.domain = domain
        self._rng = rng
        self._alternatives = [Domain(domain.space, sides) for c in domain.constraints if (sides := _sides(c, domain))]
        self._is_whole = not domain.conditional and not self._alternatives
        self.sample = domain.centre[None] if self._is_whole else self._sample_all_over()
        self._choose_flags(min(max(trials // _LEAST_TRIALS_PER_BRANCH, 2), _MOST_BRANCHES))
        labels = self.of(self.sample)
        self._members = [self.sample[labels == label] for label in range(len(self))]
        self.sizes = np.array([domain.active(points).sum(1).mean() for points in self._members])
        self.capacities = np.array([self._capacity(points) for points in self._members])
        chances = (np.bincount(labels[:_SAMPLE_SIZE], minlength=len(self)) + 1) / _SAMPLE_SIZE
        weights = np.sqrt(np.maximum(chances, 1 / len(self) ** 2) * self.sizes)
        self.shares = weights / weights.sum()

    def __len__(self) -> int:
        return len(self._codes)

    def of(self, points: Array) -> Labels:
        """Each row's branch. One that the sample missed joins a neighbour."""
        if len(self) == 1:
            return np.zeros(len(points), np.intp)
        return np.minimum(np.searchsorted(self._codes, _code(self._flags(points), self._telling)), len(self) - 1)

    def draw(self, labels: Labels) -> Array:
        """A random allowed point for each label. A constraint may push it into another branch."""
        domain = self.domain
        if self._is_whole:
            return domain.sample(len(labels), self._rng)
        members = np.array([self._members[label][self._rng.integers(len(self._members[label]))] for label in labels])
        return domain.repair(np.where(domain.switches, members, domain.drawn(len(labels), self._rng)), members)

    def _flags(self, points: Array) -> Flags:
        """Which axes are active, and for each `or` which side is the first to hold."""
        flags = [self.domain.active(points)]
        for sides in self._alternatives:
            holds = sides.margins(points, lenient=True)[:, : len(sides.constraints)] <= 0
            flags.append(holds & (holds.cumsum(1) == 1))
        return np.hstack(flags)

    def _capacity(self, members: Array) -> float:
        is_continuous = (self.domain.active(members) & (self.domain.levels == 0)).any()
        distinct = len(np.unique(members, axis=0))
        return np.inf if is_continuous or 2 * distinct > len(members) else distinct

    def _choose_flags(self, most: int) -> None:
        flags = self._flags(self.sample)
        self._telling: NDArray[np.intp] = np.empty(0, np.intp)
        self._codes = np.zeros(1)
        for column in condition_axes(flags):
            telling = np.append(self._telling, column)
            codes = np.unique(_code(flags, telling))
            if len(self) < len(codes) <= most:
                self._telling = telling
                self._codes = codes

    def _sample_all_over(self) -> Array:
        domain = self.domain
        sample = domain.sample(_SAMPLE_SIZE, self._rng)
        for sides in self._alternatives:
            counts = (sides.margins(sample, lenient=True) <= 0).sum(0)
            for side, count in zip(sides.constraints[:_MOST_BRANCHES], counts, strict=False):
                if count < _SIDE_SAMPLE_SIZE:
                    with suppress(ValueError):  # no point obeys this side
                        within = Domain(domain.space, [*domain.constraints, side])
                        sample = np.vstack([sample, within.sample(_SIDE_SAMPLE_SIZE, self._rng)])
        for _ in range(_DEEPENINGS if domain.conditional else 0):
            sample = np.vstack([sample, self._deepened(sample)])
        return sample

    def _deepened(self, sample: Array) -> Array:
        """Points at which rare axes are active, with one switch drawn anew, and every axis that is no switch."""
        domain = self.domain
        active = domain.active(sample)
        weights = (active / np.maximum(active.sum(0), 1)).max(1) + 1e-12
        points = self._rng.choice(sample, _SAMPLE_SIZE, p=weights / weights.sum())
        kept = domain.switches & domain.active(points)
        kept[np.arange(len(points)), np.argmax(kept * self._rng.random(points.shape), axis=1)] = False
        return domain.repair(np.where(kept, points, domain.drawn(len(points), self._rng)))


def _sides(constraint: Constraint, domain: Domain) -> list[Constraint]:
    formula = constraint.formula
    parts = formula.parts if isinstance(formula, Junction) and formula.word == "or" else ()
    return [Constraint(constraint.text, part, domain.space.parameters) for part in parts]


def _code(flags: Flags, columns: NDArray[np.intp]) -> Array:
    return flags[:, columns] @ 0.5 ** np.arange(len(columns))


def condition_axes(active: Flags) -> NDArray[np.intp]:
    """One axis for each set of conditional axes that are active together in these rows, the largest sets first."""
    _, axes, sizes = np.unique(np.packbits(active, axis=0), axis=1, return_index=True, return_counts=True)
    axes = axes[np.lexsort((axes, -sizes))]
    return axes[~active[:, axes].all(0)]


def places_in_branch(labels: Labels) -> NDArray[np.intp]:
    """For each entry, how many of its branch come before it."""
    order = np.argsort(labels, kind="stable")
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return places
