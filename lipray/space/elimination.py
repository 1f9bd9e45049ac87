"""Solves linear equalities for some of their parameters, so that a search needs to move only the others.

Each equality makes one parameter *dependent*: it is worked out from the *free* ones, and has no axis in the cube.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lipray.space.arithmetic import meant
from lipray.space.constraints import Constraint
from lipray.space.linear import Linear
from lipray.space.parameters import LARGEST_EXACT_INT, Array, Choice, Parameter

_NARROWING_ROUNDS = 10  # one settles a single equality without steps
_ROUNDING = 16 * np.finfo(float).eps  # of a sum's largest terms, after the way through the cube


class _Span(NamedTuple):
    """The values that a parameter can still take. They are `step` apart, or continuous where that is 0."""

    low: Fraction
    high: Fraction
    step: Fraction

    @property
    def unit(self) -> Fraction:
        return self.step or Fraction(1)

    @property
    def origin(self) -> Fraction:
        return self.low if self.step else Fraction(0)


class System:
    """Equalities that share parameters, solved.

    It counts in *coordinates*: a continuous parameter's value, or the steps from its lowest value. Sums of those are
    whole numbers, and so exact. Arrays over parameters have the free ones first, and then the dependent ones.

    Attributes:
        ranges: each parameter, narrowed to what the equalities leave of it.
        weights, offsets, divisors: the dependent coordinates are `(free @ weights.T + offsets) / divisors`.
        tolerances: how far rounding may have moved each of those.
    """

    def __init__(self, constraints: list[Constraint], parameters: Mapping[str, Parameter], rank: "_Rank") -> None:
        self.constraints = constraints
        self.equalities = [c.equality for c in constraints if c.equality]
        named = {name for equality in self.equalities for name in equality.weights}
        spans = {name: _span_of(parameter) for name, parameter in parameters.items() if name in named}
        self._has_steps = any(span.step for span in spans.values())
        self._choices = {name for name in named if isinstance(parameters[name], Choice)}
        self._narrow(self.equalities, spans)
        if len(self.equalities) > 1:
            self._narrow([*self.equalities, *self._solve(spans, rank).values()], spans)
        solved = self._solve(spans, rank)
        self.ranges = {name: _narrowed(parameters[name], span) for name, span in spans.items()}
        self.free = [name for name, p in self.ranges.items() if name not in solved and p.levels != 1]
        self.dependent = list(solved)
        self.names = self.free + self.dependent
        self._spans = spans
        self._origins = np.array([spans[name].origin for name in self.names], float)
        self.units = np.array([spans[name].unit for name in self.names], float)
        self.stepped = np.array([spans[name].step > 0 for name in self.names], bool)
        self.lows = np.array([self._coordinate(name, spans[name].low) for name in self.names], float)
        self.highs = np.array([self._coordinate(name, spans[name].high) for name in self.names], float)
        self._options = {
            k: np.array(p.options, float)
            for k, name in enumerate(self.free)
            if isinstance(p := self.ranges[name], Choice)
        }
        places = {name: k for k, name in enumerate(parameters)}
        self.columns = np.array([places[name] for name in self.names], int)
        self._tabulate(solved)

    def refuse(self, cause: str = "") -> NoReturn:
        texts = " and ".join(dict.fromkeys(repr(constraint.text) for constraint in self.constraints))
        remedy = (
            "Correct it, change the bounds, or drop a step" if self._has_steps else "Correct it, or change the bounds"
        )
        raise ValueError(f"No point within the bounds obeys {texts}{cause}. {remedy}.")

    def _narrow(self, equalities: list[Linear], spans: dict[str, _Span]) -> None:
        """Cut from each range what the others' ranges cannot make up for."""
        for turn in range(_NARROWING_ROUNDS):
            before = dict(spans)
            for weights, total in equalities:
                ends = {name: sorted((w * spans[name].low, w * spans[name].high)) for name, w in weights.items()}
                least = sum(low for low, _ in ends.values())
                most = sum(high for _, high in ends.values())
                if not least <= total <= most:
                    is_first_look = len(equalities) == 1 and turn == 0
                    reach = f": its sum lies from {float(least):g} to {float(most):g}, and must be {float(total):g}"
                    self.refuse(reach if is_first_look else "")
                # A choice keeps its whole list, whose positions must keep their meaning.
                for name in (name for name in weights if name not in self._choices):
                    weight = weights[name]
                    low, high = ends[name]
                    spans[name] = _within(spans[name], (total - most + high) / weight, (total - least + low) / weight)
                    if spans[name].low > spans[name].high:
                        self.refuse(f": no step of {name!r} fits")
            if spans == before:
                return

    def _solve(self, spans: dict[str, _Span], rank: "_Rank") -> dict[str, Linear]:
        """Gauss-Jordan elimination. Each dependent parameter gets the row in which its weight is 1."""
        rows = [_without_settled(equality, spans) for equality in self.equalities]
        solved: dict[str, Linear] = {}
        while True:
            if any(row.total and not row.weights for row in rows):
                self.refuse()
            rows = [row for row in rows if row.weights]
            if not rows:
                return solved
            # Of equals, the last one named takes the rest, as a recipe's "balance" does.
            pivots = [(name, row) for row in rows for name in reversed(row.weights)]
            name, row = max(pivots, key=lambda pivot: rank(*pivot, spans))
            if not rank(name, row, spans)[0]:
                raise _NoDependent(name)
            row = row.times(1 / row.weights[name])
            rows = [other.plus(-other.weights.get(name, Fraction(0)), row) for other in rows]
            solved = {n: other.plus(-other.weights.get(name, Fraction(0)), row) for n, other in solved.items()}
            solved[name] = row

    def _coordinate(self, name: str, value: Fraction) -> Fraction:
        return (value - self._spans[name].origin) / self._spans[name].unit

    def _tabulate(self, solved: dict[str, Linear]) -> None:
        spans = self._spans
        table = np.zeros((len(solved), len(self.free) + 2))
        for k, (name, row) in enumerate(solved.items()):
            weights = [-row.weights.get(free, 0) * spans[free].unit / spans[name].unit for free in self.free]
            offset = (row.total - sum(w * spans[n].origin for n, w in row.weights.items())) / spans[name].unit
            divisor = math.lcm(*(n.denominator for n in (*weights, offset))) if spans[name].step else 1
            table[k] = [number * divisor for number in (*weights, offset, 1)]
            if spans[name].step and offset * divisor % math.gcd(divisor, *(int(w * divisor) for w in weights)):
                self.refuse(": the steps of its parameters cannot add up to that")
        self.weights = table[:, :-2]
        self.offsets = table[:, -2]
        self.divisors = table[:, -1]
        count = len(self.free)
        sizes = np.abs(self.weights) @ np.maximum(-self.lows, self.highs)[:count] + np.abs(self.offsets)
        for name, size, is_stepped in zip(self.dependent, sizes, self.stepped[count:], strict=True):
            if is_stepped and size > LARGEST_EXACT_INT:
                raise ValueError(
                    f"Constraint {self.constraints[0].text!r} has too many digits to be met exactly in steps. "
                    f"Round its numbers, or make {name!r} a Float without a step."
                )
        self.tolerances = np.where(self.stepped[count:], 0.0, _ROUNDING * sizes)

    @property
    def slopes(self) -> Array:
        """How the value of each dependent parameter, in rows, changes with that of each free one."""
        count = len(self.free)
        return self.weights * (self.units[count:] / self.divisors)[:, None] / self.units[:count]

    @property
    def stretch(self) -> float:
        """The most that a move of all its parameters is longer than that of the free ones alone."""
        return math.hypot(1, np.linalg.norm(self.slopes, 2) if self.slopes.size else 0) * (1 + _ROUNDING)

    def coordinates(self, numbers: Array) -> Array:
        """All coordinates, from rows of the free parameters' numbers. Dependent ones may be outside, or off step."""
        count = len(self.free)
        free = numbers.copy()
        for k, options in self._options.items():
            free[:, k] = options[numbers[:, k].astype(int)]
        free = (free - self._origins[:count]) / self.units[:count]
        return self.completed(np.where(self.stepped[:count], np.rint(free), free))

    def coordinates_of(self, k: int, numbers: Array) -> Array:
        """The same for the numbers of free parameter `k` alone."""
        values = self._options[k][numbers.astype(int)] if k in self._options else numbers
        coordinates = (values - self._origins[k]) / self.units[k]
        return np.rint(coordinates) if self.stepped[k] else coordinates

    def in_coordinates(self, sums: Sequence[Linear]) -> tuple[Array, Array]:
        """The weights and totals of those sums that have only this system's parameters."""
        own = [_without_settled(row, self._spans) for row in sums if row.weights.keys() <= self._spans.keys()]
        weights = np.array([[row.weights.get(name, 0) for name in self.names] for row in own], float)
        weights = weights.reshape(len(own), len(self.names))
        return weights * self.units, np.array([row.total for row in own], float) - weights @ self._origins

    def completed(self, free: Array) -> Array:
        """Rows of free coordinates, with the dependent ones after them."""
        return np.concatenate([free, (free @ self.weights.T + self.offsets) / self.divisors], axis=-1)

    def numbers(self, coordinates: Array) -> Array:
        """The free parameters' numbers at rows of coordinates."""
        numbers = (self._origins + coordinates * self.units)[:, : len(self.free)]
        for k, options in self._options.items():
            numbers[:, k] = np.abs(numbers[:, k, None] - options).argmin(axis=1)
        return numbers

    def at(self, rows: Array) -> Array:
        """All coordinates, from rows of every parameter's number."""
        return self.coordinates(rows[:, self.columns[: len(self.free)]])

    def reach(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """The least and the most of each dependent coordinate, over boxes of free ones."""
        rising = np.maximum(self.weights, 0).T
        falling = np.minimum(self.weights, 0).T
        least = (lows @ rising + highs @ falling + self.offsets) / self.divisors
        return least, (highs @ rising + lows @ falling + self.offsets) / self.divisors

    def reach_between(self, least: Array, most: Array) -> tuple[Array, Array]:
        """The same, for boxes between rows of every parameter's number. A choice may take any of its values."""
        lows, highs = (self.at(rows)[:, : len(self.free)] for rows in (least, most))
        choices = list(self._options)
        lows[:, choices] = self.lows[choices]
        highs[:, choices] = self.highs[choices]
        return self.reach(lows, highs)

    def fill(self, rows: Array) -> None:
        """Work out the dependent parameters in rows of every parameter's number."""
        self.write(rows, self.at(rows)[:, len(self.free) :])

    def write(self, rows: Array, dependent: Array) -> None:
        """Set them from their coordinates, each to the nearest value that it can take."""
        for j, name in enumerate(self.dependent):
            k = len(self.free) + j
            parameter: Any = self.ranges[name]
            values = np.where(dependent[:, j] < self.lows[k] + self.tolerances[j], self.lows[k], dependent[:, j])
            values = np.where(values > self.highs[k] - self.tolerances[j], self.highs[k], values)
            rows[:, self.columns[k]] = parameter.level_numbers(np.rint(values)) if self.stepped[k] else values


_Rank = Callable[[str, Linear, dict[str, _Span]], tuple[Any, ...]]


class _NoDependent(Exception):
    """An equality has only parameters that must keep their axes. The argument names one."""


def solve(
    constraints: Iterable[Constraint],
    parameters: Mapping[str, Parameter],
    switches: Collection[str],
    room_at: Mapping[str, Any] | None = None,
) -> list[System]:
    """The linear equalities among the constraints, in independent groups.

    With `room_at`, a point, the parameters that are farthest from their bounds there become the dependent ones.
    A group that cannot be solved is left out if its parameters are all discrete, since a search can still hit it.
    """

    def rank(name: str, row: Linear, spans: dict[str, _Span]) -> tuple[Any, ...]:
        """The best dependent parameter can make up for any change in the others: finely enough, and far enough."""
        parameter = parameters[name]
        low, high, step = spans[name]
        weight = abs(row.weights[name])
        # One that moves in steps cannot follow one that does not.
        can_follow = not step or all(spans[other].step for other in row.weights if other != name)
        if isinstance(parameter, Choice) or name in switches or not can_follow:
            return (False,)
        if room_at and name in room_at:
            return True, not step, min(room_at[name] - low, high - room_at[name]) * weight
        return True, -weight * step, not parameter.log, weight * (high - low)

    def has_only_lists(constraint: Constraint) -> bool:
        return all(isinstance(parameters[name], Choice) for name in constraint.names)

    systems = []
    for group in _groups([c for c in constraints if c.equality and not has_only_lists(c)]):
        names = sorted({name for constraint in group for name in constraint.names})
        try:
            _check_conditions(names, parameters)
            systems.append(System(group, parameters, rank))
        except _NoDependent as error:
            if not all(parameters[name].levels for name in names):
                raise ValueError(_unsolvable(group[0].text, error.args[0], parameters)) from None
    return systems


def _check_conditions(names: list[str], parameters: Mapping[str, Parameter]) -> None:
    if len({parameters[name].when for name in names}) > 1:
        raise _NoDependent(next(name for name in names if parameters[name].when))


def _unsolvable(text: str, name: str, parameters: Mapping[str, Parameter]) -> str:
    if when := parameters[name].when:
        return (
            f"Constraint {text!r}: {name!r} is absent from some points (when={when!r}), and an equality needs all of "
            "its parameters or none. Give them all the same `when`, or drop it and let the parameter go down to 0."
        )
    return (
        f"Constraint {text!r}: one of its parameters must be worked out from the others, and that cannot be a Choice "
        f"or one that a `when` names, as {name!r} is. Add a Float that is neither, or give them all steps."
    )


def _groups(constraints: Sequence[Constraint]) -> list[list[Constraint]]:
    groups: list[list[Constraint]] = []
    for constraint in constraints:
        linked = [group for group in groups if any(other.names & constraint.names for other in group)]
        groups = [group for group in groups if group not in linked]
        groups.append([*(other for group in linked for other in group), constraint])
    return groups


def _span_of(parameter: Parameter) -> _Span:
    if isinstance(parameter, Choice):
        values = [meant(float(option)) for option in parameter.options]  # type: ignore[arg-type]
        return _Span(min(values), max(values), Fraction(1, math.lcm(*(value.denominator for value in values))))
    low = meant(float(parameter.low))
    if parameter.step is None:
        return _Span(low, meant(float(parameter.high)), Fraction(0))
    step = meant(float(parameter.step))
    return _Span(low, low + (parameter.levels - 1) * step, step)


def _within(span: _Span, *ends: Fraction) -> _Span:
    low = max(span.low, min(ends))
    high = min(span.high, max(ends))
    if span.step:
        low = span.low + math.ceil((low - span.low) / span.step) * span.step
        high = span.low + math.floor((high - span.low) / span.step) * span.step
    return _Span(low, high, span.step)


def _narrowed(parameter: Parameter, span: _Span) -> Parameter:
    if isinstance(parameter, Choice):
        return parameter
    low, high = (parameter.value(min(max(float(end), parameter.low), parameter.high)) for end in span[:2])
    return replace(parameter, low=low, high=high)


def _without_settled(row: Linear, spans: dict[str, _Span]) -> Linear:
    """With each parameter that has one value left moved into the total."""
    settled = {name for name in row.weights if spans[name].low == spans[name].high}
    total = row.total - sum(row.weights[name] * spans[name].low for name in settled)
    return Linear({name: weight for name, weight in row.weights.items() if name not in settled}, total)
