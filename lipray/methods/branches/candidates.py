"""Where a search on branches looks: a first design, and mutants of good points."""

import numpy as np

from lipray.methods.branches.branches import Branches
from lipray.methods.protocol import Proposal
from lipray.methods.shared.history import History
from lipray.models.gp import squared_distances
from lipray.space.domain import Domain
from lipray.space.parameters import Array

_LATEST = 32  # points that a design keeps away from, which bounds its cost

# Tuned on lipray_bench's practice tasks from YAHPO Gym.
_LEAST_DESIGN = 8
_DESIGN_PER_BRANCH = 1.5
MOST_DESIGN_SHARE = 0.4  # of the budget
_DESIGN_CANDIDATES = 3
_LOG_STEP_SIZES = (-1.3, 0.0)  # in length scales, to the base 10
_LEAST_LEVEL_STEP = 0.7  # in levels
_CATEGORY_RATE = 0.25  # how often a category changes, for each move of an ordered axis


class Design:
    """The points that come before any model, shared out among the branches.

    Attributes:
        size: how many results it wants, of the `trials` in the whole run.
    """

    def __init__(self, history: History, branches: Branches, trials: int) -> None:
        self._history = history
        self._branches = branches
        self.size = min(max(_LEAST_DESIGN, _DESIGN_PER_BRANCH * len(branches)), MOST_DESIGN_SHARE * trials)
        self._tried = np.zeros(len(branches))
        self._counted = 0

    def count(self, pending: Array) -> Array:
        """How many trials each branch has had, or is having."""
        new = self._history.points[self._counted :]
        self._counted += len(new)
        labels = self._branches.of(np.vstack([new, pending]))
        np.add.at(self._tried, labels[: len(new)], 1)
        return self._tried + np.bincount(labels[len(new) :], minlength=len(self._branches))

    def point(self, pending: Array) -> Array:
        """A new point, away from the latest ones, in the branch that is furthest behind its share and has one."""
        latest = np.vstack([self._history.points[-_LATEST:], pending[-_LATEST:]])
        for label in np.argsort((self.count(pending) + 0.3) / self._branches.shares):
            points = self._branches.draw(np.full(_DESIGN_CANDIDATES, label))
            room = squared_distances(points, latest).min(1, initial=np.inf)
            for point in points[np.argsort(-room)]:
                if self._history.is_new(point, pending):
                    return point
        return points[0]


def first_worth_running(points: Array, history: History, pending: Array) -> Proposal | None:
    """The first point that is new, or that is discrete and so worth a replicate under noise."""
    domain = history.domain
    for point in points:
        if history.is_new(point, pending):
            return Proposal(point)
        if history.noisy and domain.levels[domain.active(point)].all():
            return Proposal(point, replicate=True)
    return None


def mutants(domain: Domain, parents: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """Some active axes move, by steps of many sizes up to `lengths`. One that a switch wakes gets any value."""
    active = domain.active(parents)
    column = (len(parents), 1)
    rates = np.maximum(rng.random(column), 1 / active.sum(1, keepdims=True))
    chances = rng.random(parents.shape) / rates
    sizes = lengths * 10 ** rng.uniform(*_LOG_STEP_SIZES, column)
    sizes = np.maximum(sizes, _LEAST_LEVEL_STEP / np.where(domain.levels > 0, domain.levels, np.inf))
    steps = np.where((chances < 1) & ~domain.categorical, sizes * rng.standard_normal(parents.shape), 0.0)
    redrawn = ~active | (domain.categorical & (chances < _CATEGORY_RATE))
    return domain.repair(np.where(redrawn, rng.random(parents.shape), parents + steps), parents[0])
