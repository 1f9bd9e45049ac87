"""The points that come before any global model."""

import numpy as np

from lipray.methods.protocol import Funds
from lipray.methods.shared.context import Context
from lipray.methods.shared.moves import jitter
from lipray.models.kernel import squared_distances
from lipray.space.parameters import Array

_LATEST = 32  # points that it keeps away from, which bounds its cost

# Tuned on lipray_bench's practice tasks.
_SIZES = (4, 8)  # between these, one point for each axis and one more
_POINTS_PER_BRANCH = 1.5
_MOST_SHARE = 0.4  # of the run
_CANDIDATES = 3
_CHEAP_CANDIDATES = 12
_DISTANCE_POWER = 0.3
_CATEGORY_DRAWS = 12
_PLACE_DRAWS = 4
_LARGE_BATCH = 12  # points, which fill every range anyway, and gain more from being far apart
_MARGIN = 0.75
_FEW_LEVELS = 4  # on an axis with no more, the ends are no extremes


class Design:
    """It starts at the centre, or beside the user's own start. Then it spreads over the branches and the categories.

    Each range is filled on its own, as in a Latin hypercube. Points that are merely far apart lie in the corners, where
    a real process tends to give nothing, and so teaches nothing.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._history = context.history
        self._branches = branches = context.branches
        self._size = max(float(np.clip(branches.sizes.max() + 1, *_SIZES)), _POINTS_PER_BRANCH * len(branches))
        self._tried = np.zeros(len(branches))
        self._counted = 0
        domain = self._history.domain
        self._is_filled = ~(
            domain.categorical | domain.switches | np.isin(np.arange(domain.dim), domain.constrained_axes)
        )

    def is_done(self, pending: Array) -> bool:
        history = self._history
        results = len(history) + len(history.barred)
        has_values = history.best is not None or (bool(history.barred) and self._context.problem.n_goals == 1)
        is_complete = self._context.is_guided or (results + len(pending) >= self._size and 2 * results >= self._size)
        return has_values and (is_complete or (results > 1 and self._context.progress > _MOST_SHARE))

    def count(self, pending: Array) -> Array:
        """How many trials each branch has had, or is having."""
        new = self._history.points[self._counted :]
        self._counted += len(new)
        labels = self._branches.of(np.vstack([new, pending]))
        np.add.at(self._tried, labels[: len(new)], 1)
        return self._tried + np.bincount(labels[len(new) :], minlength=len(self._branches))

    def point(self, pending: Array) -> Array:
        """A new point, away from the latest ones, in the branch that is furthest behind its share and has one."""
        context = self._context
        history = self._history
        domain = history.domain
        latest = np.vstack([history.points[-_LATEST:], pending[-_LATEST:]])
        if not len(latest) and not context.funds:
            return domain.repair(np.where(domain.categorical, context.rng.random(domain.dim), domain.centre))
        if len(latest) and context.problem.x0 and context.spent <= context.problem.x0 + 1:
            point = jitter(domain, context.start(pending), np.full((1, 1), 2 * context.first_radius), context.rng)[0]
            if history.is_new(point, pending):
                return point
        for label in np.argsort((self.count(pending) + 0.3) / self._branches.shares):
            if context.funds:
                points = self._cheap(context.funds, label, latest)
            else:
                points = self._spread_out(label, latest, fills=len(pending) < _LARGE_BATCH)
            for point in points:
                if history.is_new(point, pending):
                    return point
        return points[0]

    def _spread_out(self, label: int, latest: Array, *, fills: bool) -> Array:
        """Candidates in a branch, the farthest from the latest points first."""
        points = self._branches.draw(np.full(_CANDIDATES, label))
        points = self._in_slice(self._with_rare_categories(self._in_gaps(points, latest) if fills else points, latest))
        columns = self._unfilled if fills else self._history.domain.with_features
        distances = squared_distances(columns(points), columns(latest)).min(1)
        return points[np.argsort(-distances, kind="stable")]

    def _cheap(self, funds: Funds, label: int, latest: Array) -> Array:
        """The same, by their distance for what they cost (Lee and others, 2020)."""
        domain = self._history.domain
        points = self._with_rare_categories(self._branches.draw(np.full(_CHEAP_CANDIDATES, label)), latest)
        if not len(latest):
            points = domain.repair(np.where(domain.categorical | (domain.levels > 0), points, domain.centre))
        points = self._in_slice(points)
        distances = squared_distances(points, latest).min(1, initial=domain.dim) + 1e-300
        return points[
            np.argsort(-funds.log_weights(domain.unfolded(points), 1.0) - _DISTANCE_POWER * np.log(distances))
        ]

    def _in_slice(self, points: Array) -> Array:
        return self._context.slice.moved(points) if self._context.slice else points

    def _in_gaps(self, points: Array, latest: Array) -> Array:
        """With a place on each free range that is far from those taken. The ends are reached as the points add up."""
        domain = self._history.domain
        margins = np.where((domain.levels > 0) & (domain.levels <= _FEW_LEVELS), 0.0, _MARGIN / (len(latest) + 2))
        draws = self._context.rng.uniform(margins, 1 - margins, (len(points), _PLACE_DRAWS, domain.dim))
        taken = np.where(domain.active(latest), latest, np.inf)
        gaps = abs(domain.snap_each(draws)[:, :, None] - taken).min(2)
        places = np.take_along_axis(draws, gaps.argmax(1)[:, None], axis=1)[:, 0]
        return domain.snap(np.where(self._is_filled, places, points))

    def _unfilled(self, points: Array) -> Array:
        """The columns that only a choice among candidates can spread. A choice with features is measured by those."""
        domain = self._history.domain
        return np.delete(domain.with_features(points), [*np.flatnonzero(self._is_filled), *domain.features], axis=1)

    def _with_rare_categories(self, points: Array, latest: Array) -> Array:
        domain = self._history.domain
        is_free = domain.categorical & ~domain.switches
        if not is_free.any():
            return points
        draws = self._context.rng.random((len(points), _CATEGORY_DRAWS, domain.dim))
        draws = domain.snap(np.where(is_free, draws, points[:, None]).reshape(-1, domain.dim)).reshape(draws.shape)
        uses = (draws[:, :, None] == latest).sum(2)
        return domain.repair(np.take_along_axis(draws, uses.argmin(1)[:, None], axis=1)[:, 0], points)
