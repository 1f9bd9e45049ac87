"""The first points of a descent: its start, and one along each axis that known points do not cover."""

from collections import deque

import numpy as np
from scipy.linalg import qr

from lipray.methods.protocol import Proposal
from lipray.methods.shared.history import History, Rows
from lipray.methods.shared.moves import next_level, norms
from lipray.methods.shared.points import is_among
from lipray.space.parameters import Array

_ROUNDS = 4  # each tries the axes that are still missing, the other way and closer
_NEARBY = 1.2  # known points count within this many diagonals of the probes' box
_SHORT = 0.1  # and for less if they are closer than this many
_SPANNED = 0.05  # a direction is covered if the unit vectors toward them reach this far along it


class Opening:
    """It is done when the points about the centre fix a plane, or when failures leave no hope of that."""

    def __init__(self, history: History, start: Array, axes: Rows, lengths: Array) -> None:
        self._history = history
        self._start: Array | None = start
        self._axes = axes
        self._lengths = np.zeros(len(start))
        self._lengths[axes] = lengths
        self._round = 0
        self._due: deque[int] = deque()
        self._spare = deque(axes.tolist())

    def start_proposal(self, pending: Array) -> Proposal | None:
        """The start itself, once, if it is new or if a fit knows it by its value alone."""
        start = self._start
        self._start = None
        if start is None or is_among(start, pending):
            return None
        row = self._history.row(start)
        if row is not None and (self._history.is_usable(row) or np.isnan(self._history.values[row])):
            return None
        return Proposal(start.copy(), replicate=row is not None)

    def is_done(self, origin: Array, *, waiting: bool) -> bool:
        """Begins another round if one is needed, unless the last one's results are still out."""
        if self._due:
            return False
        missing = self._missing_axes(origin)
        if not len(missing) or (self._round == _ROUNDS and not waiting):
            return True
        if not waiting or not self._round:
            self._round += 1
            self._due.extend(missing.tolist())
        return False

    def probe(self, origin: Array, pending: Array) -> Array | None:
        """Workers to spare take each axis the other way, which shows its curvature."""
        while self._due or self._spare:
            axis = (self._due or self._spare).popleft()
            length = self._lengths[axis] / 2 ** (self._round - 1)
            for point in self._moves(origin, axis, length):
                if self._history.is_new(point, pending) and point[axis] != origin[axis]:
                    return point
        return None

    def _moves(self, origin: Array, axis: int, length: float) -> Array:
        """Along the axis, toward the middle first; a stepped axis moves at least one level."""
        domain = self._history.domain
        inward = 1.0 if origin[axis] < 0.5 else -1.0
        if self._round % 2 == 0:
            inward = -inward
        points = np.tile(origin, (2, 1))
        for point, sign in zip(points, (inward, -inward), strict=True):
            point[axis] += sign * length
            if domain.levels[axis] and domain.snap(point)[axis] == origin[axis]:
                point[axis] = next_level(domain, origin, axis, sign)
        if not domain.allowed(domain.snap(points[0])):
            points = points[::-1]
        return domain.repair(points, origin)

    def _missing_axes(self, origin: Array) -> Rows:
        history = self._history
        rows, _ = history.around(origin, self._axes)
        offsets = (history.points[rows] - origin)[:, self._axes]
        spacing = 1 / np.where(history.domain.levels > 0, history.domain.levels, np.inf)[self._axes]
        offsets /= np.maximum(self._lengths[self._axes], 2 * spacing)
        distances = norms(offsets)
        # Probes start from the best point so far, so the first can lie a diagonal away from the last.
        near = (distances < _NEARBY * len(self._axes) ** 0.5) & (distances > 0)
        if not near.any():
            return self._axes
        toward = offsets[near] / np.maximum(distances[near, None], _SHORT)
        _, lengths, directions = np.linalg.svd(toward, full_matrices=False)
        covered = directions[lengths > _SPANNED / len(self._axes)]
        _, order = qr(np.eye(len(self._axes)) - covered.T @ covered, mode="r", pivoting=True)
        return self._axes[np.sort(order[: len(self._axes) - len(covered)])]
