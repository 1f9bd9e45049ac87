"""The smooth pieces of the constraints on metrics, for every row of a history."""

import numpy as np
from numpy.typing import NDArray

from lipray.space.parameters import Array

LARGEST = 1e290  # slopes must not overflow


class Limits:
    """A table with a column for each piece. A limit holds where any of its pieces is at most 0.

    Attributes:
        owners: the limit that each column belongs to. Only an `or` or a `min` gives one several.
    """

    def __init__(self) -> None:
        self.owners = np.empty(0, np.intp)
        self._table = np.empty((0, 0))
        self._shapes: list[tuple[int, ...]] = []
        self._is_whole: list[bool] = []
        self._units = np.empty(0)

    @property
    def were_broken(self) -> int:
        """How many of them some row has broken."""
        return int(np.count_nonzero(self._units))

    def pieces(self, rows: NDArray[np.intp]) -> Array:
        """Of rows that have values."""
        return self._table[rows] if len(self.owners) else np.empty((len(rows), 0))

    def near(self, centre: int, rows: NDArray[np.intp]) -> Array:
        """A column for each limit: of its pieces, the one that holds best at the centre."""
        if not len(self.owners):
            return self.pieces(rows)
        order = np.lexsort((self._table[centre], self.owners))
        return self._table[rows][:, order[self._firsts]]

    def add(self, row: int, pieces: tuple[Array, ...]) -> float:
        """Take in `Outcome.pieces`, and give the sum of the broken limits, rescaled."""
        if not self._shapes:
            self._is_whole = [False] * len(pieces)
            self._lay_out([each.shape for each in pieces])
            self._table = np.empty((0, len(self.owners)))
        for k, each in enumerate(pieces):
            if each.shape != self._shapes[k] and not self._is_whole[k]:
                self._join(k)
        if row >= len(self._table):
            self._table = np.vstack([self._table, np.full((row + 64, len(self.owners)), np.nan)])
        columns = [_margin(each) if whole else each.ravel() for each, whole in zip(pieces, self._is_whole, strict=True)]
        self._table[row] = np.clip(np.nan_to_num(np.hstack(columns), nan=LARGEST), -LARGEST, LARGEST)

        # A limit's unit is its first breach. It never changes, so rows keep their order.
        margins = np.minimum.reduceat(self._table[row], self._firsts)
        broken = margins > 0
        self._units = np.where(broken & (self._units == 0), margins, self._units)
        return float(np.arcsinh(margins[broken] / np.maximum(self._units[broken], 1 / LARGEST)).sum())

    def _lay_out(self, shapes: list[tuple[int, ...]]) -> None:
        self._shapes = shapes
        sizes = np.repeat([shape[1] for shape in shapes], [shape[0] for shape in shapes])
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self._firsts = np.cumsum(sizes) - sizes
        self._units = np.zeros(len(sizes))

    def _join(self, k: int) -> None:
        """An array whose length varies has no entries to follow, so its constraint becomes one limit."""
        blocks = np.split(self._table, np.cumsum([rows * columns for rows, columns in self._shapes])[:-1], axis=1)
        units = np.split(self._units, np.cumsum([rows for rows, _ in self._shapes])[:-1])
        blocks[k] = _margin(blocks[k].reshape(-1, *self._shapes[k]))[:, None]
        units[k] = units[k].max(keepdims=True)
        self._is_whole[k] = True
        self._lay_out([(1, 1) if j == k else shape for j, shape in enumerate(self._shapes)])
        self._table, self._units = np.hstack(blocks), np.hstack(units)


def _margin(pieces: Array) -> Array:
    return np.asarray(pieces.min(axis=-1).max(axis=-1))
