"""Solved equalities as arrays, which give the dependent parameters for many points at once."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from lipray.space.elimination import Elimination
from lipray.space.linear import Linear
from lipray.space.parameters import LARGEST_EXACT_INT, Array, Choice, Parameter

_ROUNDING = 16 * np.finfo(float).eps  # of a sum's largest terms, after the way through the cube


class System:
    """Equalities that share parameters.

    It counts in *coordinates*: a continuous parameter's value, or the steps from its lowest value. Sums of those are
    whole numbers, and so exact. Arrays over parameters have the free ones first, and then the dependent ones.

    Attributes:
        ranges: each parameter, narrowed to what the equalities leave of it.
        weights, offsets, divisors: the dependent coordinates are `(free @ weights.T + offsets) / divisors`.
        tolerances: how far rounding may have moved each of those.
    """

    def __init__(self, elimination: Elimination, parameters: Mapping[str, Parameter]) -> None:
        spans = elimination.spans
        solved = elimination.solved
        self._elimination = elimination
        self.constraints = elimination.constraints
        self.refuse = elimination.refuse
        self.ranges = {name: span.of(parameters[name]) for name, span in spans.items()}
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

    def _coordinate(self, name: str, value: Fraction) -> Fraction:
        return (value - self._spans[name].origin) / self._spans[name].unit

    def _tabulate(self, solved: dict[str, Linear]) -> None:
        spans = self._spans
        table = np.zeros((len(solved), len(self.free) + 2))
        for k, (name, row) in enumerate(solved.items()):
            weights = [-row.weights.get(free, Fraction(0)) * spans[free].unit / spans[name].unit for free in self.free]
            offset = (row.total - sum(w * spans[n].origin for n, w in row.weights.items())) / spans[name].unit
            numbers = [*weights, offset, Fraction(1)]
            divisor = math.lcm(*(number.denominator for number in numbers)) if spans[name].step else 1
            table[k] = [number * divisor for number in numbers]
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
        own = [self._elimination.without_settled(row) for row in sums if row.weights.keys() <= self._spans.keys()]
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
