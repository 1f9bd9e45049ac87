"""Steps on a Gaussian process of the nearest results, in an ellipsoid whose shape it learns."""

import math
from collections import deque

import numpy as np

from lipray.methods.local.descent import Descent, Move, News, State
from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.local.gp_neighbourhood import Neighbourhood
from lipray.methods.local.log_scale import LogScale
from lipray.methods.local.penalty import Penalty
from lipray.methods.protocol import Proposal
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import RECENT, Rows
from lipray.methods.shared.moves import norms
from lipray.methods.shared.penalties import is_penalty
from lipray.models.gp_local import EXACT, KernelSettings
from lipray.space.parameters import Array

# These bound the cost of a proposal.
MOST_AXES = 100
_MOST_ROWS = 180  # in a model; above 60 axes it has three for each
_SPARE_ROWS = 80  # kept in the pool besides, and used under noise

# In radii of the region.
_FARTHEST = 300  # rows beyond would cost the model its digits
_NEAR = 5
_NEAR_FAILURE = 4
_SHORT_STEP = 0.5

# Lengths in the cube.
_LARGEST_IN_NOISE = 0.15  # a region grows to this size to see past noise; tuned on noisy BBOB
_SETTLED_STEP = 1e-6
_SMALLEST_REGION = 1e-9

_FLAT = 1e-15  # values that differ by a smaller share differ by rounding alone

# Tuned on BBOB. The rates are logarithmic, over as many results as there are axes.
_FEWEST_LEVELS = 6  # an axis with fewer is left to the global search, unless limits tie it to the others
_LEVELS_IN_REACH = 1.5  # at the start
_POINTS_PER_AXIS = 4  # what a model needs before it is of use; half as many from a start that the user chose
_SHRINK_RATE = 0.2
_FASTEST_SHRINK_RATE = 2.0
_SHAPE_RATE = 0.3
_BATCH_SHAPE_RATE = 0.25
_RESULTS_PER_LESSON = 4
_MOST_LESSONS = 6
_CATCH_UP = 0.3  # the least share of its lag behind the rival that a descent must make up in about that many
_BATCH_SHRINK = 0.6  # the misses of one large batch say little more than a few of them do
_CLEAR_OF_PENDING = 0.3  # the share of its length by which a step must differ from every pending point
_PENDING_PER_AXIS = 6  # more would teach one model little
_FEWEST_PENDING = 8
_NOISE_MEMORY = 4  # results for each axis
_SIGNIFICANT = 3  # deviations of noise
_POLISH_SHARE = 0.15  # the last share of the budget is for the leader's last digits
_RIPPLE_SHARE = 0.3  # and this one for the ripples that a descent smoothed over
_RIPPLE_PATIENCE = 60  # results for each axis
_RIPPLE_RADIUS = 0.3  # of the usual one
_TRUSTED_SHARE = 0.25  # of all results, or
_TRUSTED_COUNT = 200  # so many, make a descent's choice under noise better than the global model's

# Beside limits on metrics. Tuned on lipray_bench's design-practice.
_POOR, _GOOD = 0.1, 0.5  # ratios of a step's gain to the predicted one
_MISS_RATE = 1.0
_LOG_SHAPED = 8  # results for each axis, after which a descent learns its region's shape
_SETTLED_GAIN = 1e-6  # of the value, or of the usual difference from it


