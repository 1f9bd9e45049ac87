"""The opening, which moves one axis at a time to learn the shape of the problem (after Morris, 1991)."""

import numpy as np

from lipray.methods.auto.part import Arms, StructureTest
from lipray.methods.shared.context import WIDE_RADIUS, Mask
from lipray.methods.shared.history import Rows
from lipray.methods.shared.moves import inward_steps
from lipray.methods.shared.plans import Plan, feasible_values
from lipray.space.domain import Domain
from lipray.space.parameters import Array

_ADDITIVE_TOLERANCE = 3e-3  # the share of a change that a sum of terms may leave unexplained; tuned on BBOB

_LEAST_BUDGET = 4  # evaluations for each axis, besides twice the global search's opening
_AMPLE_BUDGET = 25
_BUDGET_TO_HOLD = 8

_MANY_AXES = 30  # from here on, a test of two halves comes first, which may save a move along every axis
_NO_EFFECT = 1e-12  # a share of the largest change; a retry's nudge changes that little
_SLIGHT_EFFECT = 0.01  # the same share, for jumps that a local model may pass over
_ROUNDING = 1e-14  # the same share, for what a point's trip through the user's units changes
_SAME_EFFECT = 0.02  # how far the stepped axes' effect at two places may differ, for them to be set on their own
_MOST_HELD_CATEGORIES = 12
_RECHECK_GROWTH = 2  # of the number of evaluations, so that rechecks take a logarithmic share


def adds_up(base: float, changes: Array, value: float, largest: float) -> bool:
    """Whether `value` is the base plus the changes, each of which carries the rounding error of `largest`."""
    rounding = 8 * len(changes) * np.spacing(largest)
    return bool(abs(base + changes.sum() - value) <= _ADDITIVE_TOLERANCE * np.hypot.reduce(changes) + rounding)


