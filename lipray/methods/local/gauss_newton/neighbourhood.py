"""The model about one point of the history, and the two things to ask of it: a step, and a probe."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.local.gauss_newton.step import Planes, lowest_place
from lipray.methods.local.limits import Limit, fence, parameter_limit
from lipray.methods.shared.history import History, Rows
from lipray.methods.shared.moves import norms
from lipray.models.quadratic import eigen
from lipray.models.residuals import Design, ResidualModel, Roughness, Surface, are_tame, most_points
from lipray.models.scales import scales_from, sizes_at
from lipray.space.parameters import Array

_FARTHEST = 1e8  # in radii; the kernel's powers of a greater distance would overflow
_FENCED = 3.0  # failures within this many radii are fenced off, if there are at least two
_USEFUL = 0.02  # a probe must remove this share of the mean variance of a slope
_CROWDED = 0.4  # of the distance within which noise hides the curvature
_NEARLY_AS_GOOD = 0.9
_CLEAR = 100.0  # a slope over its error
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over the unit interval
_CAUTION = 0.5  # how many of its own deviations a modelled constraint is kept inside by
_CLEARANCE = 1e-7  # in radii, so that rounding does not break one
_BESIDE = 0.02  # in scales
_AT_THE_EDGE = 0.9  # in radii
# A probe allows for so many of the nearest pending points. The rest are other descents', and would only cost time.
_AWAITED_PER_AXIS = 3
_FEWEST_AWAITED = 32


class Step(NamedTuple):
    """A point, how far it is in radii, and the sum of squares that the model expects there."""

    point: Array
    length: float
    expected: float

    @property
    def is_cut_short(self) -> bool:
        return self.length > _AT_THE_EDGE


class Region(NamedTuple):
    """A trust region whose `shape` is in units of the parameters' `scales`."""

    shape: Ellipsoid
    scales: Array

    @property
    def size(self) -> float:
        return self.shape.size

    @property
    def frame(self) -> Array:
        """From places to offsets in the cube."""
        return self.scales[:, None] * self.shape.frame

    def places(self, offsets: Array) -> Array:
        return self.shape.places(offsets / self.scales)


