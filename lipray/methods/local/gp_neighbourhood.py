"""The models of the rows around a descent's centre, and the points that they suggest."""

import numpy as np

from lipray.methods.local import limits
from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.shared.history import History, Rows
from lipray.methods.shared.moves import norms
from lipray.models.gp_local import KernelSettings, LocalProcess
from lipray.models.quadratic import boxed_minimum
from lipray.space.parameters import Array

# For each modelled margin by its number, and for the value under None.
Settings = dict[int | None, KernelSettings]

# These bound the cost of a proposal.
_MODELLED_MARGINS = 12
_PROBES = 32

# Tuned on BBOB and on the design tasks of lipray_bench.
_CLEAR = 15  # how many deviations of noise the model must change by over one radius
_EXPLORATION = 1.5  # the bonus for a probe's uncertainty, in deviations
_CAUTION = 0.5  # a step's distance from a margin, in deviations
_BREAKABLE = 3  # a margin gets a model if it is within so many of its local spreads from 0
_FENCED = 6  # radii within which good rows place a fence
_PROBE_REACH = (0.3, 1.5)  # radii from the step, while points are pending
_LEAST_NEW_STEP = 1e-3  # radii from the nearest row


class Neighbourhood:
    """Places are in the region's coordinates, about the centre.

    Args:
        rows: those with a value, nearest to the last centre first, and `places` theirs about it.
        failed: the places of failures, likewise.

    Attributes:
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
        settings: Settings,
    ) -> None:
        self._history = history
        self._axes = axes
        self.region = region
        self._rows = rows
        self._places = places
        self._failed = failed
        self.model = LocalProcess(places, history.values[rows], settings.get(None, KernelSettings()))
        self._margin_models: dict[int, LocalProcess] = {}
        if (margins := history.limits.near(rows[0], rows)).size:
            # Only a margin that the region could break gets a model.
            spreads = np.ptp(margins[: 2 * len(axes) + 2], axis=0)
            nearness = margins[0] / np.maximum(spreads, 1e-300)
            count = min(_MODELLED_MARGINS, np.count_nonzero(nearness > -_BREAKABLE))
            for j in np.argsort(-nearness)[:count].tolist():
                self._margin_models[j] = LocalProcess(places, margins[:, j], settings.get(j, KernelSettings()))

    def learn(self, settings: Settings) -> Array:
        """Update the settings, and return the gradient of the likelihood with respect to the region's shape."""
        settings[None], gradient = self.model.learn()
        for j, model in self._margin_models.items():
            settings[j], more = model.learn()
            gradient += more
        return gradient / (1 + len(self._margin_models))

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
        self.step_is_new = norms(self._places - self._origin - self.step).min() > _LEAST_NEW_STEP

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
        for model in self._margin_models.values():
            margin, deviation = model.predict(self._origin + places)
            count[model.floor + margin > deviation] += 1
        if self._fence:
            normal, end = self._fence
            count[places @ normal > end + 1e-6] += 1
        return count

    def _minimum(self, low: Array, high: Array) -> tuple[Array, float]:
        """The place of the lowest mean whose offset lies between `low` and `high`, and that mean."""
        if self._margin_models or self._fence:
            return self._limited_minimum(low, high)
        step, value = self._free_minimum(low, high)
        if self._history.domain.constrained:
            point = self._point.copy()
            point[self._axes] += self.region.frame @ step
            if not self._history.domain.allowed(point):
                return self._limited_minimum(low, high)
        return step, value

    def _limited_minimum(self, low: Array, high: Array) -> tuple[Array, float]:
        frame = self.region.frame
        origin = self._origin
        domain = self._history.domain
        sides = np.vstack([frame, -frame])
        ends = np.append(high, -low)
        reached = ends < np.tile(norms(frame), 2)
        fixed = [limits.linear_limit(sides[reached], ends[reached])]
        if self._fence:
            normal, end = self._fence
            fixed.append(limits.linear_limit(normal[None], np.array([end])))
        if domain.constrained:
            fixed.append(limits.parameter_limit(domain, self._point, self._axes, frame))
        models = self._margin_models.values()
        modelled = [limits.modelled_limit(model, origin, 0.0) for model in models]
        step = limits.limited_minimum(self.model, origin, fixed + modelled, np.zeros(len(origin)))
        if models:
            # The second pass keeps clear of each margin by the uncertainty that there is where the first ended.
            end_point = (origin + step)[None]
            modelled = [
                limits.modelled_limit(model, origin, _CAUTION * (model.predict(end_point)[1][0] + model.noise))
                for model in models
            ]
            step = limits.limited_minimum(self.model, origin, fixed + modelled, step)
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
