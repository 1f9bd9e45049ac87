"""What the parts of the search have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lipray.methods.auto.turns import Turns
from lipray.methods.protocol import Outcome, Proposal, Search
from lipray.methods.shared.context import Context
from lipray.methods.shared.plans import Plan, Planner, Slot
from lipray.space.parameters import Array
from lipray.space.problem import Problem


class Arms(NamedTuple):
    """The screening's points. `values` are those of the base, of the move along each axis, and of the corner."""

    base: Array
    corner: Array
    values: Array


class SearchContext(Context):
    """The run so far, and what the parts know of each other.

    Attributes:
        new_search: starts a whole search on a smaller problem.
        separable: the screening's points, for as long as the effects of the axes add up.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, new_search: Callable[[Problem, np.random.Generator], Search]
    ) -> None:
        super().__init__(problem, rng)
        self.new_search = new_search
        self.turns = Turns(self)
        self.parts: list[Part] = []
        self.separable: Arms | None = None

    def recommended(self) -> Array | None:
        """Under noise, the choice of the first part that has one."""
        if not self.history.noisy or self.problem.n_goals > 1:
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
        converged: how many local searches of its own have converged.
        keeps_to_a_slice: it heeds `context.slice`. The other parts rest while there is one.
    """

    exclusive = False
    converged = 0
    keeps_to_a_slice = False

    def __init__(self, context: SearchContext) -> None:
        self._context = context
        self._domain = context.problem.domain
        self._history = context.history
        self._rng = context.rng

    @property
    def _problem(self) -> Problem:
        return self._context.problem

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Whether it can work on this problem."""
        return True

    def ask(self, pending: Array) -> Proposal | None:
        """None passes the turn on."""
        raise NotImplementedError

    def shares(self, tag: Any) -> bool:
        """Whether a proposal's outcome enters the history."""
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


class PlannedPart(Part):
    """Runs `plan`, and stops being exclusive when that ends."""

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._planner = Planner(self._history, self.plan())
        self._evaluate = self._planner.evaluate

    def plan(self) -> Plan[None]:
        raise NotImplementedError

    def ask(self, pending: Array) -> Proposal | None:
        proposal = self._planner.ask(pending)
        self.exclusive &= not self._planner.has_ended
        return proposal

    def shares(self, tag: Slot) -> bool:
        return tag.shared

    def tell(self, outcome: Outcome, row: int) -> None:
        self._planner.tell(outcome)


class StructureTest(PlannedPart):
    """Compares single values, to find a structure that saves evaluations."""

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Residuals show more than such a test could, several goals have no one value, and distances have kinks."""
        return not problem.residuals and problem.n_goals == 1 and not problem.aimed

    def ask(self, pending: Array) -> Proposal | None:
        """Its points are set whatever they cost, so it rests while costs differ."""
        if self._context.costs_differ:
            self.exclusive = False
            return None
        return super().ask(pending)
