"""What a benchmark problem is."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray_bench.problems.parameters import as_parameter, value_at

Array = NDArray[np.float64]


class Observation(NamedTuple):
    """One evaluation: its exact value, and what a solver sees. With several goals, those two are arrays.

    `residuals` is empty unless the problem is a fit.
    """

    exact: Any
    value: Any
    margins: Array
    residuals: Array


class GoalScale(NamedTuple):
    """Each goal's best value, median and 90% quantile at feasible random points. Hypervolumes end at the last."""

    best: Array
    median: Array
    reference: Array


class Clock(NamedTuple):
    """Simulated time. Each trial takes `overhead` seconds more. With `thinking`, the solver's CPU time counts."""

    seconds: float
    workers: int = 1
    overhead: float = 0.0
    thinking: bool = False


class Earlier(NamedTuple):
    """A finished study of a related problem: the active parameters of each trial, and its value."""

    points: list[dict[str, Any]]
    values: list[float]


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, and what is known about it. Solvers see what a user could tell them, and no more.

    Attributes:
        function: the exact objective. With constraints it returns a dict of "value" and each constraint's margin.
        space: as for `lipray.minimize`: a list of (low, high) pairs, or a dict of parameters.
        optimum: the least value, and `argmin` one point that has it.
        lipschitz: an upper bound on the slope in the space, in its own units.
        constraints: the names of the outputs that must be at most 0.
        distort: turns an exact value, or a fit's residuals, into what a solver sees, given a random generator.
        noise: the standard deviation of what `distort` adds, if that is all it does.
        directions: orthonormal rows that span the hidden subspace.
        optimum_is_global: the optimum holds outside the box too, so the function may be moved.
        lipschitz_is_global: likewise for the slope.
        rules: constraints on the parameters: each one's text for lipray, and its margin at a point for the peers.
        conditions: for each conditional parameter, the values that other parameters must have. These come earlier.
        failure_rate: the chance that an evaluation gives NaN.
        start: the point at which solvers begin.
        residuals: the function returns an array, and the value is the sum of its squares.
        measured: the data that a fit's residuals are measured from; adding them gives the model's outputs.
        curve: the value after each of a training's `steps`. The last is that of `function`.
        best_and_median: of the values at many random points. They scale the regret where no optimum is known.
        files: the data that the problem read. A stored cell is stale when one of them changes.
        goals: the names of two or more outputs to minimise. The function returns a dict of them and the margins.
        goal_scale: what those outputs are measured against. `make_problem` finds it if it is not given.
        cost: the seconds that an evaluation takes; with a curve, the seconds up to each step.
        cheap: the values at which the parameters that decide the cost make it least.
        clock: the time and the workers that a run has.
        test: the value on fresh data, by which the recommended point is judged.
        relatives: the functions of similar problems on the same space, by name.
        related: studies of some of those, which solvers may learn from.
        features: for some choices, an array with a row that describes each value.
    """

    function: Callable[[Any], Any]
    space: Sequence[tuple[float, float]] | Mapping[str, Any]
    _: KW_ONLY
    optimum: float | None = None
    argmin: Any = None
    lipschitz: float | None = None
    constraints: tuple[str, ...] = ()
    distort: Callable[[Any, np.random.Generator], Any] | None = None
    noise: float | None = 0.0
    directions: Array | None = None
    optimum_is_global: bool = True
    lipschitz_is_global: bool = False
    rules: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)
    conditions: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)
    failure_rate: float = 0.0
    start: Any = None
    residuals: bool = False
    measured: Array | float = 0.0
    curve: Callable[[Any], Array] | None = None
    steps: int = 1
    best_and_median: tuple[float, float] | None = None
    files: Sequence[Any] = ()
    goals: tuple[str, ...] = ()
    goal_scale: GoalScale | None = None
    cost: Callable[[Any], float | Array] | None = None
    cheap: Mapping[str, Any] = field(default_factory=dict)
    clock: Clock | None = None
    test: Callable[[Any], float] | None = None
    relatives: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)
    related: Sequence[Earlier] = ()
    features: Mapping[str, Array] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return len(self.space)

    @property
    def bounds(self) -> Array:
        """The box, one row (low, high) for each axis."""
        if isinstance(self.space, Mapping):
            raise ValueError("This needs a problem on a box, not one with named parameters.")
        return np.array(self.space, float)

    def random_points(self, count: int, seed: int) -> Array:
        low, high = self.bounds.T
        return np.random.default_rng(seed).uniform(low, high, (count, self.dimension))

    def point_at(self, places: Sequence[float]) -> Any:
        """The point of `space` that lies so far along each axis, from 0 to 1."""
        if isinstance(self.space, Mapping):
            return dict(zip(self.space, map(value_at, places, self.space.values()), strict=True))
        return np.array(list(map(value_at, places, self.space)))

    def is_active(self, name: str, x: Mapping[str, Any]) -> bool:
        """Whether a parameter has an effect, given the active parameters before it."""
        needed = self.conditions.get(name, {})
        return all(parent in x and x[parent] in values for parent, values in needed.items())

    def active(self, x: Any) -> Any:
        """The point without the parameters that have no effect there."""
        if not self.conditions:
            return x
        kept: dict[str, Any] = {}
        for name in map(str, self.space):
            if self.is_active(name, kept):
                kept[name] = x[name]
        return kept

    def exact(self, x: Any) -> tuple[float, Array]:
        """The value at `x`, and the margins of the constraints."""
        value, margins, _ = self._outputs(x)
        return value, margins

    def exact_goals(self, x: Any) -> tuple[Array, Array]:
        """The value of each of several goals at `x`, and the margins of the constraints."""
        values, margins, _ = self._outputs(x)
        return values, margins

    def observe(self, x: Any, rng: np.random.Generator) -> Observation:
        """An evaluation with its noise, rounding and failures."""
        exact, margins, residuals = self._outputs(x)
        value = exact
        if self.distort and self.residuals:
            residuals = self.distort(residuals, rng)
            value = float(residuals @ residuals)
        elif self.distort:
            value = self.distort(exact, rng)
        if self.failure_rate and rng.random() < self.failure_rate:
            return Observation(exact, exact * math.nan, margins, np.full_like(residuals, math.nan))
        return Observation(exact, value, margins, residuals)

    def _outputs(self, x: Any) -> tuple[Any, Array, Array]:
        output = self.function(self.active(x))
        if isinstance(output, Mapping):
            margins = np.array([output[name] for name in self.constraints], float)
            value = np.array([output[name] for name in self.goals], float) if self.goals else float(output["value"])
            return value, margins, np.empty(0)
        if self.goals:
            raise TypeError(f"A problem with several goals returns a dict of {self.goals}.")
        if self.constraints:
            raise TypeError(f"A problem with constraints returns a dict of 'value' and {self.constraints}.")
        if self.residuals:
            residuals = np.ravel(output).astype(float)
            return float(residuals @ residuals), np.empty(0), residuals
        return float(output), np.empty(0), np.empty(0)

    def objective(self, seed: int = 0) -> Callable[[Any], Any]:
        """The function as a solver sees it, ready for `lipray.minimize`, `least_squares` or `optimize`."""
        rng = np.random.default_rng([seed, 1])

        def observed(x: Any) -> Any:
            seen = self.observe(x, rng)
            if self.constraints or self.goals:
                return self.outputs_by_name(seen.value, seen.margins)
            return seen.residuals if self.residuals else seen.value

        return observed

    def outputs_by_name(self, value: Any, margins: Array) -> dict[str, float]:
        """An evaluation as lipray is told it. The margins of `rules`, which come last, are left out."""
        numbers = np.append(value, margins).tolist()
        return dict(zip([*(self.goals or ["value"]), *self.constraints], numbers, strict=False))


def conditional_space(problem: Problem) -> Any:
    """The problem's space, with its conditions as lipray's `when`."""
    if not problem.conditions:
        return problem.space
    space: dict[str, Any] = dict(problem.space)  # type: ignore[arg-type]
    for name, needed in problem.conditions.items():
        when = " and ".join(_is_among(parent, values) for parent, values in needed.items())
        space[name] = replace(as_parameter(space[name]), when=when)
    return space


def _is_among(name: str, values: Any) -> str:
    return f"`{name}` in {tuple(values)!r}" if len(values) > 1 else f"`{name}` == {values[0]!r}"
