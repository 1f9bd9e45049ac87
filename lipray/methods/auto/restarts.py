"""One descent after another, with turns for the survey between them."""

import numpy as np

from lipray.methods.auto.descent import WORST, Descent
from lipray.methods.auto.history import History, Rows
from lipray.methods.auto.part import norms
from lipray.methods.protocol import Proposal
from lipray.models.gp import squared_distances
from lipray.parameters import Array

FIRST_RADIUS = 0.15
_FEWEST_LEVELS = 6
_MOST_AXES, _BLOCK = 100, 12


class Restarts:
    """Decides where the next descent starts, and when to pass the turn to the survey instead.

    Attributes:
        leader: the descent that has come lowest.
    """

    def __init__(self, history: History, rng: np.random.Generator, budget: int) -> None:
        self._history, self._domain, self._rng, self._budget = history, history.domain, rng, budget
        domain = self._domain
        self._axes = np.flatnonzero(~domain.categorical & ((domain.levels == 0) | (domain.levels >= _FEWEST_LEVELS)))
        self._mixed = bool(domain.levels.any())
        self._current: Descent | None = None
        self.leader: Descent | None = None
        self._explored: int | None = None
        self._passes, self._turn, self._count, self._polished = 0.0, 0, 0, False
        self._unmoved = self._axes[:0]
        self._ends: list[Array] = []

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        if self._history.best is None or not len(self._axes):
            return None
        for _ in range(3):
            descent = self._choose(remaining)
            if self._passes >= 1:
                self._passes -= 1
                return None
            if descent is None:
                continue
            proposal = descent.ask(pending, remaining)
            if self.leader is None or descent.standing < self.leader.standing:
                self.leader = descent
            if proposal:
                self._passes += 0.0 * (descent.drowning > 0) + self._mixed * 0.5
                return Proposal(proposal.point, (descent, proposal.tag))
            if descent.state == "running":
                break
        return None

    def tell(self, row: int, tag: tuple[Descent, object]) -> None:
        descent, move = tag
        descent.tell(row, move)
        if row == self._history.best:
            self._explored = row

    def _choose(self, remaining: int) -> Descent | None:
        history, current, leader, dim = self._history, self._current, self.leader, len(self._axes)
        ending = remaining <= 0.15 * self._budget
        if history.best != self._explored:
            self._explored = history.best
            if not (current and current.state == "running" and current.reaches(history.best)):
                return self._start_at_best(self._axes)
        if ending and leader and leader.state == "settled":
            leader.resume()
            self._current = leader
            return leader
        if remaining <= 0.15 * self._budget and not self._polished and not history.noisy and current and current.rough:
            self._polished = True
            return self._start_at_best(self._axes, smooth=False)
        if current is None:
            return self._start_afresh()
        if dim > _MOST_AXES and (current.state != "running" or current.spent > 3 * _BLOCK):
            return self._start_at_best(self._axes)
        if current.state == "narrow" and len(axes := current.free_axes()):
            return self._start(history.points[current.centre], axes, current.region.size, rival=leader.standing)
        if current.state != "running":
            self._ends = (
                [*self._ends[-200:], history.points[current.centre]] if current.centre is not None else self._ends
            )
            self._current = None
            self._passes += 0.0 * dim + self._mixed * 4 * self._domain.dim
        return self._current

    def _start(self, point: Array, axes: Rows, radius: float, **options) -> Descent:
        if len(axes) > _MOST_AXES:
            self._unmoved = self._unmoved if len(self._unmoved) >= _BLOCK else self._rng.permutation(axes)
            axes, self._unmoved = np.sort(self._unmoved[:_BLOCK]), self._unmoved[_BLOCK:]
        self._current = Descent(self._history, self._rng, point.copy(), axes, radius, **options)
        return self._current

    def _start_at_best(self, axes: Rows, smooth: bool = True) -> Descent:
        """With a radius that suits the rows that are there already."""
        history = self._history
        best = history.points[history.best]
        distances = np.sort(norms(history.points[-4000:] - best))
        count = min(len(axes), _BLOCK if len(axes) > _MOST_AXES else len(axes))
        radius = min(
            max(distances[min(count, len(distances) - 1)], 1e-7) if len(distances) > count else 1, FIRST_RADIUS
        )
        return self._start(best, axes, radius * (1 if smooth else 0.3), smooth=smooth)

    def _start_afresh(self) -> Descent:
        history, rng, axes = self._history, self._rng, self._axes
        self._count += 1
        best = history.points[history.best]
        kinds = "r"
        kind = kinds[(self._count - 1) % len(kinds)]
        radius = 0.1
        points = np.repeat(best[None], 64, axis=0)
        points[:, axes] = rng.uniform(0.05, 0.95, (64, len(axes)))
        if kind == "h":
            radius = 10 ** rng.uniform(-2, -1)
            points[:, axes] = best[axes] + 2 * radius * rng.standard_normal((64, len(axes))) / np.sqrt(len(axes))
        if kind == "f":
            points = points[:6]
            points = points[np.argsort(-squared_distances(points, history.points[-500:]).min(1))]
        if kind == "b":
            rows = history.ranked(np.arange(max(0, len(history) - 500), len(history)))
            apart = squared_distances(history.points[rows], history.points[rows])
            apart[np.triu_indices(len(rows))] = np.inf
            lonely = rows[
                (apart.min(1) > 0.15**2 * len(axes))
                & (squared_distances(history.points[rows], np.array([best, *self._ends])).min(1) > 0.01 * len(axes))
            ]
            if len(lonely):
                points = history.points[lonely]
                self._ends.append(points[0])
        if kind == "l":
            X, y = history.points[-500:], history.values[-500:]
            D = np.sqrt(squared_distances(points[:16], X))
            slope = np.quantile((y - y.min()) / np.maximum(norms(X - best), 1e-3), 0.9)
            points = points[np.argsort((y - 2 * slope * D).max(1))]
        if kind == "w":
            radius = 0.3
            points[:, axes] = best[axes] + 0.1 * rng.standard_normal((64, len(axes)))
        return self._start(
            self._domain.repair(points[0]), axes, radius, rival=self.leader.standing if self.leader else WORST
        )
