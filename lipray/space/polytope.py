"""The part of the cube in which a system's dependent parameters stay within their bounds and on their steps."""

from functools import cached_property
from itertools import combinations, islice, product
from typing import TYPE_CHECKING

import numpy as np

from lipray.space.formulas import Mask
from lipray.space.parameters import Array, Choice
from lipray.space.system import System

if TYPE_CHECKING:
    from lipray.space.space import Space

_PROJECTION_ROUNDS = 30
_RIDGE = 1e-14  # keeps the normal equations solvable when all of an equality's parameters are at their bounds
_NEAR_A_STEP = 1e-6
_LEAST_GIVE = 1e-3  # of a range
_LONGEST_NUDGE = 5  # steps
_MOST_NUDGES = 1000
_NUDGES_AT_ONCE = 50
_MOST_LISTED = 200_000
_MOST_TRIED = 10 * _MOST_LISTED
_MOST_NODES = 20_000  # of a branch and bound
_INFEASIBLE = 2  # the status that SciPy gives


class Polytope:
    """Functions of `points` take rows of the whole cube, and change only this system's axes.

    Attributes:
        axes: those of the free parameters.
        rows, totals: the equalities are `coordinates @ rows.T == totals`.
        has_holes: whether a dependent parameter can fall between its steps.
        binds: whether some point of the cube lies outside.
    """

    def __init__(self, system: System, space: "Space") -> None:
        self.system = system
        self._space = space
        self._count = len(system.free)
        self.axes = np.array([space.axis_names.index(name) for name in system.free], int)
        self.rows = np.hstack([-system.weights / system.divisors[:, None], np.eye(len(system.dependent))])
        self.totals = system.offsets / system.divisors
        self._widths = np.maximum(system.highs - system.lows, np.finfo(float).tiny)
        self._is_choice = np.array([isinstance(system.ranges[name], Choice) for name in system.names], bool)
        least, most = system.reach(system.lows[: self._count], system.highs[: self._count])
        self._can_break = self._excess(least, most) > 0
        self.has_holes = bool((system.divisors > 1).any())
        self.binds = bool(self._can_break.any()) or self.has_holes

    def _excess(self, low: Array, high: Array) -> Array:
        """How far `low` is below each dependent coordinate's range, and then how far `high` is above it."""
        system = self.system
        below = system.lows[self._count :] - low - system.tolerances
        above = high - system.highs[self._count :] - system.tolerances
        return np.concatenate([below, above], axis=-1)

    def places(self, coordinates: Array) -> Array:
        """Where rows of coordinates lie on this system's axes."""
        numbers = self.system.numbers(coordinates)
        for k, name in enumerate(self.system.free):
            numbers[:, k] = self.system.ranges[name].places(numbers[:, k])
        return numbers

    def margins(self, numbers: Array, active: Mask | None) -> Array:
        """By what share of its range a dependent parameter is past each bound that it can break."""
        dependent = self.system.at(numbers)[:, self._count :]
        margins = (self._excess(dependent, dependent) / np.tile(self._widths[self._count :], 2))[:, self._can_break]
        return margins if active is None else np.where(active[:, self.system.columns[-1:]], margins, -1.0)

    def is_on_steps(self, numbers: Array, active: Mask | None) -> Mask:
        on_steps = self._is_whole(self.system.at(numbers))
        return on_steps if active is None else on_steps | ~active[:, self.system.columns[-1]]

    def _is_whole(self, coordinates: Array) -> Mask:
        stepped = coordinates[..., self.system.stepped]
        return np.asarray((stepped == np.rint(stepped)).all(axis=-1))

    def holds(self, coordinates: Array) -> Mask:
        system = self.system
        tolerances = np.append(np.zeros(self._count), system.tolerances)
        is_inside = (coordinates >= system.lows - tolerances) & (coordinates <= system.highs + tolerances)
        return self._is_whole(coordinates) & np.all(is_inside, axis=-1)

    def misses(self, lows: Array, highs: Array) -> Mask:
        """For boxes of the cube, given by their corners' numbers: whether each lies wholly outside."""
        least, most = self.system.reach_between(lows, highs)
        return np.asarray((self._excess(most, least) > np.tile(self.system.tolerances, 2)).any(axis=1))

    def pulled_in(self, points: Array, *, in_proportion: bool = False) -> Array:
        """The points, with each that lies outside moved to a near one inside. In a tight corner that may fail.

        `in_proportion` scales the parameters as one scales a recipe, so that far points spread over the inside, where
        the nearest ones would crowd on a face.
        """
        system = self.system
        coordinates = self.system.at(self._space.numbers(points))
        outside = ~self.holds(coordinates)
        if not outside.any() or not self._count:
            return points
        wanted = coordinates[outside]
        give = None
        if in_proportion:
            inside = np.clip(wanted, system.lows, system.highs)
            wanted = inside + np.clip(inside - wanted, -self._widths / 2, self._widths / 2)  # mirrored at the bound
            give = self._widths * (wanted - system.lows + _LEAST_GIVE * self._widths)
        found = self.nearest(wanted, give)
        points = points.copy()
        points[np.ix_(outside, self.axes)] = self.places(found)
        return points

    def nearest(self, wanted: Array, give: Array | None = None) -> Array:
        """Coordinates inside, near the wanted ones. Each moves in proportion to its `give`, and a choice stays."""
        found = self._projected(
            wanted, np.broadcast_to(self._widths**2 if give is None else give, wanted.shape) * ~self._is_choice
        )
        return self._nudged(self._rounded(found)) if self.system.stepped.any() else found

    def _projected(self, wanted: Array, give: Array) -> Array:
        """Clip to the bounds, and share what is then missing among those that can move, until nothing is."""
        system = self.system
        found = np.clip(wanted, system.lows, system.highs)
        left = np.arange(len(found))
        close_enough = np.where(system.stepped[self._count :], _NEAR_A_STEP, system.tolerances / 4)
        for _ in range(_PROJECTION_ROUNDS):
            missing = self.totals - found[left] @ self.rows.T
            goes_on = (np.abs(missing) > close_enough).any(axis=1)
            left = left[goes_on]
            if not len(left):
                break
            here = found[left]
            shares = give[left]
            for _ in self.rows:  # each equality can turn the move of a parameter toward its bound
                moves = self._shared(missing[goes_on], shares)
                shares = shares * ~np.where(moves < 0, here <= system.lows, here >= system.highs)
            found[left] = np.clip(here + self._shared(missing[goes_on], shares), system.lows, system.highs)
        return found

    def _shared(self, missing: Array, give: Array) -> Array:
        """The least moves, by weighted squares, that add `missing` to the equalities' sums."""
        normal = (self.rows * give[:, None, :]) @ self.rows.T + np.diag(_RIDGE * self.rows**2 @ self._widths**2)
        return give * (np.linalg.solve(normal, missing[..., None])[..., 0] @ self.rows)

    def _rounded(self, coordinates: Array) -> Array:
        """Each free coordinate goes up or down to a step, whichever undoes more of the others' rounding."""
        system = self.system
        free = coordinates[:, : self._count].copy()
        effects = self.rows[:, : self._count].T / self._widths[self._count :]
        drift = np.zeros((len(free), len(self.rows)))
        for k in np.flatnonzero(system.stepped[: self._count]):
            ideal = free[:, k] - drift @ effects[k] / (effects[k] @ effects[k] or 1.0)
            whole = np.clip(np.rint(ideal), np.floor(free[:, k]), np.ceil(free[:, k]))
            drift += (whole - free[:, k])[:, None] * effects[k]
            free[:, k] = whole
        found = system.completed(free)
        if system.stepped.all():
            return found
        return self._projected(found, np.broadcast_to(self._widths**2 * ~system.stepped, found.shape))

    def _nudged(self, coordinates: Array) -> Array:
        """Where steps of unlike sizes leave a remainder, the shortest move of one or two parameters that mends it."""
        system = self.system
        left = np.flatnonzero(~self.holds(system.completed(coordinates[:, : self._count])))
        for start in range(0, len(self._nudges) if len(left) else 0, _NUDGES_AT_ONCE):
            tried = system.completed(coordinates[left, None, : self._count] + self._nudges[start:][:_NUDGES_AT_ONCE])
            fits = self.holds(tried)
            mended = fits.any(axis=1)
            coordinates[left[mended]] = tried[mended, fits[mended].argmax(axis=1)]
            left = left[~mended]
        return coordinates

    @cached_property
    def _nudges(self) -> Array:
        axes = np.eye(self._count)[(self.system.stepped & ~self._is_choice)[: self._count]]
        lengths = [length for length in range(-_LONGEST_NUDGE, _LONGEST_NUDGE + 1) if length]
        pairs = sorted(product(lengths, lengths), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)
        in_pairs = (a * first + b * second for a, b in pairs for first, second in combinations(axes, 2))
        moves = [*(length * axis for length in lengths for axis in axes), *islice(in_pairs, _MOST_NUDGES)]
        return np.array(sorted(moves, key=lambda move: move @ move)).reshape(-1, self._count)

    @cached_property
    def listed(self) -> Array | None:
        """Every point inside, on this system's axes; None if there are too many."""
        system = self.system
        ranges = [system.ranges[name] for name in system.free]
        if not all(0 < parameter.levels <= _MOST_LISTED for parameter in ranges):
            return None
        found = np.empty((1, 0))
        for k, parameter in enumerate(ranges):
            if len(found) * parameter.levels > _MOST_TRIED:
                return None
            levels = system.coordinates_of(k, parameter.level_numbers(np.arange(parameter.levels, dtype=float)))
            rest = np.arange(self._count) > k
            least, most = system.reach(system.lows[: self._count] * rest, system.highs[: self._count] * rest)
            sums = -(found @ self.rows[:, :k].T)[:, None] - levels[:, None] * self.rows[:, k]
            slack = _RIDGE * (np.abs(self.rows) @ np.maximum(-system.lows, system.highs))
            rows, chosen = np.nonzero((self._excess(sums + most + slack, sums + least - slack) <= 0).all(axis=-1))
            if len(rows) > _MOST_LISTED:
                return None
            found = np.column_stack([found[rows], levels[chosen]])
        found = system.completed(found)
        return self.places(found[self.holds(found)])

    def some_point(self) -> Array:
        """One row of coordinates that an integer program found, or none. It refuses a polytope that is empty."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        system = self.system
        scales = np.where(system.stepped, 1.0, self._widths)
        rows = self.rows * system.divisors[:, None] * scales
        sizes = np.where(system.stepped[self._count :], 1.0, np.abs(rows).max(axis=1))
        solved = milp(
            np.zeros(len(scales)),
            integrality=system.stepped,
            bounds=Bounds(system.lows / scales, system.highs / scales),
            constraints=LinearConstraint(rows / sizes[:, None], system.offsets / sizes, system.offsets / sizes),
            options={"node_limit": _MOST_NODES},
        )
        if solved.status == _INFEASIBLE:
            system.refuse()
        if solved.x is None:
            return np.empty((0, len(scales)))
        found = np.where(system.stepped, np.rint(solved.x), solved.x * scales)[None]
        return self.nearest(found, self._widths[None] ** 2 * ~system.stepped)
