"""SequOOL's descent through a tree of cells."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from lipray.methods.sequool.partition import Partition, inner_point
from lipray.methods.sequool.schedule import Schedule, fit_schedule, refit_schedule
from lipray.methods.sequool.search import BatchSearch, Plan, violations
from lipray.space.parameters import Array

Counts = NDArray[np.int64]

# Where nearly all cells round to evaluated points, give up at this multiple of the budget; the study fills in.
_MOST_FREE_WORK = 30
_LEAST_GROWTH = 1 / 32  # from one schedule to the next; it doubles while nothing new is evaluated


class InTurn:
    """The rule that picks the axis to cut at each depth: each in turn, of those that can still be cut."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition

    def axis(self, centre: Array, made: Counts) -> int:
        """The axis to cut next, given the best cell's centre and the cuts made so far. It changes nothing."""
        axes = np.flatnonzero(made < self.partition.cuts)
        return int(axes[made.sum() % len(axes)])

    def prepare(self, search: BatchSearch, centres: Array, readings: Array, made: Counts) -> Plan[None]:
        """Learn from a new depth's cells, best first, before its axis is picked."""
        yield from ()

    def cost(self, last: int) -> int:
        """The evaluations that `prepare` takes from the root down to depth `last`."""
        return 0


# Makes the rule for a partition and a budget.
Rule = Callable[[Partition, int], InTurn]


def in_turn(partition: Partition, budget: int) -> InTurn:
    return InTurn(partition)


class Tree:
    """Descends with ever larger schedules, each reusing the values of those before."""

    def __init__(self, search: BatchSearch, rule: InTurn) -> None:
        self._search = search
        self._rule = rule
        self._partition = rule.partition
        self._axes: list[int] = []  # by depth; kept, so that every descent meets the same cells

    def grow(self, paid: int = 0) -> Plan[None]:
        """Spend the budget. `paid` of the tree's points are expected to be known already."""
        allowance = self._search.left + paid
        most = _MOST_FREE_WORK * max(allowance, 100)
        growth = _LEAST_GROWTH
        while allowance <= most:
            before = self._search.left
            if (yield from self.descend(allowance)):
                return
            growth = _LEAST_GROWTH if self._search.left < before else 2 * growth
            allowance += max(self._search.left, int(growth * allowance), 2)

    def descend(self, allowance: int) -> Plan[bool]:
        """Run the schedule that `allowance` evaluations pay for. True if it opened every cell that there is."""
        search = self._search
        rule = self._rule
        cuts = int(self._partition.cuts.sum())
        serial = schedule = fit_schedule(allowance - 1, cuts, rule.cost)
        left = search.left
        (centres, made) = _root(self._partition)
        points = self._partition.points(centres)
        readings = yield from search.evaluate(points, lambda: self._guesses(centres, made))
        depth = 0
        spent = 1
        whole = True
        refit_at = 0
        while depth <= schedule.last:
            if search.width > 1 and depth >= refit_at:
                budget = allowance - max(spent, left - search.left)  # wrong guesses show only in the latter
                budget -= rule.cost(serial.last) - rule.cost(depth - 1)
                schedule = refit_schedule(serial, budget, search.width, depth, len(centres))
                refit_at = depth + 1 + depth // 32
            order = _best_first(points, readings)
            if depth == len(self._axes):
                yield from rule.prepare(search, centres[order], readings[order], made)
                self._axes.append(rule.axis(centres[order[0]], made))
            opened = order[: _openings(schedule, depth)]
            whole &= len(opened) == len(centres)
            centres, made = _children(centres[opened], made, self._axes[depth])
            points = np.repeat(points[opened], 3, axis=0)
            sides = np.arange(len(centres)) % 3 > 0
            points[sides] = self._partition.points(centres[sides])
            guesses = partial(self._guesses, centres, made) if depth < schedule.last else None
            readings = yield from search.evaluate(points, guesses)
            spent += 2 * len(opened) + rule.cost(depth) - rule.cost(depth - 1)
            depth += 1
        return whole and depth == cuts

    def _guesses(self, centres: Array, made: Counts) -> Array:
        """The next cut of cells whose values are still awaited. The best parents' children come first."""
        depth = int(made.sum())
        axis = self._axes[depth] if depth < len(self._axes) else self._rule.axis(centres[0], made)
        children, _ = _children(centres[: 2 * self._search.width + 8], made, axis)
        return self._partition.points(children[np.arange(len(children)) % 3 > 0])


def whole_space(search: BatchSearch, rule: Rule = in_turn) -> Plan[None]:
    """SequOOL on the plain axes, from the centre or from the best point that is known."""
    domain = search.problem.domain
    if rule is in_turn and search.earlier and not search.problem.x0:
        # An earlier phase's tree is grown further. Its root was the centre, or the best point of its time.
        for origin in [inner_point(domain), *search.records]:
            partition = Partition(domain, origin)
            first_cut = partition.points(_children(*_root(partition), axis=0)[0])
            if all(since := [search.told_since(point) for point in first_cut]):
                return (yield from Tree(search, InTurn(partition)).grow(paid=min(since)))
    yield from Tree(search, rule(Partition(domain, best_origin(search)), search.left)).grow()


def best_origin(search: BatchSearch) -> Array:
    """The best point so far, or the centre."""
    return search.records[-1] if search.records else inner_point(search.problem.domain)


def _openings(schedule: Schedule, depth: int) -> int:
    return int(schedule.openings(np.array([depth]))[0])


def _root(partition: Partition) -> tuple[Array, Counts]:
    return np.zeros((1, partition.dim)), np.zeros(partition.dim, np.int64)


def _children(centres: Array, made: Counts, axis: int) -> tuple[Array, Counts]:
    """Each cell's three children, the middle one first, and the cuts made by then."""
    made = made.copy()
    made[axis] += 1
    children = np.repeat(centres, 3, axis=0)
    children[:, axis] += np.tile([0.0, -2.0, 2.0], len(centres)) / 3.0 ** made[axis]
    return children, made


def _best_first(points: Array, readings: Array) -> Counts:
    """Feasible cells by value, then the others by violation, then failures. Cells that share a point come last."""
    firsts: dict[bytes, int] = {}
    repeated = np.array([firsts.setdefault(point.tobytes(), k) != k for k, point in enumerate(points)])
    return np.lexsort((readings[:, 0], violations(readings), repeated))
