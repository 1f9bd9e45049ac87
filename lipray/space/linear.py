"""A comparison of parameters as a weighted sum and its total, in exact fractions."""

import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from lipray.space.arithmetic import EXACT, meant
from lipray.space.expressions import Chain, Comparison, Formula, Name, Number, Term, names_in
from lipray.space.parameters import Choice, Float, Parameter

# How far a user's own point may miss an equality, as shares of its total.
_FLOAT_ERROR = 1e-12
_WEIGHING_ERROR = 1e-3
_MOST_ROUNDING = 1e-2  # three times 0.33 makes 1


class Linear(NamedTuple):
    """The sum of each parameter times its weight, against `total`. No weight is 0."""

    weights: dict[str, Fraction]
    total: Fraction

    def plus(self, factor: Fraction, other: "Linear") -> "Linear":
        return _sum([self, other.times(factor)])

    def times(self, factor: Fraction) -> "Linear":
        weights = {name: factor * weight for name, weight in self.weights.items() if factor}
        return Linear(weights, factor * self.total)

    def miss(self, named: Mapping[str, Any]) -> float:
        """The sum at a point, less the total."""
        return math.fsum([*(float(weight) * named[name] for name, weight in self.weights.items()), -float(self.total)])

    def is_met(self, named: Mapping[str, Any], parameters: Mapping[str, Parameter], *, exactly: bool = False) -> bool:
        """Whether the sum is the total, but for the rounding of floats, or without `exactly` for a person's too."""
        if not self.weights.keys() <= named.keys():
            return True  # a comparison with an inactive parameter holds
        if not all(isinstance(named[name], int | float) for name in self.weights):
            return False  # an old choice, since dropped
        floats = {name: p for name in self.weights if isinstance(p := parameters[name], Float)}
        if not floats:
            return sum(weight * meant(float(named[name])) for name, weight in self.weights.items()) == self.total
        miss = abs(self.miss(named))
        size = max(abs(float(self.total)), sum(abs(weight * named[name]) for name, weight in self.weights.items()) / 2)
        span = sum(abs(self.weights[name]) * (p.high - p.low) for name, p in floats.items())
        if miss <= _FLOAT_ERROR * max(size, span):
            return True
        rounding = sum(abs(self.weights[name]) * _last_digit(named[name]) / 2 for name in floats)
        scale = min(size, span)
        allowance = max(_WEIGHING_ERROR * scale, min(rounding, _MOST_ROUNDING * scale))
        return not exactly and miss <= allowance + _FLOAT_ERROR * size


def _sum(forms: list[Linear]) -> Linear:
    weights: dict[str, Fraction] = {}
    for form in forms:
        for name, weight in form.weights.items():
            weights[name] = weights[name] + weight if name in weights else weight
    total = sum((form.total for form in forms if form.total), Fraction(0))
    return Linear({name: weight for name, weight in weights.items() if weight}, total)


class _NotLinear(ValueError):
    pass


def linear_form(formula: Formula, parameters: Mapping[str, Parameter]) -> Linear | None:
    """The left side less the right, if the formula is one comparison that is linear in numeric parameters."""
    if not isinstance(formula, Comparison) or not all(_is_numeric(parameters.get(name)) for name in names_in(formula)):
        return None
    try:
        return _form(formula.left).plus(Fraction(-1), _form(formula.right))
    except (ArithmeticError, TypeError, ValueError):
        return None


def _is_numeric(parameter: Parameter | None) -> bool:
    if isinstance(parameter, Choice):
        return all(isinstance(option, int | float) for option in parameter.options)
    return parameter is not None


def _form(term: Term) -> Linear:
    """A constant goes to the other side, so it is minus the total."""
    if isinstance(term, Name):
        return Linear({term.name: Fraction(1)}, Fraction(0))
    if isinstance(term, Number) or not names_in(term):
        return Linear({}, -EXACT.evaluate(term, {}))
    if not isinstance(term, Chain):
        raise _NotLinear
    form = _form(term.first)
    if all(symbol in ("+", "-") for symbol, _ in term.rest):
        signed = (_form(part) if symbol == "+" else _form(part).times(Fraction(-1)) for symbol, part in term.rest)
        return _sum([form, *signed])
    for symbol, operand in term.rest:
        other = _form(operand)
        if symbol == "*" and not form.weights:
            form = other.times(-form.total)
        elif symbol in ("*", "/") and not other.weights:
            form = form.times(-other.total if symbol == "*" else -1 / other.total)
        else:
            raise _NotLinear
    return form


def _last_digit(number: float) -> float:
    """What the last typed digit is worth: 0.1 for 33.3, and 1 for 30."""
    return 10.0 ** min(int(Decimal(repr(float(number))).normalize().as_tuple().exponent), 0)
