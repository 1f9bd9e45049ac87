"""A formula, checked against a space's parameters, and how far rows of values are from obeying it."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import lru_cache, reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from lipray.errors import is_number, suggestion
from lipray.space.arithmetic import EXACT, FLOATS, INTERVALS, Interval, around, meant
from lipray.space.expressions import (
    Call,
    Chain,
    Comparison,
    Formula,
    Junction,
    Label,
    Name,
    Number,
    names_in,
    spelled,
    walk,
)
from lipray.space.parameters import Array, Choice, Parameter

Mask = NDArray[np.bool_]

_HOLDS = -1.0
_BROKEN = 1.0  # the margins of a comparison that has no measure
_JUST_BROKEN = float(np.finfo(float).tiny)
_LARGEST_MARGIN = 1e300
_REMEMBERED_TIES = 20_000
_LIKE_A_TYPO = 0.8  # how alike two names must be; a shared unit such as " (%)" is not enough


class Column(NamedTuple):
    """The values of one name in some rows.

    Attributes:
        numbers: NaN where the value is no number.
        labels: what `label_of` gives for each value; None if all are plain numbers.
        active: false where the parameter is inactive; None if it never is.
    """

    numbers: Array
    labels: NDArray[Any] | None = None
    active: Mask | None = None


def label_of(value: Any) -> str:
    """A text that is equal only for equal choices."""
    return repr(float(value) if is_number(value) else value)


def column_of(values: Any) -> Column:
    """For a list of choices, or of any metrics."""
    numbers = [float(v) if is_number(v) or isinstance(v, bool) else np.nan for v in values]
    return Column(np.array(numbers), np.array([label_of(value) for value in values], object))


class Measure:
    """By how much rows break a formula: at most 0 where it holds. Undefined arithmetic breaks it.

    Where floats cannot tell the two sides of a comparison apart, exact decimals decide if all of its parameters
    move in steps. Otherwise it holds, since 0.1 + 0.2 is meant to be 0.3.
    """

    def __init__(self, formula: Formula, parameters: Mapping[str, Parameter], *, holds_if_inactive: bool) -> None:
        self.formula = formula
        self.names = names_in(formula)
        self._if_inactive = _HOLDS if holds_if_inactive else _BROKEN
        self._margins = self._compile(formula, parameters)

    def margins(self, columns: Mapping[str, Column], *, lenient: bool = True) -> Array:
        """Without `lenient`, continuous parameters are given no room for rounding: a proposal needs none."""
        with np.errstate(all="ignore"):
            return self._margins(columns, lenient)

    def _compile(self, formula: Formula, parameters: Mapping[str, Parameter]) -> Callable[..., Array]:
        if isinstance(formula, Junction):
            parts = [self._compile(part, parameters) for part in formula.parts]
            join = np.maximum if formula.word == "and" else np.minimum
            return lambda columns, lenient: reduce(join, (part(columns, lenient) for part in parts))
        names = sorted(names_in(formula))
        compare = _by_labels(formula) if compares_labels(formula, parameters) else _ByNumbers(formula, parameters)

        def margins(columns: Mapping[str, Column], lenient: bool) -> Array:
            found = compare(columns, lenient)
            for name in names:
                if (active := columns[name].active) is not None:
                    found = np.where(active, found, self._if_inactive)
            return found

        return margins


def compares_labels(comparison: Comparison, parameters: Mapping[str, Parameter]) -> bool:
    """Whether it asks which choice something is, and not how large."""
    sides = (comparison.left, comparison.right)
    if comparison.relation not in ("==", "!=") or not all(isinstance(s, Label | Name | Number) for s in sides):
        return False
    return any(isinstance(s, Label) or (isinstance(s, Name) and _has_words(parameters.get(s.name))) for s in sides)


def _has_words(parameter: Parameter | None) -> bool:
    return isinstance(parameter, Choice) and not all(isinstance(option, int | float) for option in parameter.options)


def _by_labels(comparison: Comparison) -> Callable[[Mapping[str, Column], bool], Array]:
    def labels(side: Any, columns: Mapping[str, Column]) -> Any:
        return columns[side.name].labels if isinstance(side, Name) else label_of(side.value)

    def margins(columns: Mapping[str, Column], lenient: bool) -> Array:
        equal = labels(comparison.left, columns) == labels(comparison.right, columns)
        return np.where(equal == (comparison.relation == "=="), _HOLDS, _BROKEN)

    return margins


class _ByNumbers:
    def __init__(self, comparison: Comparison, parameters: Mapping[str, Parameter]) -> None:
        self._comparison = comparison
        self._names = sorted(names_in(comparison))
        stepped = [name in parameters and parameters[name].levels > 0 for name in self._names]
        self._all_stepped = all(stepped)
        self._any_stepped = any(stepped)
        # Floats compare a level with a typed number as decimals would, since both are the nearest to their decimal.
        self._has_arithmetic = any(isinstance(node, Chain | Call) for node in walk(comparison))
        self._exactly = lru_cache(_REMEMBERED_TIES)(self._exact_difference)

    def __call__(self, columns: Mapping[str, Column], lenient: bool) -> Array:
        values = {name: columns[name].numbers for name in self._names}
        left = self._comparison.left
        relation = self._comparison.relation
        right = self._comparison.right
        difference = np.subtract(FLOATS.evaluate(left, values), FLOATS.evaluate(right, values), dtype=float)
        if not self._names:
            return _margins(difference, relation)
        if self._all_stepped and self._has_arithmetic:
            for row in np.flatnonzero(~self._is_clear(values)):
                difference[row] = self._exactly(tuple(float(values[name][row]) for name in self._names))
        elif not self._all_stepped and (lenient or self._any_stepped) and relation == "<=" and (difference > 0).any():
            low, high = difference_range(self._comparison, {name: around(v) for name, v in values.items()})
            difference[(difference > 0) & (low <= 0) & (high >= 0)] = 0.0
        return _margins(difference, relation)

    def _is_clear(self, values: Mapping[str, Array]) -> Mask:
        """Whether rounding cannot have changed the sign of the difference."""
        low, high = difference_range(self._comparison, {name: around(v) for name, v in values.items()})
        return (low > 0) | (high < 0)

    def _exact_difference(self, row: tuple[float, ...]) -> float:
        try:
            values = dict(zip(self._names, map(meant, row), strict=True))
            return float(EXACT.evaluate(self._comparison.left, values) - EXACT.evaluate(self._comparison.right, values))
        except (ArithmeticError, ValueError):
            return self._limit(row)

    def _limit(self, row: tuple[float, ...]) -> float:
        """What has no exact value may still be infinite, as 1/0 and log(0) are."""
        values = dict(zip(self._names, map(np.float64, row), strict=True))
        difference = FLOATS.evaluate(self._comparison.left, values) - FLOATS.evaluate(self._comparison.right, values)
        return float(difference) if np.isinf(difference) else np.nan


def _margins(difference: Array, relation: str) -> Array:
    if relation == "<":
        difference = np.where(difference == 0, _JUST_BROKEN, difference)
    elif relation == "==":
        difference = np.abs(difference)
    elif relation == "!=":
        difference = np.where(difference == 0, _BROKEN, -np.abs(difference))
    return np.clip(np.where(np.isnan(difference), np.inf, difference), -_LARGEST_MARGIN, _LARGEST_MARGIN)


def difference_range(comparison: Comparison, values: Mapping[str, Interval]) -> Interval:
    left = INTERVALS.evaluate(comparison.left, values)
    right = INTERVALS.evaluate(comparison.right, values)
    return Interval(left.low - right.high, left.high - right.low)


def surely_broken(formula: Formula, values: Mapping[str, Interval], parameters: Mapping[str, Parameter]) -> Any:
    """For each box of values, whether interval arithmetic proves that no point of it obeys the formula."""
    if isinstance(formula, Junction):
        join = np.logical_or if formula.word == "and" else np.logical_and
        return reduce(join, (surely_broken(part, values, parameters) for part in formula.parts))
    if formula.relation == "!=" or compares_labels(formula, parameters):
        return False
    low, high = difference_range(formula, values)
    if formula.relation == "==":
        return (low > 0) | (high < 0)
    return low >= 0 if formula.relation == "<" else low > 0


def check_formula(
    formula: Formula, parameters: Mapping[str, Parameter], subject: str, *, is_solved: bool = False
) -> None:
    """Refuse a comparison that could not mean what its author wanted. A name that is no parameter is a metric.

    An equality that `is_solved` for one of its parameters need not be hit by the search.
    """

    def refuse(cause: str) -> NoReturn:
        raise ValueError(f"{subject}: {cause}")

    for comparison in (node for node in walk(formula) if isinstance(node, Comparison)):
        if comparison.relation in ("==", "!="):
            _check_choices(comparison.left, comparison.right, parameters, refuse)
            _check_choices(comparison.right, comparison.left, parameters, refuse)
        if not compares_labels(comparison, parameters):
            _check_numbers(comparison, parameters, refuse)
            if comparison.relation == "==" and not is_solved:
                _check_equality(comparison, parameters, refuse)


def _check_choices(side: Any, other: Any, parameters: Mapping[str, Parameter], refuse: Callable[[str], Any]) -> None:
    parameter = parameters.get(side.name) if isinstance(side, Name) else None
    if parameter is None:
        return
    if not isinstance(parameter, Choice):
        if isinstance(other, Label) or (isinstance(other, Name) and _has_words(parameters.get(other.name))):
            refuse(f"{side.name!r} is a number, so compare it with one.")
        return
    if isinstance(other, Name) and other.name not in parameters and other.name in parameter.options:
        refuse(f"the choice {other.name} needs quotes, as in {side.name} == '{other.name}'.")
    is_numeric = isinstance(other, Number) and not _has_words(parameter)
    if isinstance(other, Label | Number):
        is_listed = other.value in parameter.options if is_numeric else parameter.holds(other.value)
        if not is_listed:
            hint = suggestion(other.value, map(str, parameter.options))
            refuse(f"{side.name!r} has no choice {other.value!r}. {hint}")


def _check_numbers(comparison: Comparison, parameters: Mapping[str, Parameter], refuse: Callable[[str], Any]) -> None:
    if any(isinstance(node, Label) for node in walk(comparison)):
        refuse("text can only be compared with a name, by ==, != or in (...).")
    for name in sorted(names_in(comparison)):
        parameter = parameters.get(name)
        if _has_words(parameter):
            refuse(f"the choices of {name!r} are not all numbers. Compare it by ==, != or in (...).")


def _check_equality(equality: Comparison, parameters: Mapping[str, Parameter], refuse: Callable[[str], Any]) -> None:
    for name in sorted(names_in(equality), key=lambda name: (name in parameters, name)):
        band = f"abs({spelled(Chain(equality.left, (('-', equality.right),)))}) <= 0.01"
        if name not in parameters:
            hint = suggestion(name, parameters) if get_close_matches(name, parameters, cutoff=_LIKE_A_TYPO) else ""
            refuse(
                f"a search cannot hit an equality on the metric {name!r}. Write it as {band}, with the "
                f"tolerance that you need. {hint}".rstrip()
            )
        if not parameters[name].levels:
            refuse(
                f"a search can hit an equality on the continuous parameter {name!r} only if it is linear, as in "
                f"a + 2*b == 100, and a constraint of its own. Write it as {band}, give the parameter a step, or drop "
                "a parameter and compute it from the others."
            )
