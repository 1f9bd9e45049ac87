"""A related study as a method sees it, and the way from one space's points to another's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipray.errors import is_number
from lipray.space.parameters import Array, Choice, Parameter
from lipray.space.space import Space


@dataclass(frozen=True, eq=False)
class RelatedStudy:
    """Results of another, similar problem, the best first.

    Attributes:
        numbers: a row for each result, as `space.numbers` gives them.
        values: a column for each of this study's goals, as minimised, but on the other problem's scale. NaN where
            there is none. For the `aimed` goals, they are the quantity less the number to hit.
        feasible: whether each result obeyed that problem's constraints.
    """

    name: str
    space: Space
    numbers: Array
    values: Array
    feasible: NDArray[np.bool_]
    aimed: tuple[int, ...]


class Translation:
    """From rows of one space's `numbers` to another's. Parameters are matched by name, and choices by value.

    A number beyond a range goes to its end. What has no match is as in the row `otherwise`.
    """

    def __init__(self, origin: Space, destination: Space, otherwise: Array) -> None:
        self._otherwise = otherwise
        columns = {name: column for column, name in enumerate(origin.names)}
        self._matches = [
            (columns[name], column, _positions(origin.parameters[name], parameter), parameter)
            for column, (name, parameter) in enumerate(destination.parameters.items())
            if name in columns
        ]

    def __call__(self, numbers: Array) -> Array:
        rows = np.tile(self._otherwise, (len(numbers), 1))
        for origin, column, positions, parameter in self._matches:
            given = numbers[:, origin]
            rows[:, column] = _nearest(parameter, given) if positions is None else positions[given.astype(int)]
        return np.where(np.isnan(rows), self._otherwise, rows)


def is_scale(parameter: Parameter) -> bool:
    """Whether its values are numbers in order, so that one between them has a place."""
    return not isinstance(parameter, Choice) or (parameter.ordered and all(map(is_number, parameter.options)))


def _positions(origin: Parameter, destination: Parameter) -> Array | None:
    """For each of a Choice's values, its number in `destination`, or NaN."""
    if not isinstance(origin, Choice):
        return None

    def position(value: Any) -> float:
        if destination.holds(value):
            return destination.number(value)
        return _nearest(destination, np.array([value]))[0] if is_number(value) and has_scale else np.nan

    has_scale = is_scale(destination)
    return np.array([position(value) for value in origin.options], float)


def _nearest(parameter: Parameter, values: Array) -> Array:
    """The parameter's numbers for these values."""
    if not isinstance(parameter, Choice):
        return np.clip(values, parameter.low, parameter.high)
    listed = sorted((value, position) for position, value in enumerate(parameter.options) if is_number(value))
    if not listed:
        return np.full(len(values), np.nan)
    options, positions = np.array(listed, float).T
    return positions[np.searchsorted(options[:-1] / 2 + options[1:] / 2, values)]
