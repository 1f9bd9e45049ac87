"""The unit cube that methods and bounds work on, with its levels, categories and constraints on parameters."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipray.space import room
from lipray.space.constraints import Constraint
from lipray.space.parameters import Array, Choice
from lipray.space.polytope import Polytope
from lipray.space.space import Space
from lipray.space.tilting import TiltedSampler

_REJECTION_ROUNDS = 8
_ANCHORS = 32
_UNMOVED = 1e-15
_MOST_LISTED = 100_000


class Domain:
    """One axis from 0 to 1 for each parameter that is not fixed. Functions of `points` take one point or rows.

    Attributes:
        dim: the number of axes.
        widths: each axis's length in the user's units. `(a - b) * widths` is what a Lipschitz constant refers to.
        levels: the number of values on each axis, or 0 where it is continuous. Level k of n lies at (k + 0.5) / n,
            except on a log scale.
        categorical: true on the axes whose levels have no order.
        features: by axis, of each Choice that has them. Such an axis is categorical too.
        constrained: whether there are constraints on the parameters.
        conditional: whether some parameters have a `when`.
        switches: true on the axes that a `when` names.
        polytopes: what the linear equalities leave of the cube, where that is not all of it. Each equality takes one
            parameter's axis away, and that parameter's bounds become constraints on the others.
    """

    def __init__(
        self, space: Space, constraints: Sequence[Constraint] = (), allowed_points: Sequence[Any] = ()
    ) -> None:
        """Made by lipray, not by users. `allowed_points` are used if no other point that obeys can be found."""
        self.space = space
        solved = {constraint.formula for constraint in space.solved_constraints}
        self.constraints = [constraint for constraint in constraints if constraint.formula not in solved]
        polytopes = [Polytope(system, space) for system in space.systems if system.dependent]
        self.polytopes = [polytope for polytope in polytopes if polytope.binds]
        self.dim = len(space.axes)
        self.widths = np.array([axis.width for axis in space.axes], float)
        if space.is_for_proof:
            for polytope in polytopes:
                self.widths[polytope.axes] *= polytope.system.stretch
        self.levels = np.array([axis.levels for axis in space.axes], np.int64)
        self.categorical = np.array([isinstance(axis, Choice) and not axis.ordered for axis in space.axes], bool)
        self.features = {k: space.features[name] for k, name in enumerate(space.axis_names) if name in space.features}
        self.constrained = bool(self.constraints or self.polytopes)
        self.conditional = bool(space.conditions)
        self.switches = np.array([name in space.conditions.switches for name in space.axis_names], bool)
        self._stepped = [(k, axis) for k, axis in enumerate(space.axes) if axis.levels]
        self._named = {name for constraint in self.constraints for name in constraint.names}
        bound = self._named.union(*(p.system.free for p in polytopes if p.binds or self._named & {*p.system.names}))
        # A switch can wake a parameter that a constraint names, and so is bound by it too.
        is_named = np.array([name in bound for name in space.axis_names], bool)
        self.constrained_axes = np.flatnonzero(is_named | (self.switches & self.constrained))
        self._allowed_points = allowed_points

    @cached_property
    def size(self) -> float:
        """How many distinct points there are at most; infinite with a continuous axis."""
        counts = np.where(self.levels > 0, self.levels, math.inf)
        whole = math.prod(counts.tolist())
        if not self.conditional and self.levels.all():
            return math.prod(float(len(places)) for _, places in self._factors) if self._is_listed else whole
        if not self.conditional or whole == math.inf or math.prod(counts[self.switches].tolist()) > _MOST_LISTED:
            return whole
        branches = self.space.points(self.space.combinations(self.space.conditions.switches))
        return float(np.where(self.active(branches) & ~self.switches, counts, 1.0).prod(axis=1).sum())

    @cached_property
    def unconstrained(self) -> "Domain":
        """Without the equalities, so that each part of a mixture has an axis of its own. Models work on this cube."""
        return Domain(self.space.under([])) if self.space.systems else self

    def unfolded(self, points: Array) -> Array:
        """Rows of this cube as rows of `unconstrained`."""
        return self.unconstrained.space.points(self.space.numbers(points)) if self.space.systems else points

    def level(self, points: Array, axis: int) -> NDArray[np.intp]:
        """Which of the choices on this axis each row has."""
        return self.space.axes[axis].numbers(points[:, axis]).astype(np.intp)

    def with_features(self, points: Array) -> Array:
        """Rows with the features of their choices in further columns. Rows that have those stay as they are."""
        if not self.features or points.shape[1] > self.dim:
            return points
        return np.hstack([points, *(each.places[self.level(points, axis)] for axis, each in self.features.items())])

    @cached_property
    def feature_columns(self) -> list[tuple[int, str]]:
        """The axis and the feature of each of those columns."""
        return [(axis, name) for axis, features in self.features.items() for name in features.columns]

    def active(self, points: Array) -> NDArray[np.bool_]:
        """For each point and axis, whether that parameter is active there."""
        if not self.conditional:
            return np.ones(np.shape(points), bool)
        return self.space.active_axes(np.reshape(points, (-1, self.dim))).reshape(np.shape(points))

    def snap(self, points: Array) -> Array:
        """A copy inside the cube, with each stepped axis on its nearest level, and each inactive one at rest."""
        snapped = self.snap_each(points)
        if self.conditional and self.dim:
            snapped = np.where(self.active(snapped), snapped, self.space.resting_point)
        return snapped

    def snap_each(self, points: Array) -> Array:
        """The same, but an inactive axis keeps its place."""
        snapped = np.minimum(np.maximum(points, 0.0), 1.0)
        for k, axis in self._stepped:
            snapped[..., k] = axis.places(axis.numbers(snapped[..., k]))
        return snapped

    def margins(self, points: Array, *, lenient: bool = False) -> Array:
        """For each point, by how much it breaks each constraint on parameters: at most 0 where one holds.

        `lenient` allows for the rounding of continuous parameters too, as for a user's own points.
        """
        rows = np.atleast_2d(np.clip(points, 0.0, 1.0))
        margins = np.empty((len(rows), len(self.constraints)))
        if self.constrained:
            numbers, active = self._numbers(rows)
            columns = self.space.conditions.columns(self._named, numbers, active)
            for k, constraint in enumerate(self.constraints):
                margins[:, k] = constraint.margins(columns, lenient=lenient)
            margins = np.hstack([margins, *(polytope.margins(numbers, active) for polytope in self.polytopes)])
        return margins if np.ndim(points) == 2 else margins[0]

    def allowed(self, points: Array, *, lenient: bool = False) -> NDArray[np.bool_]:
        """Whether each point obeys the constraints on parameters."""
        allowed = np.asarray((self.margins(points, lenient=lenient) <= 0).all(axis=-1))
        # Being between two steps has no margin, since no direction leads away from it.
        for polytope in (polytope for polytope in self.polytopes if polytope.has_holes):
            allowed &= polytope.is_on_steps(*self._numbers(np.atleast_2d(np.clip(points, 0, 1)))).reshape(allowed.shape)
        return allowed

    def _numbers(self, rows: Array) -> tuple[Array, NDArray[np.bool_] | None]:
        numbers = self.space.numbers(rows)
        return numbers, self.space.conditions.active(numbers) if self.conditional else None

    @property
    def centre(self) -> Array:
        """An allowed point near the middle: of the cube, or of what the equalities leave, such as equal parts."""
        centre = np.full(self.dim, 0.5)
        for polytope, sampler in self._samplers:
            centre[polytope.axes] = polytope.places(polytope.nearest(sampler.mean[None]))[0]
        return self.repair(centre)

    def balanced(self, points: Array, *, in_proportion: bool = False) -> Array:
        """Snapped rows, moved until the dependent parameters fit. `Polytope.pulled_in` says how, and it may fail."""
        rows = snapped = self.snap(points)
        for polytope in self.polytopes:
            rows = polytope.pulled_in(rows, in_proportion=in_proportion)
        return rows if rows is snapped else self.snap(rows)

    def mended(self, x: Any) -> Any:
        """A user's point, or a near one if that misses an equality by their rounding."""
        space = self.space
        if not space.missed_equality(x, exactly=True):
            return x
        point = space.encode(x)
        repaired = self.repair(point)
        # A trip through the cube would change the last digit of the values that need not move.
        kept = {name for name, move in zip(space.axis_names, repaired - point, strict=True) if abs(move) < _UNMOVED}
        given = space.named(x)
        found = space.named(space.decode(repaired))
        found |= {name: given[name] for name in kept & given.keys() & found.keys()}
        return space.from_list([found.get(name) for name in space.names])

    def repair(self, points: Array, inside: Array | None = None) -> Array:
        """Snapped, allowed points: one that is not allowed moves toward the allowed point `inside` until it is.

        `inside` may have a row for each point. One that a dependent parameter cannot follow first goes to the nearest
        that it can.
        """
        rows = self.balanced(np.atleast_2d(points))
        if self.constrained and (broken := ~self.allowed(rows)).any():
            bad = rows[broken]
            if inside is not None and inside.ndim == 2:
                inside = inside[broken]
            if inside is None or not self.allowed(inside).all():
                inside = self._anchors[((bad[:, None] - self._anchors) ** 2).sum(-1).argmin(1)]
            good = bad.copy()
            good[:, self.constrained_axes] = np.broadcast_to(self.snap(inside), bad.shape)[:, self.constrained_axes]
            good = self.snap(good)
            # Three passes over 32 places on the segment cost less than fifteen bisections.
            shares = np.linspace(0, 1, 33)[:, None, None]
            each = np.arange(len(bad))
            for _ in range(3):
                line = self.snap(good + shares * (bad - good))
                line[0], line[-1] = good, bad
                last = len(line) - 1 - self.allowed(line.reshape(-1, self.dim)).reshape(len(line), -1)[::-1].argmax(0)
                good = line[last, each]
                bad = line[np.minimum(last + 1, len(line) - 1), each]
            rows[broken] = good
        return rows if np.ndim(points) == 2 else rows[0]

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Random snapped, allowed points: uniform, or nearly so where the constraints leave very little."""
        if not self.constrained:
            return self.snap(rng.random((count, self.dim)))
        found = np.empty((0, self.dim))
        for _ in range(_REJECTION_ROUNDS):
            tried = self.snap(self.drawn(4 * count + 32 if self.constraints else count - len(found), rng))
            found = np.vstack([found, tried[self.allowed(tried)]])
            if len(found) >= count:
                return found[:count]
        starts = self._anchors[rng.integers(len(self._anchors), size=count - len(found))]
        return np.vstack([found, room.walk(self, starts, rng, sweeps=2)])

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Random points to snap, and to check or repair: uniform in the cube, or on what the equalities leave of it."""
        points = rng.random((count, self.dim))
        for polytope, sampler in self._samplers:
            places = sampler.draw(count, rng)
            points[: len(places), polytope.axes] = places
        return points

    @cached_property
    def _samplers(self) -> list[tuple[Polytope, TiltedSampler]]:
        limits = [c.ceiling for c in self.constraints if c.ceiling] if self.polytopes else []
        return [(polytope, TiltedSampler(polytope, limits)) for polytope in self.polytopes]

    @property
    def _is_listed(self) -> bool:
        """Whether the polytopes' points are few enough to be listed, which spares a look at all the cube's."""
        are_few = self.polytopes and all(polytope.listed is not None for polytope in self.polytopes)
        return bool(are_few) and self.levels.max() <= _MOST_LISTED

    @cached_property
    def _factors(self) -> list[tuple[Any, Array]]:
        """Groups of axes, with the places that each can take together."""
        factors: list[tuple[Any, Any]] = [(p.axes, p.listed) for p in self.polytopes] if self._is_listed else []
        taken = {k for axes, _ in factors for k in axes}
        for k, axis in enumerate(self.space.axes):
            if k not in taken:
                factors.append(([k], axis.places(axis.level_numbers(np.arange(axis.levels, dtype=float)))[:, None]))
        return factors

    def grid(self) -> Array:
        """Every allowed point of a discrete domain."""
        if self.conditional:
            points = self.space.points(self.space.combinations(self.space.names))
        elif self.dim:
            points = np.zeros((1, self.dim))
            for axes, places in self._factors:
                count = len(points)
                points = np.repeat(points, len(places), axis=0)
                points[:, axes] = np.tile(places, (count, 1))
            points = self.snap(points) if self.polytopes else points
        else:
            points = np.empty((1, 0))
        return points[self.allowed(points)]

    def require_room(self) -> None:
        """Refuse constraints under which no point can be found."""
        # One allowed point shows it, and spreading the anchors over a large mixture takes seconds.
        if self.constrained and not self.allowed(self.balanced(np.full((1, self.dim), 0.5))).all():
            _ = self._anchors

    @cached_property
    def _anchors(self) -> Array:
        """A few allowed points, spread out. They have their own seed, so that no method's draws depend on them."""
        rng = np.random.default_rng(0)
        points = self.grid() if self.size <= _MOST_LISTED else self._search_for_room(rng)
        if not len(points):
            solved = self.space.solved_constraints
            texts = ", ".join(dict.fromkeys(repr(constraint.text) for constraint in solved + self.constraints))
            raise ValueError(
                f"No point within the bounds was found to obey {texts}. Loosen it, widen the bounds, or give a point "
                "that obeys as x0."
            )
        if self.polytopes and len(points) >= _ANCHORS:  # drawn or listed, and so spread out already
            return rng.permutation(points)[:_ANCHORS]
        return room.walk(self, points[rng.integers(len(points), size=_ANCHORS)], rng, sweeps=10)

    def _search_for_room(self, rng: np.random.Generator) -> Array:
        searches = [room.by_drawing, room.by_integer_programs] if self.polytopes else []
        for search in (*searches, room.by_evolution, room.by_linear_steps):
            points = search(self, rng)
            if (allowed := self.allowed(points)).any():
                return points[allowed]
        given = np.array([self.space.encode(x) for x in self._allowed_points]).reshape(-1, self.dim)
        return given[self.allowed(given, lenient=True)]