class Screening(StructureTest):
    """Moves the discrete axes together; then one step along each axis (the arms), and one along all (the corner).

    That shows whether the effects add up, which axes are idle, and whether the stepped axes can be set on their own
    and then held. The last two are checked again at the best point, ever more rarely. If nothing shows, the points are
    the first model's design, so the screening is nearly free.
    """

    _rounding: Array

    def plan(self) -> Plan[None]:
        context = self._context
        if self._domain.dim == 1 or self._history.pruned or not self._can_pay(_LEAST_BUDGET, ~context.discrete):
            return
        while context.turns.only_global_has_results:
            yield
        self.exclusive = True
        base = context.start(self._planner.pending)
        corner = self._corner(base)
        may_hold = yield from self._test_discrete_axes(base, corner)
        is_comparable = self._history.is_exact and not (self._domain.switches & context.free).any()
        if is_comparable and self._can_pay(_LEAST_BUDGET, context.free, 0 if may_hold else context.turns.opening):
            yield from self._test_each_axis(base, np.where(context.idle, base, corner))
        self.exclusive = False
        while context.idle.any() or context.held.any() or may_hold:
            due = _RECHECK_GROWTH * max(context.spent, self._domain.dim)
            resting = context.start(self._planner.pending)[context.idle]
            while context.spent < due and np.array_equal(context.start(self._planner.pending)[context.idle], resting):
                if may_hold and not context.separable:  # or else the axis search sets them
                    yield from self._hold_stepped_axes()
                    may_hold = False
                yield
            yield from self._recheck()

    def _can_pay(self, per_axis: int, axes: Mask, opening: float = 0.0) -> bool:
        return self._problem.budget - self._problem.x0 >= per_axis * int(axes.sum()) + 2 * opening

    def _test_discrete_axes(self, base: Array, corner: Array) -> Plan[bool]:
        """Find whether they are idle. If not, say whether they add to the value or multiply it, alike at two places."""
        context = self._context
        domain = self._domain
        discrete = context.discrete
        is_stuck = discrete & domain.active(base) & (corner == base)  # a constraint bars its move
        if discrete.all() or not discrete.any() or is_stuck.any():
            return False
        points = _moved(base, corner, [False, discrete, ~discrete])
        at_base, _, elsewhere = readings = yield from self._evaluate(points)
        self._rounding = _ROUNDING * np.nan_to_num(abs(readings - at_base)).max(axis=0)
        ties = _same(readings, at_base, _SLIGHT_EFFECT)
        if np.isnan(readings).any() or ties[2]:
            return False
        is_slight = False
        if ties[1]:
            # Two values may tie by chance, so the second move is another. It leaves the switches, to reach the rest.
            corner = np.where(discrete, np.where(domain.switches, base, _far_side(domain, base, corner)), corner)
            again = np.vstack([(yield from self._evaluate(corner[None])), at_base])
            is_idle = _same(readings, at_base)[1] and _same(again, elsewhere)[0]
            if is_idle and self._leaves_constraints_alone(base, points[1]):
                context.idle = discrete.copy()
                return False
            is_slight = _same(again, elsewhere, _SLIGHT_EFFECT)[0]
        may_hold = yield from self._acts_on_its_own(base, corner, readings)
        if is_slight and not may_hold:
            context.discrete = np.zeros_like(discrete)  # under noise, this is all that can be told of idle axes
        return may_hold

    def _acts_on_its_own(self, base: Array, corner: Array, readings: Array) -> Plan[bool]:
        domain = self._domain
        discrete = self._context.discrete
        at_base, _, elsewhere = readings[:, 0]
        has_many_categories = (domain.levels[domain.categorical] > _MOST_HELD_CATEGORIES).any()
        is_simple = not (domain.conditional or has_many_categories or 2 * discrete.sum() > domain.dim)
        is_comparable = self._history.is_exact and feasible_values(readings).max() < np.inf
        if not (is_simple and is_comparable and self._can_pay(_BUDGET_TO_HOLD, self._context.free)):
            return False
        moved, both = (yield from self._evaluate(_moved(base, corner, [discrete, True])))[:, 0]
        expected = (moved - at_base) * np.array([1, elsewhere / (at_base or np.inf)])
        return bool((abs(both - elsewhere - expected) < _SAME_EFFECT * abs(expected)).any())

    def _leaves_constraints_alone(self, base: Array, moved: Array) -> bool:
        return bool((self._domain.margins(base) == self._domain.margins(moved)).all())

    def _test_each_axis(self, base: Array, corner: Array) -> Plan[None]:
        context = self._context
        dim = self._domain.dim
        context.origin = base
        if dim >= _MANY_AXES and self._problem.budget < _AMPLE_BUDGET * dim:
            half = self._rng.permutation(dim) < dim // 2
            values = (yield from self._evaluate(_moved(base, corner, [False, half, ~half, True])))[:, 0]
            if not adds_up(values[0], values[1:3] - values[0], values[3], abs(values).max()):
                return
        readings = yield from self._evaluate(_moved(base, corner, [False, *np.eye(dim, dtype=bool), True]))
        idle = _same(readings[1:-1], readings[0]) & (corner != base)
        if self._domain.constrained:
            margins = self._domain.margins(_moved(base, corner, [False, *np.eye(dim, dtype=bool)]))
            idle &= (margins[1:] == margins[0]).all(axis=1)
        self._rounding = _ROUNDING * np.nan_to_num(abs(readings - readings[0])).max(axis=0)
        if idle.any() and not idle.all():
            # Two values may tie by chance, or at the base alone, as in a product whose other factor is 0 there.
            far_side = _far_side(self._domain, base, corner)
            context.idle = context.idle | (yield from self._still_idle(idle, corner, readings[-1], far_side))
            corner = yield from self._without_idle_moves(base, corner)

        values = readings[:, 0]
        changes = values[1:-1] - values[0]
        feasible = np.isfinite(feasible_values(readings)).all()
        if feasible and changes.any() and adds_up(values[0], changes, values[-1], abs(values).max()):
            context.separable = Arms(base, corner, values)

    def _still_idle(self, idle: Mask, point: Array, reading: Array, elsewhere: Array) -> Plan[Mask]:
        """Those of the idle axes whose move from `point` changes nothing. They are tried together first."""
        rounding = self._rounding + _NO_EFFECT * abs(reading)
        together = yield from self._evaluate(_moved(point, elsewhere, [idle]), shared=False)
        if (abs(together - reading) <= rounding).all():
            return idle
        singly = yield from self._evaluate(_moved(point, elsewhere, list(np.diag(idle)[idle])))
        still = idle.copy()
        still[idle] = (abs(singly - reading) <= rounding).all(axis=1)
        return np.zeros_like(idle) if (still == idle).all() else still

    def _without_idle_moves(self, base: Array, corner: Array) -> Plan[Array]:
        """The corner's equal, beside the arms. The search goes on from there if the corner is the best point."""
        history = self._history
        equal = np.where(self._context.idle, base, corner)
        if history.best == history.row(corner) and np.isfinite((yield from self._evaluate(equal[None]))).all():
            history.best = history.row(equal)
        return equal

    def _corner(self, base: Array) -> Array:
        """Another value on every axis, where a constraint allows a move along that axis alone."""
        snap = self._domain.snap_each
        domain = self._domain
        steps = inward_steps(base, self._context.first_radius, self._rng)
        corner = snap(base + steps)
        # With few levels, or on a log scale, a step may round back to the base.
        for end in (steps > 0, steps < 0):
            corner = np.where(corner == base, snap(end.astype(float)), corner)
        if domain.constrained:
            each = list(np.eye(domain.dim, dtype=bool))
            corner = np.where(domain.allowed(_moved(base, corner, each)), corner, snap(base - steps))
            corner = domain.repair(_moved(base, corner, each), base).diagonal().copy()
        return corner

    def _hold_stepped_axes(self) -> Plan[None]:
        """Find their best levels once."""
        stepped = self._context.discrete & self._context.free
        self.exclusive = True
        yield from self._improve_levels(np.flatnonzero(stepped), WIDE_RADIUS)
        self.exclusive = False
        self._context.held = stepped

    def _improve_levels(self, axes: Rows, first_step: float) -> Plan[bool]:
        """A pattern search from the best point, along each axis in turn. True if it moved."""
        history = self._history
        assert history.best is not None
        point = start = history.points[history.best].copy()
        value = history.values[history.best]
        for axis in axes:
            step = first_step
            while True:
                neighbours = self._neighbours(point, axis, step)
                values = feasible_values((yield from self._evaluate(neighbours)))
                if values.min(initial=np.inf) < value:
                    point = neighbours[values.argmin()]
                    value = values.min()
                    if not first_step:
                        return True
                elif step * self._domain.levels[axis] > 1:
                    step /= 2
                else:
                    break
        return point is not start

    def _neighbours(self, point: Array, axis: int, step: float) -> Array:
        """Every other category, or a step to each side of at least one level."""
        levels = self._domain.levels[axis]
        step = max(step, 1 / levels)
        places = point[axis] + np.array([-step, step])
        if self._domain.categorical[axis]:
            places = (np.arange(levels) + 0.5) / levels
        points = np.tile(point, (len(places), 1))
        points[:, axis] = places
        points = self._domain.snap(points)
        return points[points[:, axis] != point[axis]]

    def _recheck(self) -> Plan[None]:
        context = self._context
        history = self._history
        if history.best is None:
            return
        if context.idle.any():
            best = history.points[history.best].copy()
            known = np.append(history.values[history.best], history.margins[history.best])
            elsewhere = self._domain.snap_each(self._rng.random(len(best)))
            elsewhere = np.where(elsewhere == best, self._corner(best), elsewhere)
            context.idle = yield from self._still_idle(context.idle, best, known, elsewhere)
        if context.held.any() and (yield from self._improve_levels(np.flatnonzero(context.held), 0.0)):
            context.held = np.zeros_like(context.held)


def _moved(base: Array, corner: Array, masks: list) -> Array:
    """For each mask, the base with those axes as in the corner."""
    return np.array([np.where(mask, corner, base) for mask in masks])


def _far_side(domain: Domain, base: Array, corner: Array) -> Array:
    """On each axis, the end that the corner points away from."""
    return domain.snap_each(np.where(corner > base, 0.0, 1.0))


def _same(readings: Array, reference: Array, share: float = _NO_EFFECT) -> Mask:
    """Which readings differ from the reference by at most this share of what the others do."""
    changes = abs(readings - reference)
    return (changes <= share * np.nan_to_num(changes).max(axis=0)).all(axis=1)
