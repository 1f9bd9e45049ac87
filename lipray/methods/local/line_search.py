"""Choosing the length of a step. A gradient costs a probe for each axis, so a few more on the line pay."""

import bisect
import math

import numpy as np

from lipray.space.parameters import Array

# Tuned on BBOB.
_ENOUGH = 0.1  # stop once a parabola promises less than this share of what has been gained
_MOST_ROUNDS = 6  # once there is a gain
_MOST_BACKTRACKS = 12
_BACKTRACK = (0.03, 0.5)  # the range of the factor
_LONGEST_EXTENSION = 5.0
_FAN = 1.6  # the factor between the lengths that several workers try at once


class LineSearch:
    """Values at rising lengths along a line, which starts at length 0 with a known value and a falling slope."""

    def __init__(self, value: float, slope: float, first: float, longest: float) -> None:
        self._lengths = [0.0]
        self._values = [value]
        self._slope = slope
        self._longest = longest
        self._next: float | None = min(first, longest)
        self._rounds = 0

    @property
    def best(self) -> tuple[float, float]:
        """A length and its value."""
        index = int(np.argmin(self._values))
        return self._lengths[index], self._values[index]

    @property
    def is_blocked(self) -> bool:
        """The next length past the best has no feasible value."""
        index = int(np.argmin(self._values))
        return index + 1 < len(self._values) and self._values[index + 1] == math.inf

    def ask(self, count: int) -> Array:
        """At most `count` new lengths; none when the search is over."""
        if self._next is None:
            return np.empty(0)
        powers = np.arange(count) - count // 2
        fan = _FAN ** (1 / (1 + self._rounds)) if self.best[0] else _FAN
        return np.setdiff1d(np.minimum(self._next * fan**powers, self._longest), self._lengths)

    def tell(self, lengths: Array, values: Array) -> None:
        for length, value in zip(lengths.tolist(), values.tolist(), strict=True):
            at = bisect.bisect(self._lengths, length)
            self._lengths.insert(at, length)
            self._values.insert(at, value)
        self._rounds += 1
        length, value = self.best
        vertex, bottom = self._parabola()
        if not length:
            shortest = self._lengths[1]
            low, high = _BACKTRACK
            self._next = min(max(vertex, low * shortest), high * shortest) if self._rounds < _MOST_BACKTRACKS else None
        elif value - bottom < _ENOUGH * (self._values[0] - value) or self._rounds >= _MOST_ROUNDS:
            self._next = None
        else:
            self._next = min(vertex, _LONGEST_EXTENSION * self._lengths[-1])

    def _parabola(self) -> tuple[float, float]:
        """The vertex and the bottom of a parabola through the best value."""
        lengths = self._lengths
        values = self._values
        best = int(np.argmin(values))
        if self.is_blocked:
            return (lengths[best] + lengths[best + 1]) / 2 if best else lengths[1] / 4, values[best]
        if best == 0 or len(lengths) == 2:
            start = 0.0
            slope = self._slope
            bend = ((values[1] - values[0]) / lengths[1] - slope) / lengths[1]
        else:
            middle = min(best, len(lengths) - 2)
            near = slice(middle - 1, middle + 2)
            before, after = np.diff(values[near]) / np.diff(lengths[near])
            start = (lengths[middle - 1] + lengths[middle]) / 2
            slope = before
            bend = (after - before) / (lengths[middle + 1] - lengths[middle - 1])
        if not 0 < bend < math.inf:
            return math.inf, -math.inf
        vertex = start - slope / (2 * bend)
        return vertex, values[best] - bend * (vertex - lengths[best]) ** 2
