"""The protocol between a study and a method: `start`, then `ask` and `tell`.

A method minimises on the unit cube, with no clock, thread or file, and draws only from the generator that it is
given. The same calls must give the same answers, because a run is resumed by replaying them.

The study guards every method alike. It snaps a proposal to the levels, and scales it until it obeys the linear
equalities. It answers at once, for free, one that breaks another constraint on parameters, that repeats a finished
point, or that would not end within a limit of cost or time. When a method is out of new points, it fills in
random ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np

from lipray.space.parameters import Array
from lipray.space.problem import Problem


@dataclass(frozen=True, slots=True)
class Proposal:
    """A point to evaluate.

    Attributes:
        tag: anything; it comes back with the point's outcome.
        replicate: evaluate the point though it has been evaluated. Honoured unless the user said `noise=0`.
    """

    point: Array
    tag: Any = None
    replicate: bool = False


class BarredResult(NamedTuple):
    """A result at a point that a constraint on parameters now bars. It is never the answer, but may teach a model.

    Attributes:
        point: in the cube of `domain.unconstrained`.
        values: one for each goal, as minimised; for a number to hit, how far the quantity lies above it.
    """

    point: Array
    values: Array


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of a point. Each proposal gets exactly one, in any order; so do points that nobody asked for.

    Attributes:
        point: where the objective ran: the proposal's point after snapping, to within rounding.
        value: None if the evaluation failed, raised `Infeasible`, or was barred by a constraint on parameters.
        margins: by how much each constraint on metrics is broken (at most 0 where it holds); None without a value,
            or without such constraints.
        tag: the proposal's; None for a point that the method did not ask for.
        evaluated: false if the study answered for free. A value then repeats one that was told before, and is no
            new evidence.
        residuals: in a fit, the vector whose squares sum to `value`. It is shared, so do not change it.
        cancelled: the trial was given back without being run, so the missing value says nothing of the place.
        curve: the trial's reports as (step, value), with the sign turned like that of `value`.
        pruned: the trial was stopped early, and `value` is the study's estimate of where it would have ended.
        values: with several goals, each of them as minimised. `value` is then their sum, and means nothing more
            than that there are values.
        pieces: each margin cut at its kinks: a table whose rows must all hold, and in which a row holds if any of
            its entries is at most 0. `abs(m) <= 1` has two rows, an array one for each entry, and an `or` two columns.
        misses: for each of `problem.aimed`, how far the quantity lies above its number.
    """

    point: Array
    value: float | None
    margins: Array | None = None
    tag: Any = None
    evaluated: bool = True
    residuals: Array | None = None
    cancelled: bool = False
    curve: tuple[tuple[float, float], ...] = ()
    pruned: bool = False
    values: Array | None = None
    pieces: tuple[Array, ...] = ()
    misses: Array | None = None

    @property
    def feasible(self) -> bool:
        """It has a value, and obeys every constraint."""
        return self.value is not None and (self.margins is None or bool((self.margins <= 0).all()))


class Funds(NamedTuple):
    """How a run stands under a limit of cost or of time. The trials that remain are then only a forecast.

    Attributes:
        spread: the standard deviation of the logarithm of the costs so far; infinite while there are too few.
        log_weights: for `domain.unfolded` points and a power, the log of their chance to fit over their cost to it.
    """

    share_spent: float
    spread: float
    log_weights: Callable[[Array, float], Array]


@dataclass(frozen=True)
class TrustRegion:
    """The box `centre ± radius` in the cube, its best value, and how much lower the box alone may still go."""

    centre: Array
    radius: float
    best: float
    gap: float | None
    state: Literal["active", "parked", "eliminated"]


@dataclass(frozen=True)
class Findings:
    """What a search has learned, for the result.

    Attributes:
        recommended: under noise, the told, feasible point that the evidence favours. None means the lowest mean.
        directions: orthonormal rows that span a learned subspace of the cube.
        weights: how much each direction matters; they sum to 1.
        notes: sentences for the user, who gets each once as a warning.
        converged: how many local searches have converged. The study stops when that reaches `problem.starts`.
    """

    recommended: Array | None = None
    regions: tuple[TrustRegion, ...] | None = None
    directions: Array | None = None
    weights: Array | None = None
    notes: tuple[str, ...] = ()
    converged: int = 0


class Search(Protocol):
    """A method's state in one phase.

    It may also have `learn(result: BarredResult)`; `plan_for(funds: Funds | None)`, which comes before each ask under
    a limit of cost or time; `keep_to(slice: Slice | None)`, for the next asks, which `fixed` and `same` need; and two
    that must change nothing: `findings() -> Findings` and `sees_noise() -> bool`.
    """

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        """The next point, given the rows that are being evaluated and the number of trials left (at least 1).

        None means "nothing until more results arrive", and must leave later answers as they would have been.
        """

    def tell(self, outcome: Outcome) -> None:
        """Take in one outcome."""


@runtime_checkable
class Method(Protocol):
    """A method's settings: a frozen dataclass of plain values.

    One that can search for a front has the class attribute `handles_goals = True`. Any other is given one value
    that weighs the goals, by `methods/scalarised.py`.
    """

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        """A fresh search. Raise ValueError for a problem past the method's limits, saying what would do."""
