"""Solves linear equalities for some of their parameters, so that a search needs to move only the others.

Each equality makes one parameter *dependent*: it is worked out from the *free* ones, and has no axis in the cube.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lipray.space.arithmetic import meant
from lipray.space.constraints import Constraint
from lipray.space.linear import Linear
from lipray.space.parameters import Choice, Parameter

_NARROWING_ROUNDS = 10  # one settles a single equality without steps
_NO_DEPTH = 1e-10  # of a range


class Span(NamedTuple):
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

    def within(self, *ends: Fraction) -> "Span":
        low = max(self.low, min(ends))
        high = min(self.high, max(ends))
        if self.step:
            low = self.low + math.ceil((low - self.low) / self.step) * self.step
            high = self.low + math.floor((high - self.low) / self.step) * self.step
        return Span(low, high, self.step)

    def of(self, parameter: Parameter) -> Parameter:
        """The parameter with only these values."""
        if isinstance(parameter, Choice):
            return parameter
        low, high = (min(max(float(end), parameter.low), parameter.high) for end in (self.low, self.high))
        return replace(parameter, low=parameter.value(low), high=parameter.value(high))


class _NoDependent(Exception):
    """An equality has only parameters that must keep their axes. The argument names one."""


class Elimination:
    """Equalities that share parameters, solved in exact fractions.

    Attributes:
        spans: what they leave of each parameter's range.
        solved: for each dependent parameter, an equality in which its weight is 1 and the others are free.
    """

    def __init__(
        self,
        constraints: list[Constraint],
        parameters: Mapping[str, Parameter],
        switches: Collection[str],
        room_at: Mapping[str, Any],
    ) -> None:
        self.constraints = constraints
        self._parameters = parameters
        self._switches = switches
        self._room_at = room_at
        self._equalities = [constraint.equality for constraint in constraints if constraint.equality]
        named = {name for equality in self._equalities for name in equality.weights}
        self.spans = {name: _span_of(parameter) for name, parameter in parameters.items() if name in named}
        self._narrow(self._equalities)
        if len(self._equalities) > 1:
            self._narrow([*self._equalities, *self._solve().values()])
            while pinned := self._pinned():
                self.spans |= pinned
        self.solved = self._solve()

    def refuse(self, cause: str = "") -> NoReturn:
        texts = " and ".join(dict.fromkeys(repr(constraint.text) for constraint in self.constraints))
        has_steps = any(span.step for span in self.spans.values())
        remedy = "change the bounds, or drop a step" if has_steps else "or change the bounds"
        raise ValueError(f"No point within the bounds obeys {texts}{cause}. Correct it, {remedy}.")

    def without_settled(self, row: Linear) -> Linear:
        """With each parameter that has one value left moved into the total."""
        settled = {name for name in row.weights if self.spans[name].low == self.spans[name].high}
        total = row.total - sum(row.weights[name] * self.spans[name].low for name in settled)
        return Linear({name: weight for name, weight in row.weights.items() if name not in settled}, total)

    def _narrow(self, equalities: list[Linear]) -> None:
        """Cut from each range what the others' ranges cannot make up for."""
        spans = self.spans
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
                for name in (name for name in weights if not isinstance(self._parameters[name], Choice)):
                    weight = weights[name]
                    low, high = ends[name]
                    spans[name] = spans[name].within((total - most + high) / weight, (total - least + low) / weight)
                    if spans[name].low > spans[name].high:
                        self.refuse(f": no step of {name!r} fits")
            if spans == before:
                return

    def _pinned(self) -> dict[str, Span]:
        """Some parameters that the equalities together hold on a bound. A search could not move in so flat a space.

        A linear program finds the point that is deepest inside all ranges. If that has no depth, its multipliers
        name the bounds that prevent any.
        """
        from scipy.optimize import linprog

        spans = {name: span for name, span in self.spans.items() if span.low < span.high}
        rows = [row for equality in self._equalities if (row := self.without_settled(equality)).weights]
        names = list(spans)
        pinnable = [k for k, name in enumerate(names) if not isinstance(self._parameters[name], Choice)]
        if not rows or not pinnable:
            return {}
        # The unknowns are each parameter's share of its range, and the depth.
        sums = np.array([[row.weights.get(n, 0) * (s.high - s.low) for n, s in spans.items()] for row in rows], float)
        totals = np.array([row.total - sum(w * spans[n].low for n, w in row.weights.items()) for row in rows], float)
        sizes = np.abs(sums).max(axis=1)
        sides = np.eye(len(names))[pinnable]
        found = linprog(
            np.append(np.zeros(len(names)), -1.0),
            A_ub=np.column_stack([np.vstack([-sides, sides]), np.ones(2 * len(sides))]),
            b_ub=np.repeat([0.0, 1.0], len(sides)),
            A_eq=np.column_stack([sums / sizes[:, None], np.zeros(len(rows))]),
            b_eq=totals / sizes,
            bounds=[(None, None) if k in pinnable else (0, 1) for k in range(len(names))] + [(None, None)],
        )
        if not found.success or abs(found.x[-1]) > _NO_DEPTH:
            return {}
        pinned = {}
        for is_high, k in np.argwhere(found.ineqlin.marginals.reshape(2, -1) < -_NO_DEPTH):
            name = names[pinnable[k]]
            pinned[name] = spans[name].within(spans[name].high if is_high else spans[name].low)
        return pinned

    def _solve(self) -> dict[str, Linear]:
        """Gauss-Jordan elimination."""
        rows = [self.without_settled(equality) for equality in self._equalities]
        solved: dict[str, Linear] = {}
        while True:
            if any(row.total and not row.weights for row in rows):
                self.refuse()
            rows = [row for row in rows if row.weights]
            if not rows:
                return solved
            # Of equals, the last one named takes the rest, as a recipe's "balance" does.
            pivots = [(name, row) for row in rows for name in reversed(row.weights)]
            name, row = max(pivots, key=lambda pivot: self._rank(*pivot))
            if not self._rank(name, row)[0]:
                raise _NoDependent(name)
            row = row.times(1 / row.weights[name])
            rows = [other.plus(-other.weights.get(name, Fraction(0)), row) for other in rows]
            solved = {n: other.plus(-other.weights.get(name, Fraction(0)), row) for n, other in solved.items()}
            solved[name] = row

    def _rank(self, name: str, row: Linear) -> tuple[Any, ...]:
        """The best dependent parameter can make up for any change in the others: finely enough, and far enough."""
        parameter = self._parameters[name]
        low, high, step = self.spans[name]
        weight = abs(row.weights[name])
        # One that moves in steps cannot follow one that does not.
        can_follow = not step or all(self.spans[other].step for other in row.weights)
        if isinstance(parameter, Choice) or name in self._switches or not can_follow:
            return (False,)
        if (value := self._room_at.get(name)) is not None:
            return True, not step, min(value - low, high - value) * weight
        return True, -weight * step, not parameter.log, weight * (high - low)


