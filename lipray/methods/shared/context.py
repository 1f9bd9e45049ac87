"""What the default method has found out about a run, for all of its parts to read."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lipray.methods.protocol import Funds
from lipray.methods.shared.history import RECENT, History, Rows
from lipray.methods.shared.moves import norms
from lipray.models.subspace import Subspace
from lipray.models.transfer import Transfer
from lipray.space.branches import Branches
from lipray.space.parameters import Array
from lipray.space.problem import Problem
from lipray.space.slices import Slice

Mask = NDArray[np.bool_]

WIDE_RADIUS = 0.25  # the first steps reach half way from the centre to the bounds
_NARROW_RADIUS = 0.05  # or this far from a start that the user chose
_LEAST_RADIUS = 1e-7
_LIKE_COSTS = 0.4  # a standard deviation of their logarithm
_FITS_PER_ROUND = 16


class Context:
    """The run so far.

    Attributes:
        origin: the point that the screening started from.
        remaining: how many evaluations are left, and `steps_spent` how many reports there have been.
        funds: under a limit of cost or time. `problem.budget` then follows the forecast of the trials.
        slice: where the next point must lie, in a batch with `fixed` or `same`.
        width: how many evaluations have lately run at a time.
        discrete: true on the axes along which the objective may jump: the stepped ones, and those with a condition.
        idle: true on the axes that have shown no effect.
        held: true on the stepped axes whose best levels seem not to depend on the others.
        smooth: whether the objective is smooth at the scale of a hundredth of the cube; None until it is tested.
        noise: its standard deviation as the user gave it; else 0.
        is_rough: a fit's residuals were seen to be noisy or rounded. A repeat, once `has_repeated`, tells which.
        minima: the rows at which descents have converged.
        may_win: which points a Lipschitz constant has not ruled out, if there is one.
        subspace: the few directions that matter, once they are learned.
        is_guided: related studies lead the search, so it needs no first design.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem = problem
        domain = problem.domain
        self.rng = rng
        self.history = History(problem, in_pieces=True)
        self.origin: Array | None = None
        self.remaining = problem.budget
        self.steps_spent = 0
        self.width = 1
        self.slice: Slice | None = None
        self.funds: Funds | None = None
        self.discrete = (domain.levels > 0) | np.array([axis.when is not None for axis in domain.space.axes])
        self.idle = np.zeros(domain.dim, bool)
        self.held = np.zeros(domain.dim, bool)
        self.smooth: bool | None = None
        self.noise = float(problem.noise) if isinstance(problem.noise, float | int) else 0.0
        self.is_rough = False
        self.has_repeated = False
        self.minima: list[int] = []
        self.may_win: Callable[[Array], Mask] | None = None
        self.subspace: Subspace | None = None
        self.is_guided = False

    @property
    def trials(self) -> int:
        """Of the whole run, the known ones included."""
        return self.problem.known + self.problem.budget

    @property
    def spent(self) -> int:
        """How many evaluations this search has asked for."""
        return max(self.problem.budget - self.remaining, 0)

    @property
    def done(self) -> int:
        return self.problem.known + self.spent

    @property
    def progress(self) -> float:
        """The share of the run that is over, by whichever budget runs out first."""
        return max(self.done / self.trials, self.share_spent)

    @property
    def share_spent(self) -> float:
        """Of the steps, the cost or the time."""
        of_steps = self.steps_spent / self.problem.step_budget if self.problem.step_budget else 0.0
        return max(of_steps, self.funds.share_spent if self.funds else 0.0)

    @property
    def points_per_fit(self) -> int:
        """With many workers one more result changes little, so a fit of the models serves a share of them."""
        return max(self.width // _FITS_PER_ROUND - 1, 1)

    @property
    def costs_differ(self) -> bool:
        """Under a limit of cost or time, unless the trials have proved to cost about the same."""
        return self.funds is not None and self.funds.spread > _LIKE_COSTS

    @cached_property
    def branches(self) -> Branches:
        return Branches(self.problem.domain, self.trials, self.rng)

    @cached_property
    def transfer(self) -> Transfer:
        """The models of the related studies, in a problem that has some."""
        return Transfer(self.problem.domain.unconstrained, self.problem.related_studies)

    @property
    def free(self) -> Mask:
        """True on the axes that are still searched."""
        return ~(self.idle | self.held)

    def movable(self, point: Array) -> Mask:
        """True on the axes that a local search from this point could move."""
        domain = self.problem.domain
        return self.free & domain.active(point) & ~domain.categorical & ~(domain.switches & (domain.levels > 0))

    @property
    def first_radius(self) -> float:
        return _NARROW_RADIUS if self.problem.x0 else WIDE_RADIUS

    def radius_at(self, point: Array, axes: Rows) -> float:
        """Of a region about a known point that holds enough earlier rows for a first model, if a small one does."""
        history = self.history
        recent = history.points[-RECENT:]
        distances = np.sort(norms(recent[history.comparable(recent, point, axes)] - point))
        radius = distances[len(axes)] if len(distances) > len(axes) else self.first_radius
        return min(max(radius, _NARROW_RADIUS if history.noisy else _LEAST_RADIUS), WIDE_RADIUS)

    def start(self, pending: Array) -> Array:
        """The best known point, or one that the user gave, or the centre."""
        if self.history.best is not None:
            return self.history.points[self.history.best].copy()
        if len(pending):
            return pending[0].copy()  # asking for it again costs nothing
        return self.problem.domain.centre
