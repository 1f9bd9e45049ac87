"""How many digits a figure needs. They follow its range, so that 1550.123 of 1550.0 to 1550.3 never reads 1550.12."""

import math
from collections.abc import Iterable
from typing import Any

from lipray.space.parameters import Choice, Parameter
from lipray.words import number

_USUAL = 6
_AS_TYPED = 15
_EXACT = 17


def digits_between(low: float, high: float) -> int:
    """The usual six, and one more for each that all numbers of this range have in common."""
    if not (half_range := high / 2 - low / 2) > 0:  # halved, so that no range overflows
        return _USUAL
    shared = math.log10(max(abs(low), abs(high)) / 2 / half_range)
    return min(_USUAL + max(int(shared), 0), _EXACT)


def digits_among(values: Iterable[Any]) -> int:
    """For a column of figures. What is no finite float does not count."""
    floats = [value for value in values if isinstance(value, float) and math.isfinite(value)]
    return digits_between(min(floats, default=0.0), max(floats, default=0.0))


def digits_of(parameter: Parameter) -> int:
    """A level is never rounded, since it would read as another one, or as none."""
    if isinstance(parameter, Choice):
        return _AS_TYPED
    return max(digits_between(parameter.low, parameter.high), _AS_TYPED if parameter.levels else 0)


def parameter_text(parameter: Parameter, value: Any) -> str:
    return number(value, digits_of(parameter))


def column_text(values: Iterable[Any]) -> list[str]:
    """Figures that are to be told apart."""
    values = list(values)
    digits = digits_among(values)
    return [number(value, digits) for value in values]