class LocalGP(Descent):
    """Steps to the model's lowest point, with a probe to improve the model after each step that disappoints.

    Args:
        smooth: whether it may take a part of the values for noise.
    """

    def __init__(
        self, context: Context, start: Array, axes: Rows, radius: float, *, leads: bool = False, smooth: bool = True
    ) -> None:
        levels = context.problem.domain.levels[axes]
        if leads and levels.any() and not context.history.limits.were_broken:
            # The known points may crowd at one level, and a region that reaches no other would never leave it.
            radius = max(radius, _LEVELS_IN_REACH / levels[levels > 0].min())
        super().__init__(context, start, axes, radius, leads=leads)
        self._smooth = smooth
        dim = self._dim = len(axes)
        self._region = Ellipsoid.ball(dim, radius)
        self._lost_in_noise_at = -math.inf
        self._settings: KernelSettings | None = None
        self._local: Neighbourhood | None = None
        self._read = max(len(self._history) - RECENT, 0)
        self._pool = np.array([] if self.centre is None or self.centre >= self._read else [self.centre], np.intp)
        self._recent_values: deque[float] = deque(maxlen=dim + 4)
        self._radius = radius
        self._is_log_shaped = False
        self._penalty = Penalty()
        self._misses = 0
        self._short_steps = 0
        self._probe_is_due = False
        self._has_stepped = False

    @classmethod
    def axes_at(cls, context: Context, start: Array) -> Rows | None:
        levels = context.problem.domain.levels
        fewest = 0 if context.history.limits.were_broken else _FEWEST_LEVELS
        axes = np.flatnonzero(context.movable(start) & ((levels == 0) | (levels >= fewest)))
        needed = _POINTS_PER_AXIS * len(axes) / (2 if context.problem.x0 else 1)
        return axes if 0 < len(axes) <= MOST_AXES and context.trials >= needed else None

    @property
    def may_improve(self) -> bool:
        return self.state is State.CONVERGED

    @property
    def last_turns(self) -> float:
        return _POLISH_SHARE * self._context.problem.budget

    @property
    def sees_noise(self) -> bool:
        return not self.has_ended and self.spent - self._lost_in_noise_at < _NOISE_MEMORY * self._dim

    def recommended(self) -> int | None:
        is_trusted = self.spent > min(_TRUSTED_SHARE * len(self._history), _TRUSTED_COUNT)
        return self.centre if is_trusted else None

    def follow(self, row: int) -> bool:
        if self._local is None:
            return row == self.centre
        violation, value = self._history.merit(row)
        if self.covers(row) and norms(self._local.places(self._history.points[[row]]))[0] <= _NEAR:
            self._news.append((row, None))
            return True
        return self._history.noisy and (violation, value + _SIGNIFICANT * self._local.model.noise) > self.merit

    def successor(self) -> Descent | None:
        """One that descends into the ripples, or that leaves out the stepped axes which the region is too small for."""
        context = self._context
        history = self._history
        if self.sees_noise and not history.noisy and history.best is not None:
            is_last_chance = (
                context.remaining <= _RIPPLE_SHARE * context.problem.budget < context.remaining + self.spent
            )
            if is_last_chance or self.spent > _RIPPLE_PATIENCE * self._dim:
                best = history.points[history.best].copy()
                radius = _RIPPLE_RADIUS * context.radius_at(best, self.axes)
                return LocalGP(context, best, self.axes, radius, leads=True, smooth=False)
        if self._local and not self._local.design and history.domain.levels[self.axes].any():
            ends = np.repeat(self.point[None], 2, axis=0)
            ends[:, self.axes] += np.outer([-1, 1], norms(self._region.frame))
            ends = history.domain.snap(ends)
            reached = self.axes[(ends[0] != ends[1])[self.axes]]
            if len(reached) < self._dim:
                return LocalGP(context, self.point.copy(), reached, self._region.size)
        return None

    @property
    def _most_pending(self) -> float:
        return max(_FEWEST_PENDING, _PENDING_PER_AXIS * self._dim)

    def _least_factor(self, length: float) -> float:
        return math.exp(-_FASTEST_SHRINK_RATE / self._dim)

    @property
    def _capacity(self) -> int:
        """The rows in a model: about twice what a quadratic needs, and more where they must average noise away."""
        dim = self._dim
        wanted = int(0.85 * (dim * dim + 7 * dim + 2))  # tuned on BBOB
        if self.sees_noise or self._history.noisy:
            wanted += _SPARE_ROWS
        return min(wanted, max(_MOST_ROWS, 3 * dim))

    def _propose(self, pending: Array) -> Proposal | None:
        history = self._history
        if (local := self._local) is None:
            self.state = State.GIVEN_UP
            return None
        running = local.places(pending[history.comparable(pending, self.start, self.axes)])
        running = running[norms(running) < _NEAR][-_MOST_ROWS:]
        length = math.sqrt(local.step @ local.step)
        is_promising = (
            local.step_is_new and not self._has_stepped and (local.gain > 0 or history.violations[local.centre] > 0)
        )
        nearest = norms(running - local.step).min(initial=np.inf)
        is_welcome = nearest > _CLEAR_OF_PENDING * length if len(running) else not self._probe_is_due
        if is_promising and is_welcome and history.is_new(local.target, pending):
            self._has_stepped = True
            return Proposal(local.target, Move(local.centre, local.region.size, local.gain, length))
        for point in local.probes(running, self._context.rng):
            if history.is_new(point, pending):
                return Proposal(point, Move(local.centre, local.region.size))
        if not len(running):
            self.state = State.GIVEN_UP
        return None

    def _resize(self, local: Neighbourhood, news: News) -> None:
        history = self._history
        size = self._region.size
        shrink = math.exp(-_SHRINK_RATE / self._dim)
        moves = [(row, move) for row, move in news if move]
        if not moves:
            return
        row, move = moves[-1]
        gain = history.values[move.centre] - history.values[row]
        self._probe_is_due = move.gain is not None
        is_tie = gain == 0 and not local.design
        self.lost_in_noise = self._smooth and not math.isnan(gain) and (is_tie or local.lost_in_noise)
        if self.lost_in_noise:
            self._lost_in_noise_at = self.spent
        if self.lost_in_noise and size < _LARGEST_IN_NOISE:
            size = min(size / shrink ** len(moves), _LARGEST_IN_NOISE / shrink)
        elif local.design and not (history.noisy or self.lost_in_noise):
            size *= self._factor_within_limits(local, moves)
        else:
            if stepped := self._size_after_steps(moves, size, local.centre):
                size = stepped
                self._probe_is_due = False
            for row, move in moves:
                is_miss = history.merit(row) >= history.merit(move.centre) or (move.gain is not None and not stepped)
                size *= shrink if is_miss and size > _BATCH_SHRINK * move.size else 1.0
        self._radius = min(self._radius * size / self._region.size, 1.0)
        self._region = self._region.scaled(size / self._region.size)

    def _factor_within_limits(self, local: Neighbourhood, moves: News) -> float:
        """A step that misses a limit shows the next how to correct for it, so only every other miss gets a probe."""
        has_levels = self._history.domain.levels[self.axes].any()
        factor = 1.0
        self._probe_is_due = False
        for row, move in moves:
            if move.gain is None:
                factor *= math.exp(-_MISS_RATE / 2 / self._dim)
                continue
            ratio = self._penalty.ratio(local, move.centre, row) if self._history.is_usable(row) else 0.0
            if ratio > _POOR or row == self._history.best:
                self._misses = 0
                # A change of level needs room for the other axes to follow.
                least = 1.0 if has_levels else self._least_factor(move.length)
                factor = min(max(self.growth * move.length, least), self.growth if ratio > _GOOD else 1.0)
            else:
                self._misses += 1
                self._probe_is_due = self._misses % 2 == 0
                factor *= math.exp(-_MISS_RATE / self._dim)
        return max(factor, min(_BATCH_SHRINK, self._least_factor(0.0)))

    def _recentred(self, news: News) -> Array:
        """Resize and shape the region, and give the point to fit the models about."""
        history = self._history
        origin = self.point
        if local := self._local:
            self._resize(local, news)
        if local and local.design:
            rows = np.array([local.centre, *(row for row, _ in news if history.is_usable(row) and self.covers(row))])
            origin = history.points[rows[self._penalty.merits(local, rows).argmin()]]
        # Limits say nothing of one best shape, so it is learned only in a long descent, or where none is in reach.
        is_limited = bool(local.design if local else history.limits.were_broken)
        has_levels = bool(history.domain.levels[self.axes].any())
        self._is_log_shaped = is_limited and (self.spent < _LOG_SHAPED * self._dim or has_levels)
        if self._is_log_shaped:
            self._region = LogScale(history.domain, origin, self.axes).region(self._radius)
        return origin

    def _nearest(self, centre: Array) -> tuple[Rows, Array]:
        """The pool's rows and their distances in radii, nearest first. It takes in new rows, and drops far ones."""
        history = self._history
        is_covered = history.comparable(history.points[self._read :], self.start, self.axes)
        rows = np.append(self._pool, self._read + np.flatnonzero(is_covered))
        distances = norms(self._places(rows, centre))
        order = np.argsort(distances)[: self._capacity + _SPARE_ROWS]
        self._pool = rows[order]
        self._read = len(history)
        return self._pool, distances[order]

    def _refit(self, news: News) -> None:
        history = self._history
        dim = self._dim
        origin = self._recentred(news)
        self._has_stepped = False
        self._local = None
        rows, distances = self._nearest(origin)
        valued = np.isfinite(history.values[rows]) & ~is_penalty(history.values[rows])
        failed = rows[~valued & (distances < _NEAR_FAILURE)]
        fewest = 2 * dim + 2
        count = max(fewest, min(self._capacity, np.count_nonzero(distances < _FARTHEST)))
        rows = rows[valued][:count]
        distances = distances[valued][:count]
        values = history.values[rows]
        violations = history.violations[rows]
        flat = np.ptp(values[:fewest]) <= _FLAT * abs(values[0]) and np.ptp(violations[:fewest]) == 0
        if flat or not distances.any():
            self.state = State.GIVEN_UP
            return
        can_learn = len(rows) > dim + 2
        # A batch brings the news of many results at once, so the shape is learned from it in several steps.
        for _ in range(min(len(news) // _RESULTS_PER_LESSON, _MOST_LESSONS) if can_learn else 0):
            self._learn(self._fit(origin, rows, failed), _RESULTS_PER_LESSON * _BATCH_SHAPE_RATE)
        local = self._local = self._fit(origin, rows, failed)
        fitted = values - local.model.residuals if self._smooth else values
        # A better row of another search counts only within the region, or every descent would end in one basin.
        eligible = (distances <= 1) | [row in self._own for row in rows.tolist()]
        best = next((j for j in np.lexsort((fitted, violations)) if eligible[j]), 0)
        self.centre = int(rows[best])
        self.merit = (violations[best], fitted[best])
        local.model_limits(origin)
        if not local.design or self._history.noisy or self.lost_in_noise:
            local.centre_on(best)
        else:
            self._penalty.centre(local, rows, eligible)
        if can_learn:
            self._learn(local, _SHAPE_RATE * max(len(news), 1) ** (1 / 3))
            self._judge(local, len(news))

    def _places(self, rows: Rows, origin: Array) -> Array:
        return self._region.places((self._history.points[rows] - origin)[:, self.axes])

    def _fit(self, origin: Array, rows: Rows, failed: Rows) -> Neighbourhood:
        if not self._smooth and self._settings:
            self._settings = self._settings._replace(log_nugget=EXACT)
        places = self._places(rows, origin)
        failed_places = self._places(failed, origin)
        settings = self._settings or KernelSettings()
        return Neighbourhood(self._history, self.axes, self._region, rows, places, failed_places, settings)

    def _learn(self, local: Neighbourhood, rate: float) -> None:
        self._settings, gradient = local.model.learn()
        if not self._is_log_shaped:
            self._region = self._region.stretched(gradient, rate / self._dim)

    def _judge(self, local: Neighbourhood, results: int) -> None:
        """It has converged once it is precise enough for now, and gives up when it cannot catch its rival."""
        longest = self._region.lengths[0]
        violation, value = self._history.merit(local.centre if self.centre is None else self.centre)
        recent = self._recent_values
        recent.extend([violation or value] * results)
        behind = violation or (value - self.rival[1] if self.rival[0] == 0 and not self.leads else 0.0)
        pace = math.inf
        if len(recent) == recent.maxlen:
            pace = abs(recent[0] - recent[-1]) + (0.0 if violation else local.gain)
        is_short = math.sqrt(local.step @ local.step) < min(_SHORT_STEP, _SETTLED_STEP / longest)
        if local.design and not violation:
            values = self._history.values[self._pool]
            scale = min(abs(value), np.nanmedian(abs(values - value)))
            is_short |= abs(value - self._history.values[local.centre] + local.gain) < _SETTLED_GAIN * scale
        self._short_steps = self._short_steps + 1 if is_short else 0
        if longest < _SMALLEST_REGION or pace < _CATCH_UP * behind:
            self.state = State.GIVEN_UP
        elif self._short_steps >= (2 if local.design else max(3, self._dim)):
            self.state = State.CONVERGED