class Neighbourhood:
    """Places are in the region's own coordinates, in which it is the unit ball about the centre.

    Attributes:
        origin: the centre's point.
        rows: those that the model rests on, the centre first.
        value: the model's sum of squares at the centre.
    """

    def __init__(
        self,
        history: History,
        centre: int,
        axes: Rows,
        region: Region,
        roughness: Roughness,
        steepness: float,
        count: int,
    ) -> None:
        """`steepness` is that of the last model, or infinite. `count` is the most points to take."""
        self._history = history
        self._domain = history.domain
        self._axes = axes
        self.origin = history.points[centre].copy()
        self.centre = centre
        self.region = region
        rows, self._failed = history.around(self.origin, axes)
        rows = np.r_[centre, rows[rows != centre]]
        places = self.places(history.points[rows])
        distances = norms(places)
        tame = are_tame(np.sqrt(history.values[rows]), distances, steepness * region.size)
        nearest = np.argsort(distances, kind="stable")
        nearest = nearest[tame[nearest] & (distances[nearest] < _FARTHEST)]
        count = min(count, most_points(len(axes), history.residuals(rows[:1]).size))
        # Under noise, points that crowd about the centre say nothing of the slopes, so only the latest are kept.
        crowd = np.flatnonzero(distances * region.size < _CROWDED * roughness.noise_distance)
        nearest = nearest[~np.isin(nearest, crowd[1 : -count // 5])][:count]
        self.rows = rows[nearest]
        self.model = ResidualModel(places[nearest], history.residuals(self.rows), roughness.in_units_of(region.size))
        self.value = self._expected(np.zeros(len(axes)))

    def places(self, points: Array) -> Array:
        return self.region.places((points - self.origin)[..., self._axes])

    def covers(self, row: int) -> bool:
        return len(self.comparable_places(self._history.points[[row]])) > 0

    def comparable_places(self, points: Array) -> Array:
        """Of those of the rows that the model covers."""
        return self.places(points[self._history.comparable(points, self.origin, self._axes)])

    def points(self, places: Array) -> Array:
        """Snapped and allowed."""
        points = np.tile(self.origin, (*places.shape[:-1], 1))
        points[..., self._axes] += places @ self.region.frame.T
        return self._domain.repair(points, self.origin)

    def _expected(self, place: Array) -> float:
        return float(((self.model.unit * self.model.mean.at(place)) ** 2).sum())

    @property
    def steepness(self) -> float:
        """How fast the residuals change, for each unit of the region's size."""
        return self.model.unit * float(np.linalg.norm(self.model.mean.slopes)) / self.region.size or math.inf

    def scales(self) -> Array:
        """Those that suit the centre."""
        sizes = sizes_at(self._domain.space, self.origin)[self._axes]
        slopes = self.region.places(np.eye(len(self._axes))) @ self.model.mean.slopes
        return scales_from(sizes, self.model.unit * slopes, math.sqrt(self.value))

    @property
    def scatter(self) -> float:
        """The standard deviation that noise gives the sum of squares at the centre."""
        model = self.model
        noise = model.design.roughness.noise_distance**4
        return 2 * model.unit**2 * math.sqrt(model.variance_along_residuals * noise)

    @property
    def is_limited(self) -> bool:
        """Whether a constraint, or a run that failed, lies close enough to bar a step."""
        moves = np.zeros((len(self._axes), len(self.origin)))
        moves[:, self._axes] = np.diag(_BESIDE * self.region.scales)
        if self._fence or not self._domain.allowed(np.clip(self.origin + np.vstack([moves, -moves]), 0, 1)).all():
            return True
        margins = Surface(self.model.design, self._margins)
        changes = self.places(self.origin + moves) @ margins.slopes
        return bool((margins.level + abs(changes).sum(axis=0) > 0).any())

    def smoothed_sums(self) -> dict[int, float]:
        """The sum of squares to expect at each of the model's rows, with the noise taken out."""
        return dict(zip(self.rows.tolist(), (self.model.unit**2 * self.model.smoothed_sums()).tolist(), strict=True))

    def step(self, radius: float = 1.0) -> Step:
        """The model's best point within so many radii."""
        mean = self.model.mean.zoomed(radius)
        frame = self.region.frame * radius
        origin = self.origin[self._axes]
        planes = Planes(np.vstack([frame, -frame]), np.concatenate([1 - origin, origin]))
        if self._fence:
            planes = planes.joined(Planes(self._fence[0][None] * radius, np.array([self._fence[1]])))
        planes = planes.joined(_holding(frame[self._coarse], 0.0))
        place = self._lowest(mean, planes, radius)
        stepped = self._domain.levels[self._axes] > 0
        if (stepped & ~self._coarse).any():
            # The other axes make up for the rounding of the stepped ones.
            moves = (self.points(radius * place) - self.origin)[self._axes]
            place = self._lowest(mean, planes.joined(_holding(frame[stepped], moves[stepped])), radius)
        point = self.points(radius * place)
        place = self.places(point)
        return Step(point, float(np.linalg.norm(place)), self._expected(place))

    def _lowest(self, mean: Surface, planes: Planes, radius: float) -> Array:
        limits = []
        if self._domain.constrained:
            limits.append(parameter_limit(self._domain, self.origin, self._axes, self.region.frame * radius))
        if not self._history.margins.shape[1]:
            return lowest_place(mean, planes, limits)
        # Only a feasible point can become the centre, so stay inside by the error that the model expects to make.
        design = self.model.design
        margins = Surface(design, self._margins)
        spreads = np.sqrt((margins.contrasts**2).sum(axis=0) / max(design.spare, 1))
        margins = margins.zoomed(radius)
        place = lowest_place(mean, planes, [*limits, _margin_limit(margins, 0 * spreads)])
        caution = _CAUTION * spreads * math.sqrt(design.variances(radius * place[None])[0])
        if (margins.at(place) + caution < 0).all():
            return place
        return lowest_place(mean, planes, [*limits, _margin_limit(margins, caution)])

    @cached_property
    def _margins(self) -> Array:
        nearest = self.rows[norms(self._history.points[self.rows] - self.origin).argmin()]
        return self._history.limits.near(nearest, self.rows)

    @cached_property
    def _coarse(self) -> NDArray[np.bool_]:
        """Which of the axes have no other level within the region."""
        point = np.tile(self.origin, (2, 1))
        point[:, self._axes] += np.outer([-1, 1], norms(self.region.frame))
        unmoved = (self._domain.snap(point) == self.origin).all(axis=0)
        return (unmoved & (self._domain.levels > 0))[self._axes]

    @cached_property
    def _fence(self) -> tuple[Array, float] | None:
        failed = self.places(self._history.points[self._failed])
        distances = norms(failed)
        nearest = np.argsort(distances)[: 2 * len(self._axes) + 2]
        nearest = nearest[distances[nearest] < _FENCED]
        if len(nearest) < 2:
            return None
        good = self.model.design.places
        return fence(good[norms(good) < _FENCED], failed[nearest])

    @cached_property
    def principal_directions(self) -> tuple[Array, Array]:
        """The squared slopes along the Jacobian's singular vectors, and those in rows, with coarse axes held."""
        free = np.eye(len(self._axes))
        if self._coarse.any():
            free = np.linalg.svd(self.region.shape.frame[self._coarse])[2][self._coarse.sum() :]
        if not len(free):
            return np.empty(0), free
        slopes = free @ self.model.mean.slopes
        stiffness, directions = eigen(slopes @ slopes.T)
        return np.maximum(stiffness, 0), directions.T @ free

    @property
    def slopes_are_clear(self) -> bool:
        """Whether every principal slope stands far enough above its error to give standard errors."""
        stiffness, directions = self.principal_directions
        design = self.model.design
        variances = self.model.variance * ((directions @ design.slope_factor) ** 2).sum(axis=1)
        return design.spare >= len(self._axes) and bool((stiffness > _CLEAR**2 * variances).all())

    def hidden_gain(self, step: Step) -> tuple[float, Array]:
        """The gain that errors in the slopes may hide, and directions in rows that are as long as they matter."""
        model = self.model
        stiffness, directions = self.principal_directions
        if not len(directions):
            return 0.0, directions
        spreads = model.variance_along_residuals * ((directions @ model.design.slope_factor) ** 2).sum(axis=1)
        damping = 0.0
        if step.is_cut_short:
            place = self.places(step.point)
            damping = max(-float(place @ model.mean.slopes_at(place) @ model.mean.at(place)), 0.0)
        weights = 1 / (stiffness + damping + np.sqrt(spreads) + 1e-300)
        return model.unit**2 * float(spreads @ weights), directions * np.sqrt(weights / weights.max())[:, None]

    def probes(
        self, directions: Array, lengths: Sequence[float], about: Array, pending: Array, count: int
    ) -> list[Array]:
        """New points that tell most about the slopes at the point `about`, once the pending ones are in.

        There is one for each of the `count` least known directions, unless it would tell little. Of the falling
        `lengths`, each takes the first that is nearly as good as any.
        """
        if not len(directions):
            return []
        design = self.model.design
        shift = self.places(about)
        turn = (len(self._history) + len(pending)) * _GOLDEN % 1
        if len(pending) > (most := max(_FEWEST_AWAITED, _AWAITED_PER_AXIS * len(self._axes))):
            pending = pending[self._history.comparable(pending, self.origin, self._axes)]
            pending = pending[np.argsort(norms(self.places(pending) - shift))[:most]]
        expected = self.comparable_places(pending)
        if len(expected) or shift.any():
            places = np.vstack([design.places, expected]) - shift
            order = np.argsort(norms(places), kind="stable")
            design = Design(places[order], design.roughness, np.r_[design.sizes, np.ones(len(expected))][order])
        factor = directions @ design.slope_factor
        variances, mixes = eigen(factor @ factor.T)
        columns = np.arange(len(directions))[::-1][:count]
        if design.roughness.noise_distance:
            # A parameter with no effect would take every probe, so all directions get a share.
            shares = np.cumsum(np.maximum(variances, 0) ** 0.25)
            columns = np.searchsorted(shares, (turn + _GOLDEN * np.arange(len(columns))) % 1 * shares[-1])
        found = []
        for column in dict.fromkeys(columns.tolist()):
            along = mixes[:, column] @ directions
            judged = along[None] if design.roughness.noise_distance else directions
            points = self.points(shift + np.outer(np.outer(lengths, [1, -1]), along / np.linalg.norm(along)))
            if (point := self._most_telling(points, design, shift, judged, pending)) is None:
                break
            found.append(point)
        return found

    def _most_telling(
        self, points: Array, design: Design, shift: Array, directions: Array, pending: Array
    ) -> Array | None:
        """The points come in pairs, to either side. The design's origin is at the place `shift`."""
        places = self.places(points)
        gains = design.gains(places - shift, directions)
        gains[[not self._history.is_new(point, pending) for point in points]] = 0.0
        if self._fence:
            gains[places @ self._fence[0] > self._fence[1]] = 0.0
        if not gains.max() > _USEFUL * ((directions @ design.slope_factor) ** 2).sum() / len(directions):
            return None
        good = np.flatnonzero(gains >= _NEARLY_AS_GOOD * gains.max())
        both_ways = good[good // 2 == good[0] // 2]
        return points[min(both_ways, key=lambda k: self._expected(places[k]))]


def _holding(rows: Array, ends: Array | float) -> Planes:
    """The limits rows·z = ends."""
    ends = np.broadcast_to(ends, len(rows))
    return Planes(np.vstack([rows, -rows]), np.concatenate([ends, -ends]))


def _margin_limit(margins: Surface, caution: Array) -> Limit:
    def limit(z: Array) -> tuple[Array, Array]:
        slopes = margins.slopes_at(z).T
        return margins.at(z) + caution + _CLEARANCE * norms(slopes), slopes

    return limit
