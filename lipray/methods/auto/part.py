"""What the parts of the search have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray.methods.auto.turns import Turns
from lipray.methods.protocol import Outcome, Proposal, Search
from lipray.methods.shared.history import History
from lipray.models.subspace import Subspace
from lipray.space.parameters import Array
from lipray.space.problem import Problem

FIRST_RADIUS = 0.25  # the first steps reach half way from the centre to the bounds
RECENT = 4000  # no step looks through more rows than these, which bounds its cost


class Opening(NamedTuple):
    """The screening's points. `values` are those of the base, of the move along each axis, and of the corner."""

    base: Array
    corner: Array
    values: Array


class Context:
    """All that the parts know of the run, and of each other.

    Attributes:
        new_search: starts a whole search on a smaller problem.
        origin: the point that the screening started from.
        spent: how many evaluations have been asked for.
        width: how many have lately run at a time.
        idle: true on the axes that have shown no effect.
        held: true on the stepped axes whose best levels seem not to depend on the others.
        separable: the opening, for as long as the effects of the axes add up.
        smooth: whether the objective is smooth at the scale of a hundredth of the cube; None until it is tested.
        noise: its standard deviation as the user gave it, or roughly as a test found it; else 0.
        may_win: which points a Lipschitz constant has not ruled out, if there is one.
        subspace: the few directions that matter, once they are learned.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, new_search: Callable[[Problem, np.random.Generator], Search]
    ) -> None:
        self.problem = problem
        self.rng = rng
        self.new_search = new_search
        self.history = History(problem)
        self.turns = Turns(problem)
        self.parts: list[Part] = []
        self.origin: Array | None = None
        self.spent = 0
        self.width = 1
        self.idle = np.zeros(problem.domain.dim, bool)
        self.held = np.zeros(problem.domain.dim, bool)
        self.separable: Opening | None = None
        self.smooth: bool | None = None
        self.noise = float(problem.noise) if isinstance(problem.noise, float | int) else 0.0
        self.may_win: Callable[[Array], NDArray[np.bool_]] | None = None
        self.subspace: Subspace | None = None

    @property
    def free(self) -> NDArray[np.bool_]:
        """True on the axes that a local search should move."""
        return ~(self.idle | self.held)

    def count_free_axes(self) -> None:
        """Call this after a change to `idle` or `held`."""
        self.turns.set_axes(self.problem.domain.levels[self.free])

    def start(self, pending: Array) -> Array:
        """The best known point, or one that the user gave, or the centre."""
        if self.history.best is not None:
            return self.history.points[self.history.best].copy()
        if len(pending):
            return pending[0].copy()  # asking for it again costs nothing
        return self.problem.domain.centre

    def recommended(self) -> Array | None:
        """Under noise, the choice of the first part that has one."""
        if not self.history.noisy:
            return None
        row = next((row for part in self.parts if (row := part.recommended()) is not None), None)
        if row is None or self.history.violations[row] or row in self.history.pruned:
            return None
        return self.history.points[row].copy()


class Part:
    """A search that reads the shared history. Only `ask` must be overridden.

    Attributes:
        exclusive: it has found a structure that earns it the whole budget, so None from `ask` means "wait for my
            results", and only the last part may use the idle workers.
    """

    exclusive = False

    def __init__(self, context: Context) -> None:
        self._context = context
        self._problem = context.problem
        self._domain = context.problem.domain
        self._history = context.history
        self._rng = context.rng

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        """None passes the turn on."""
        raise NotImplementedError

    def shares(self, tag: Any) -> bool:
        """Whether a proposal's outcome enters the history. The probes of finite differences would crowd the models."""
        return True

    def tell(self, outcome: Outcome, row: int) -> None:
        """Take in the outcome of one of its own proposals, which is in the history at `row` if it is shared."""

    def overhear(self, outcome: Outcome) -> None:
        """Take in an outcome that it did not ask for."""

    def sees_noise(self) -> bool:
        """Whether its model puts some of what it sees down to noise."""
        return False

    def recommended(self) -> int | None:
        """Under noise, the row that its model holds for the best, if it has seen enough to say. It changes nothing."""
        return None
