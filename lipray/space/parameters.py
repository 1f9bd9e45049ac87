"""The kinds of parameter, and how each maps to one axis of the unit cube.

A stepped range reaches half a step past each end, so that every level owns an equal share of its axis while
distances stay proportional to the user's units.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipray.errors import is_number, suggestion
from lipray.space.features import read_features
from lipray.space.objects import is_plain, label_of

Array = NDArray[np.float64]
ChoiceValue = str | int | float | bool | None

LARGEST_EXACT_INT = 2**53


class _Unset(Enum):
    """None cannot mark a missing default, since it may be a choice."""

    NO_DEFAULT = "NO_DEFAULT"

    def __repr__(self) -> str:
        return self.value


@dataclass(frozen=True, kw_only=True)
class _Parameter:
    """What every kind has.

    Attributes:
        when: the condition under which it is active, such as "optimiser == 'sgd'".
        default: its value at a point that names none.
    """

    when: str | None = None
    default: Any = _Unset.NO_DEFAULT

    @property
    def has_default(self) -> bool:
        return self.default is not _Unset.NO_DEFAULT

    def checked_extras(self: Any, name: str) -> Any:
        """The same with its default in its own type, or an error about `when` or `default`."""
        if self.when is not None and not isinstance(self.when, str):
            raise ValueError(f"Parameter {name!r}: when must be text such as \"kind == 'deep'\", not {self.when!r}.")
        if not self.has_default:
            return self
        default = self.read(name, self.default)
        if cause := self.objection(default, on_steps=True):
            raise ValueError(f"The default of parameter {name!r} is none of its values: it {cause}")
        return replace(self, default=default)


@dataclass(frozen=True)
class _Range(_Parameter):
    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    def checked(self, name: str) -> Any:
        """The same range in plain Python numbers, or an error that names the parameter."""
        where = f"Parameter {name!r}"
        if not (is_number(self.low) and is_number(self.high) and math.isfinite(float(self.high) - float(self.low))):
            raise ValueError(f"{where}: both bounds must be finite numbers, not {self.low!r} and {self.high!r}.")
        if self.low > self.high:
            raise ValueError(f"{where}: low ({self.low}) is above high ({self.high}). Swap them.")
        if self.log and self.low <= 0:
            raise ValueError(f"{where}: a log scale needs low above 0, not {self.low}. Raise low, or drop log.")
        if self.step is not None and not (is_number(self.step) and self.step > 0):
            raise ValueError(f"{where}: step must be a number above 0, not {self.step!r}.")
        if self.step is not None and (self.high - self.low) / self.step > LARGEST_EXACT_INT:
            raise ValueError(f"{where}: a step of {self.step} gives more than 2**53 levels. Use a larger one, or none.")
        given = {"low": self.low, "high": self.high}
        if self.step is not None:
            given = {key: _as_typed(number) for key, number in (given | {"step": self.step}).items()}
        plain = {key: self._plain(number, where) for key, number in given.items()}
        default = _Unset.NO_DEFAULT if self.default is None else self.default
        return replace(self, **plain, log=bool(self.log), default=default).checked_extras(name)

    def _plain(self, number: float, where: str) -> Any:
        return float(number)

    @cached_property
    def levels(self) -> int:
        """How many values there are; 0 for a continuum."""
        if self.low == self.high:
            return 1
        if self.step is None:
            return 0
        steps = (Fraction(repr(self.high)) - Fraction(repr(self.low))) / Fraction(repr(self.step))
        # The slack lets a step such as 1/3, which has no exact decimal, reach the top.
        return math.floor(steps + Fraction(1, 10**9)) + 1

    @cached_property
    def _ends(self) -> tuple[float, float]:
        low = self.low
        high = self.high
        if self.step is not None:
            high = low + (self.levels - 0.5) * self.step
            low = max(low - self.step / 2, low / 2) if self.log else low - self.step / 2
        return (math.log10(low), math.log10(high)) if self.log else (low, high)

    @cached_property
    def _decimals(self) -> int:
        return max(0, *(-int(Decimal(repr(number)).as_tuple().exponent) for number in (self.low, self.step)))

    @property
    def width(self) -> float:
        """The length of the axis in the user's units (log10 of them on a log scale)."""
        return self._ends[1] - self._ends[0]

    def numbers(self, unit: Array) -> Array:
        """The values at these places on the axis."""
        scaled = self._ends[0] + unit * self.width
        values = 10.0**scaled if self.log else scaled
        if self.step is None:
            values = np.where(unit <= 0, self.low, np.where(unit >= 1, self.high, values))
        else:
            values = self.level_numbers(np.clip(np.rint((values - self.low) / self.step), 0, self.levels - 1))
        return np.minimum(np.maximum(values, self.low), self.high)

    def level_numbers(self, level: Array) -> Array:
        if self.step is None:  # it is fixed
            return np.full(np.shape(level), self.low, float)
        values = self.low + level * self.step
        # Rounding turns 0.30000000000000004 into 0.3; it is exact only while the scaled value is an exact integer.
        if self._decimals <= 22 and max(abs(self.low), abs(self.high)) * 10.0**self._decimals < LARGEST_EXACT_INT:
            values = np.round(values, self._decimals) + 0.0
        return np.minimum(values, self.high)

    def places(self, numbers: Array) -> Array:
        """Where these values lie on the axis. One between the last level and `high` may lie past its end."""
        places = ((np.log10(numbers) if self.log else numbers) - self._ends[0]) / self.width
        return np.clip(places, 0.0, 1.0 if self.step is None else None)

    def number(self, value: Any) -> float:
        return float(value)

    def value(self, number: float) -> Any:
        return float(number)

    def holds(self, value: Any) -> bool:
        return is_number(value) and bool(self.low <= value <= self.high)

    def read(self, name: str, value: Any) -> Any:
        """A user's value as this parameter's type, wherever it lies."""
        if not is_number(value):
            raise ValueError(f"Parameter {name!r} must be a finite number, not {value!r}.")
        return self._plain(value if self.step is None else _as_typed(value), f"Parameter {name!r}")

    def objection(self, value: Any, *, on_steps: bool) -> str | None:
        """Why it cannot take a value that `read` gave, as the end of a sentence."""
        if self.log and is_number(value) and value <= 0:
            return (
                f"is on a log scale, which never reaches {value}. Use {self.low} if so little acts the same, or drop "
                "log and widen the bounds."
            )
        if not self.holds(value):
            return f"must lie from {self.low} to {self.high}, not at {value}. Correct the value, or widen the bounds."
        if on_steps and (nearest := self.off_step(value)) is not None:
            return f"moves in steps of {self.step}; use {nearest}, not {value}."
        return None

    def off_step(self, value: float) -> float | None:
        """The nearest level, if `value` is none."""
        if self.step is None:
            return None
        level = min(round((value - self.low) / self.step), self.levels - 1)
        nearest = self.value(self.level_numbers(np.array([level], float))[0])
        return None if abs(nearest - value) <= 1e-9 * self.step else nearest


