"""The global part: Bayesian optimisation on a bounded selection of the history."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lipray.acquisition.batch import diverse
from lipray.acquisition.maximiser import Acquisition, Maximiser
from lipray.methods.auto.design import Design
from lipray.methods.auto.front import ExpectedHypervolume
from lipray.methods.auto.one_goal import ExpectedImprovement
from lipray.methods.auto.part import Part, SearchContext
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.context import Context
from lipray.space.branches import Branches, Labels
from lipray.space.parameters import Array
from lipray.space.slices import Slice

# Tuned on lipray_bench's practice tasks.
_EXPLORING_SHARE = 0.8  # of a round; the rest is the leader's
_FIRST_ROUND = 100  # trials, or
_TRIALS_PER_AXIS = 3  # so many for each axis, if that is more
_COST_POWER = 1.2  # at the start of a limit of cost or time
_NOISY_NUGGET = 1e-3
# After DYCORS (Regis and Shoemaker, 2013): in many dimensions the reach of a mutation follows success.
_MANY_AXES = 15
_WIDEN = 1.5
_NARROW = 0.85
_LEAST_REACH = 0.03

_MOST_CANDIDATES = 300  # for a batch, which bounds its cost
_RESULTS_PER_POINT = 4  # of a batch, after which the rest of it is out of date


def exploration(context: Context) -> float:
    """It falls from 1 to 0: in a long run several times, in rounds that double, so that it may be cut short."""
    start = 0
    end = max(_FIRST_ROUND, _TRIALS_PER_AXIS * context.problem.domain.dim)
    while 2 * end <= context.trials and end <= context.done:
        start = end
        end *= 2
    if 2 * end > context.trials:
        end = context.trials
    return max(1 - max((context.done - start) / (end - start), context.share_spent) / _EXPLORING_SHARE, 0.0)


class BayesianOptimisation(Part):
    """After a first design, each point is the one that promises most. It never waits."""

    keeps_to_a_slice = True

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._reach = 1.0
        self._has_models = False
        self._ranking: Iterator[Array] = iter(())
        self._points_left = 0
        self._fresh_until = 0
        self._ranked_in: Slice | None = None

    # Many runs never get here, so these are made when they are needed.
    @cached_property
    def _design(self) -> Design:
        return Design(self._context)

    @cached_property
    def _improvement(self) -> ExpectedImprovement | ExpectedHypervolume:
        return (ExpectedImprovement if self._problem.n_goals == 1 else ExpectedHypervolume)(self._context)

    @cached_property
    def _maximiser(self) -> Maximiser:
        return Maximiser(self._context.branches, self._improvement.reaches, self._rng)

    def ask(self, pending: Array) -> Proposal:
        history = self._history
        self._context.turns.global_moved()
        for point in self._ranked(pending) if self._design.is_done(pending) else ():
            if history.is_new(point, pending):
                return Proposal(point, "model")
            if history.noisy and self._domain.levels[self._domain.active(point)].all():
                return Proposal(point, "model", replicate=True)
        self._points_left = 0
        point = self._design.point(pending)
        return Proposal(part.moved(point[None])[0] if (part := self._context.slice) else point)

    def tell(self, outcome: Outcome, row: int) -> None:
        has_won = outcome.evaluated and self._history.is_a_gain(row)
        self._context.turns.record("global", won=has_won)
        if outcome.tag and np.count_nonzero(self._domain.active(outcome.point) & self._context.free) > _MANY_AXES:
            self._reach *= _WIDEN if has_won else _NARROW
            if not _LEAST_REACH < self._reach < 1:
                self._reach = 1.0

    def sees_noise(self) -> bool:
        return self._has_models and any(
            goal.kernel.nugget > _NOISY_NUGGET for goal in self._improvement.surrogate.goals
        )

    def recommended(self) -> int | None:
        # Making the models would draw from the generator, and so change what is asked next.
        return self._improvement.recommended() if self._has_models else None

    def _weights(self) -> list[Acquisition]:
        """The logs of the factors by which the expected improvement is multiplied."""
        feasibility = self._improvement.surrogate.feasibility
        weights: list[Acquisition] = [
            lambda points, labels: self._improvement.feasibility_power * feasibility.log_chance(points)
        ]
        if funds := self._context.funds:  # cost cooling (Lee and others, 2020)
            weights.append(lambda points, labels: funds.log_weights(points, _COST_POWER * (1 - funds.share_spent)))
        return weights

    def _ranked(self, pending: Array) -> Iterator[Array]:
        """The candidates that the last fit has left, or those of a new one."""
        if not self._points_left or len(self._history) > self._fresh_until or self._ranked_in != self._context.slice:
            self._ranked_in = self._context.slice
            count = self._context.points_per_fit
            candidates = self._candidates(pending, count)
            self._ranking = iter(candidates)
            self._points_left = min(count, len(candidates))
            self._fresh_until = len(self._history) + _RESULTS_PER_POINT * count
        self._points_left -= 1
        return self._ranking

    def _candidates(self, pending: Array, count: int) -> Array:
        """Snapped, allowed points, the most promising first. The first `count` are worth running together."""
        context = self._context
        improvement = self._improvement
        self._has_models = True
        terms = [improvement.refit(pending, self._design.count(pending), exploration(context)), *self._weights()]
        probe = None if context.slice else improvement.probe(pending)
        if probe is not None and self._history.is_new(probe, pending):
            return probe[None]

        def acquisition(points: Array, labels: Labels) -> Array:
            unfolded = self._domain.unfolded(points)
            return np.sum([term(unfolded, labels) for term in terms], axis=0)

        lengths = self._reach * np.minimum(improvement.surrogate.lengths, 1.0)
        # An idle axis stays put, unless it might come to life under another category.
        if not (self._domain.categorical & ~context.idle).any():
            lengths[context.idle] = 0.0
        rows = max(len(improvement.rows), 1)
        if context.slice and context.slice.held:
            ranked = self._ranked_within(context.slice, acquisition, lengths, rows)
        else:
            ranked = self._maximiser.ranked(acquisition, improvement.leaders, lengths, rows=rows, far=self._reach > 0.5)
        if count == 1:
            return ranked
        best = ranked[:_MOST_CANDIDATES]
        covariance = improvement.surrogate.goals[0].covariance(self._domain.unfolded(best))
        chosen = diverse(acquisition(best, context.branches.of(best)), covariance, count)
        return np.vstack([best[chosen], np.delete(ranked, chosen, axis=0)])

    def _ranked_within(self, part: Slice, acquisition: Acquisition, lengths: Array, rows: int) -> Array:
        def own(points: Array, labels: Labels) -> Array:
            lifted = part.lifted(points)
            return acquisition(lifted, self._context.branches.of(lifted))

        branches = Branches(part.domain, self._context.trials, self._rng)
        maximiser = Maximiser(branches, self._improvement.reaches, self._rng)
        leaders = part.projected(self._improvement.leaders)
        return part.lifted(maximiser.ranked(own, leaders, np.append(lengths, lengths.max())[part.axes], rows=rows))
