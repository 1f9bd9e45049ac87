"""The models of the rows around a descent's centre, and the points that they suggest."""

import numpy as np
from numpy.typing import NDArray

from lipray.methods.local import limits
from lipray.methods.local.design_models import DesignModels, limits_in_reach
from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.local.log_scale import LogScale
from lipray.methods.shared.history import History, Rows
from lipray.methods.shared.moves import next_level, norms
from lipray.models.gp_local import KernelSettings, LocalProcess
from lipray.models.quadratic import boxed_minimum
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_PROBES = 32
_ROUNDED_AXES = 2  # whose next levels are tried besides

# Tuned on BBOB and on the design tasks of lipray_bench.
_CLEAR = 15  # how many deviations of noise the model must change by over one radius
_EXPLORATION = 1.5  # the bonus for a probe's uncertainty, in deviations
_FENCED = 6  # radii within which good rows place a fence
_PROBE_REACH = (0.3, 1.5)  # radii from the step, while points are pending
_LEAST_NEW_STEP = 1e-3  # radii from the nearest row
_LEAST_CORRECTION = 1e-8  # the same beside a limit, which a step may have missed by a hair


class Neighbourhood:
    """Places are in the region's coordinates, about the centre.

    Args:
        rows: those with a value, nearest to the last centre first, and `places` theirs about it.
        failed: the places of failures, likewise.

    Attributes:
        design: models of the value and of the limits on metrics that are within reach, if any are.
        step: the place of the model's lowest point within the region and the limits, and `target` that point.
        gain: how far the model falls along the step.
        lost_in_noise: the region is too small for its slope to stand out from the noise.
    """

    def __init__(
        self,
        history: History,
        axes: Rows,
        region: Ellipsoid,
        rows: Rows,
        places: Array,
        failed: Array,
        settings: KernelSettings,
    ) -> None:
        self._history = history
        self._axes = axes
        self.region = region
        self._rows = rows
        self._places = places
        self._failed = failed
        self.model = LocalProcess(places, history.values[rows], settings)
        self.design: DesignModels | None = None

    def model_limits(self, origin: Array) -> None:
        """Fit `design`, if the region could break a limit. The places are about the point `origin`."""
        history = self._history
        if len(columns := limits_in_reach(history, self._rows, len(self._axes))):
            charts = LogScale(history.domain, origin, self._axes).charts(self.region)
            self.design = DesignModels(history, self._rows, self._places, columns, charts)

    def predicted_gains(self) -> tuple[float, float]:
        """By how many radii the step should lower the value, and the worst breach."""
        assert self.design
        values, breaches = self.design.expected(self._origin + np.outer([0, 1], self.step))
        return values[0] - values[1], breaches[0] - breaches[1]

    def centre_on(self, index: int) -> None:
        """Take the row at this index for the centre, and plan the step from it."""
        self.centre = int(self._rows[index])
        self._origin = self._places[index]
        self._point = self._history.points[self.centre].copy()
        self._here, self._slope, self._curvature = self.model.taylor(self._origin)
        variation = np.maximum(abs(self._slope), abs(self._curvature.diagonal()) / 2).mean()
        self.lost_in_noise = len(self._rows) > 2 * len(self._axes) + 2 and variation < _CLEAR * self.model.noise
        close = norms(self._places) < _FENCED
        self._fence = limits.fence(self._places[close] - self._origin, self._failed - self._origin)

        low = -self._point[self._axes]
        high = 1 - self._point[self._axes]
        if self.design:
            self._plan_within_limits(self.design, low, high)
        else:
            self._plan(low, high)
        nearest = norms(self._places - self._origin - self.step).min()
        self.step_is_new = nearest > (_LEAST_CORRECTION if self.design else _LEAST_NEW_STEP)

    def _plan(self, low: Array, high: Array) -> None:
        self.step, value = self._minimum(low, high)
        self.target = self.points(self.step[None])[0]
        domain = self._history.domain
        if (stepped := domain.levels[self._axes] > 0).any() and not stepped.all():
            # The other axes make up for the rounding. If they cannot, the stepped ones move less.
            for held in (self.points(np.outer([1, 0.5, 0], self.step)) - self._point)[:, self._axes]:
                step, _ = self._minimum(np.where(stepped, held, low), np.where(stepped, held, high))
                self.target = self.points(step[None])[0]
                if not self._broken(self.places(self.target)[None])[0]:
                    break
        if stepped.any() or domain.constrained:
            self.step = self.places(self.target)
            value = self.model.taylor(self._origin + self.step)[0]
        self.gain = self._here - value

    def _plan_within_limits(self, design: DesignModels, low: Array, high: Array) -> None:
        def best(held: Array, free: Array) -> Array:
            bounds, *others = self._fixed_limits(low, high, held, free)
            return design.step(self._origin, bounds, others, held, free) if free.size else held

        identity = np.eye(len(self._axes))
        steps = [best(np.zeros(len(identity)), identity)]
        if (stepped := self._history.domain.levels[self._axes] > 0).any():
            # The other axes make up for each rounding. With stepped axes, the region lies along the axes.
            free = identity[:, self.region.frame[~stepped].any(axis=0)]
            steps = [best(self.region.places(held), free) for held in self._roundings(steps[0], stepped)]
        targets = self.points(np.array(steps))
        values, breaches = design.expected(self._origin + self.places(targets))
        self.target = targets[(values + limits.BREACH_COST * breaches).argmin()]
        self.step = self.places(self.target)
        self.gain = design.value_at(self._origin) - design.value_at(self._origin + self.step)

    def _roundings(self, step: Array, stepped: NDArray[np.bool_]) -> Array:
        """Offsets along the stepped axes: to the step's nearest levels, none, and from each of those a level on."""
        domain = self._history.domain
        axes = self._axes[stepped]
        wanted = self._point[axes] + (self.region.frame @ step)[stepped]
        points = [self.points(step[None])[0], self._point]
        for point in points[:2]:
            gaps = (wanted - point[axes]) * domain.levels[axes]
            for k in np.argsort(-abs(gaps))[: min(_ROUNDED_AXES, np.count_nonzero(abs(gaps) > 0.02))]:
                points.append(point.copy())
                points[-1][axes[k]] = next_level(domain, point, axes[k], np.sign(gaps[k]))
        return np.unique((domain.snap(np.array(points)) - self._point)[:, self._axes] * stepped, axis=0)

    def places(self, points: Array) -> Array:
        return self.region.places((points - self._point)[..., self._axes])

    def points(self, places: Array, inside: Array | None = None) -> Array:
        """Snapped and allowed."""
        points = np.repeat(self._point[None], len(places), axis=0)
        points[:, self._axes] += places @ self.region.frame.T
        return self._history.domain.repair(points, self._point if inside is None else inside)

    def probes(self, running: Array, rng: np.random.Generator) -> Array:
        """Points that would teach the model most about where it is low, given the running places; the best first."""
        places = rng.standard_normal((_PROBES, len(self._axes)))
        places /= norms(places)[:, None]
        if len(running):
            places = self.step + places * rng.uniform(*_PROBE_REACH, (len(places), 1))
        inside = self._point.copy()
        if self._history.domain.constrained:
            inside[self._axes] = self._history.points[self._rows][:, self._axes].mean(0)
        points = self.points(places, inside)
        places = self.places(points)
        mean, deviation = self.model.predict(self._origin + np.vstack([running, places]), len(running))
        return points[np.lexsort((mean - _EXPLORATION * deviation, self._broken(places)))]

    def _broken(self, places: Array) -> Array:
        """How many limits each place is expected to break."""
        count = np.zeros(len(places))
        if self.design:
            count += self.design.likely_breaches(self._origin + places)
        if self._fence:
            normal, end = self._fence
            count[places @ normal > end + 1e-6] += 1
        return count

    def _minimum(self, low: Array, high: Array) -> tuple[Array, float]:
        """The place of the lowest mean whose offset lies between `low` and `high`, and that mean."""
        if self._fence:
            return self._limited_minimum(low, high)
        step, value = self._free_minimum(low, high)
        if self._history.domain.constrained:
            point = self._point.copy()
            point[self._axes] += self.region.frame @ step
            if not self._history.domain.allowed(point):
                return self._limited_minimum(low, high)
        return step, value

    def _fixed_limits(self, low: Array, high: Array, held: Array, free: Array) -> list[limits.Limit]:
        """On w in the step held + free·w: the bounds, and then any fence and constraints on parameters."""
        frame = self.region.frame @ free
        offset = self.region.frame @ held
        domain = self._history.domain
        ends = np.append(high - offset, offset - low)
        reached = (ends < np.tile(norms(frame), 2)) & np.tile(frame.any(axis=1), 2)
        fixed = [limits.linear_limit(np.vstack([frame, -frame])[reached], ends[reached])]
        if self._fence:
            normal, end = self._fence
            fixed.append(limits.linear_limit((normal @ free)[None], np.array([end - normal @ held])))
        if domain.constrained:
            point = self._point.copy()
            point[self._axes] += offset
            fixed.append(limits.parameter_limit(domain, point, self._axes, frame))
        return fixed

    def _limited_minimum(self, low: Array, high: Array) -> tuple[Array, float]:
        origin = self._origin
        still = np.zeros(len(origin))
        fixed = self._fixed_limits(low, high, still, np.eye(len(origin)))
        unit = float(np.linalg.norm(self._slope) + np.linalg.norm(self._curvature) / len(origin)) or 1.0
        step = limits.limited_minimum(lambda z: self.model.taylor(origin + z)[:2], unit, fixed, still)
        return step, self.model.taylor(origin + step)[0]

    def _free_minimum(self, low: Array, high: Array) -> tuple[Array, float]:
        """Two Newton steps on the mean, the first halved if it overshoots."""
        frame = self.region.frame
        model = self.model
        origin = self._origin
        step = boxed_minimum(self._slope, self._curvature, frame, low, high)
        value, slope, curvature = model.taylor(origin + step)
        for _ in range(2):
            if value >= self._here:
                step = step / 2
                value, slope, curvature = model.taylor(origin + step)
        second = boxed_minimum(slope - curvature @ step, curvature, frame, low, high)
        lower = model.taylor(origin + second)[0]
        return (second, lower) if lower < value else (step, value)