def eliminate(
    constraints: Iterable[Constraint],
    parameters: Mapping[str, Parameter],
    switches: Collection[str],
    room_at: Mapping[str, Any] | None = None,
) -> list[Elimination]:
    """The linear equalities among the constraints, in independent groups.

    With `room_at`, a point, the parameters that are farthest from their bounds there become the dependent ones.
    A group that cannot be solved is left out if its parameters are all discrete, since a search can still hit it.
    """

    def has_only_choices(constraint: Constraint) -> bool:
        return all(isinstance(parameters[name], Choice) for name in constraint.names)

    found = []
    for group in _groups([c for c in constraints if c.equality and not has_only_choices(c)]):
        names = sorted({name for constraint in group for name in constraint.names})
        try:
            _check_conditions(names, parameters)
            found.append(Elimination(group, parameters, switches, room_at or {}))
        except _NoDependent as error:
            if not all(parameters[name].levels for name in names):
                raise ValueError(_unsolvable(group[0].text, error.args[0], parameters)) from None
    return found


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


def _span_of(parameter: Parameter) -> Span:
    if isinstance(parameter, Choice):
        values = [meant(float(option)) for option in parameter.options]  # type: ignore[arg-type]
        return Span(min(values), max(values), Fraction(1, math.lcm(*(value.denominator for value in values))))
    low = meant(float(parameter.low))
    if parameter.step is None:
        return Span(low, meant(float(parameter.high)), Fraction(0))
    step = meant(float(parameter.step))
    return Span(low, low + (parameter.levels - 1) * step, step)