@dataclass(frozen=True)
class Float(_Range):
    """A real number from `low` to `high`. `log` searches its logarithm; `step` keeps it to low + k·step."""


@dataclass(frozen=True)
class Int(_Range):
    """A whole number from `low` to `high`, both included. `log` searches its logarithm."""

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    step: int | None = 1

    def checked(self, name: str) -> "Int":
        return _Range.checked(replace(self, step=1) if self.step is None else self, name)

    def _plain(self, number: float, where: str) -> int:
        if number != int(number) or abs(number) > LARGEST_EXACT_INT:
            raise ValueError(f"{where} takes whole numbers within ±2**53, not {number!r}. A Float takes any.")
        return int(number)

    def value(self, number: float) -> int:
        return int(number)


@dataclass(frozen=True)
class Choice(_Parameter):
    """One of a list of values. Set `ordered` if neighbours in the list are alike.

    A value may be any object. The objective gets it, while the store, tables and formulas use a label, such as
    "(64, 64)" or a function's name. To choose the labels, give a dict of objects by label in place of the list.

    Attributes:
        features: what tells which values are alike: an array or a table with a row for each, such as descriptors of
            molecules. Rows are matched by name if the table's index or first column has the names, and else in order.
    """

    values: Iterable[Any]
    _: KW_ONLY
    ordered: bool = False
    features: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.values, Mapping):
            object.__setattr__(self, "values", {_unwrapped(key): value for key, value in self.values.items()})
        # A set's order changes from one process to the next, and a string is a slip; `checked` refuses both.
        elif isinstance(self.values, Iterable) and not isinstance(self.values, str | bytes | set | frozenset):
            object.__setattr__(self, "values", tuple(map(_unwrapped, self.values)))

    def checked(self, name: str) -> "Choice":
        where = f"Parameter {name!r}"
        if not isinstance(self.values, tuple | dict) or not self.values:
            raise ValueError(f"{where}: a Choice needs a list of at least one value, not {self.values!r}.")
        self._refuse_ambiguous_labels(where)
        if self.features is None:
            return self.checked_extras(name)
        if self.ordered:
            raise ValueError(f"{where} is both ordered and has features. Make the order one of the features.")
        features = read_features(self.features, self.options, where) if self.levels > 1 else None
        return (self if features is self.features else replace(self, features=features)).checked_extras(name)

    def _refuse_ambiguous_labels(self, where: str) -> None:
        texts: dict[str, ChoiceValue] = {}
        for value in () if self._are_names and len(set(self.options)) == self.levels else self.options:
            if not is_plain(value):
                raise ValueError(f"{where}: the label of a choice must be a string or a number, not {value!r}.")
            text = repr(float(value)) if type(value) is int and abs(value) < LARGEST_EXACT_INT else str(value)
            for spelling in {text, str(value)}:
                if spelling in texts:
                    remedy = 'Name them, as in Choice({"a": ..., "b": ...})' if self.objects else "Drop or rename one"
                    if repr(texts[spelling]) == repr(value) and not self.objects:
                        raise ValueError(f"{where}: the choice {value!r} stands twice. {remedy}.")
                    raise ValueError(
                        f"{where}: the choices {texts[spelling]!r} and {value!r} read the same in a table or on a "
                        f"command line. {remedy}."
                    )
                texts[spelling] = value
        for label, value in self.objects.items():
            if is_plain(value) and self.holds(value):
                raise ValueError(f"{where}: {value!r} is both a label and the value of {label!r}. Use another label.")

    @cached_property
    def _are_names(self) -> bool:
        """A list of 100,000 of them is read each time that its store is opened, so it skips what it does not need."""
        return isinstance(self.values, tuple) and set(map(type, self.values)) == {str}

    @cached_property
    def options(self) -> tuple[ChoiceValue, ...]:
        """The labels. That of a plain value is the value."""
        return tuple(self.values if self._are_names or isinstance(self.values, dict) else map(label_of, self.values))

    @cached_property
    def objects(self) -> dict[Any, Any]:
        """The values that are not their own labels, by label."""
        if self._are_names:
            return {}
        values = self.values.values() if isinstance(self.values, dict) else self.values
        pairs = zip(self.options, values, strict=True)
        return {label: value for label, value in pairs if type(label) is not type(value) or label != value}

    def label(self, value: Any) -> Any:
        """That of one of the `objects`, or of one that is like it. Any other value stays as it is."""
        value = _unwrapped(value)
        if not self.objects or (is_plain(value) and self.holds(value)):
            return value
        for label, held in self.objects.items():
            if held is value:
                return label
        alike = [label for label, held in self.objects.items() if repr(held) == repr(value)]
        return alike[0] if len(alike) == 1 else value

    @cached_property
    def _positions(self) -> dict[tuple[bool, ChoiceValue], int]:
        # True equals 1 in Python, so the key keeps booleans apart.
        return {(isinstance(value, bool), value): k for k, value in enumerate(self.options)}

    @property
    def levels(self) -> int:
        return len(self.options)

    @property
    def width(self) -> float:
        return 1.0

    def numbers(self, unit: Array) -> Array:
        """The positions in the list at these places on the axis."""
        return np.clip(np.floor(unit * self.levels), 0, self.levels - 1)

    def level_numbers(self, level: Array) -> Array:
        return level

    def places(self, numbers: Array) -> Array:
        return (numbers + 0.5) / self.levels

    def number(self, value: Any) -> float:
        return self._positions[isinstance(value, bool), value]

    def value(self, number: float) -> ChoiceValue:
        return self.options[int(number)]

    def holds(self, value: Any) -> bool:
        return isinstance(value, ChoiceValue) and (isinstance(value, bool), value) in self._positions

    def read(self, name: str, value: Any) -> ChoiceValue:
        """A user's value as it stands in the list; one that is not listed stays as it is."""
        value = self.label(value)
        if not isinstance(value, ChoiceValue):
            raise ValueError(f"Parameter {name!r} has no choice {value!r}. {suggestion(value, map(str, self.options))}")
        return self.value(self.number(value)) if self.holds(value) else value

    def objection(self, value: Any, *, on_steps: bool) -> str | None:
        return None if self.holds(value) else f"has no choice {value!r}. {suggestion(value, map(str, self.options))}"


def _unwrapped(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _as_typed(number: Any) -> Any:
    """A float32 0.1 stands for 0.1, and not for 0.10000000149, five steps of which would miss 0.5."""
    return float(str(number)) if isinstance(number, np.float32 | np.float16) else number


Parameter = Float | Int | Choice
