"""Gauss-Newton steps on a model of the residuals, and the closing points that a fit's errors need."""

import math

import numpy as np

from lipray.methods.local.descent import Descent, News, State
from lipray.methods.local.gauss_newton.convergence import OF_SCATTER, Convergence, verdict_on
from lipray.methods.local.gauss_newton.levels import adjacent_points, smaller_points
from lipray.methods.local.gauss_newton.plan import Plan
from lipray.methods.local.gauss_newton.region import LearnedRegion
from lipray.methods.local.opening import Opening
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.models.scales import first_scales, sizes_at
from lipray.space.parameters import Array

_OPENING_LENGTH = 0.1  # in scales: long enough to rise above noise
_TOO_COARSE = 50.0  # times the scale that suits the answer

# Factors on the region's size.
_SLIGHT_CUT = 0.7
_CUT = 0.5
_DEEPEST_CUT = 0.1
_IDLE_CUT = 0.3  # when there is no new point left to try in it
_WIDEST = 10.0  # in lengths of a good step

# A probe comes before the step if the hidden gain is this many times the gain. Each probe in a row doubles that.
_HIDDEN_AFTER_FAILURE = 0.3
_HIDDEN_AFTER_SUCCESS = 10.0
# Failed steps raise a suspicion of noise by 1, and good ones lower it by a half.
_SUSPECT_NOISE = 2
_TEST_FOR_NOISE = 3

# These count evaluations for each axis, and one more.
_CLOSING_TURNS = 6  # at most, under noise
_LEAST_BUDGET_FOR_ERRORS = 5  # with less, the last evaluations are better spent on steps
_LAST_TURNS = 5  # for a leader under noise, within this share of the budget:
_LAST_SHARE = 0.15
_LAST_STEPS = 3


class GaussNewton(Descent):
    """Each result gives the slopes of all residuals, so it needs few probes. It sets its own first radius."""

    runs_side_by_side = True
    growth = 2.5

    def __init__(self, context: Context, start: Array, axes: Rows, radius: float, *, leads: bool = False) -> None:
        super().__init__(context, start, axes, radius, leads=leads)
        self._convergence = Convergence(self._history, context.minima, len(axes))
        self._flat_axes = axes[:0]
        self._smoothed: dict[int, float] = {}
        self._since_repeat = 0
        self._last_end = math.inf
        self._begin(first_scales(sizes_at(self._history.domain.space, start)[axes]))

    def _begin(self, scales: Array) -> None:
        """From its best point, with nothing learned."""
        self.state = State.OPENING
        self._opening = Opening(self._history, self.point.copy(), self.axes, _OPENING_LENGTH * scales)
        self._region = LearnedRegion(self._context, self.axes, scales)
        self._plan: Plan | None = None
        self._step_failed = False
        self._probes_in_a_row = 0
        self._suspicion = 0.0
        self._is_closing = False
        self._closing: list[Array] = []
        self._closing_turns = 0
        self._convergence.forget()

    @classmethod
    def axes_at(cls, context: Context, start: Array) -> Rows | None:
        return np.flatnonzero(context.movable(start)) if context.problem.residuals else None

    @property
    def sees_noise(self) -> bool:
        return self._region.is_rough

    @property
    def may_improve(self) -> bool:
        return self.has_ended and self.sees_noise and self._plan is not None

    @property
    def last_turns(self) -> float:
        return min(_LAST_SHARE * self._context.problem.budget, _LAST_TURNS * (len(self.axes) + 1))

    @property
    def scatter(self) -> float:
        """The standard deviation that noise gives the sum of squares at the centre."""
        return self._plan.near.scatter if self._plan else 0.0

    def recommended(self) -> int | None:
        return self.centre if self.sees_noise else None

    def follow(self, row: int) -> bool:
        return row in (self.centre, self._history.row(self.start))

    def neighbours(self) -> list[Array]:
        domain = self._history.domain
        adjacent = adjacent_points(domain, self.point, self._context.rng)
        return adjacent + smaller_points(domain, self.point, self._flat_axes)

    def tell(self, outcome: Outcome, row: int) -> None:
        super().tell(outcome, row)
        if self._is_closing and not (self._closing or self._out or self._has_closing_turns() or self.has_ended):
            self._conclude()

    @property
    def _most_pending(self) -> float:
        return 2 * len(self.axes) + 5

    def _value(self, row: int) -> float:
        return self._smoothed.get(row, super()._value(row))

    def _least_factor(self, length: float) -> float:
        return max(min(_SLIGHT_CUT, _WIDEST * length), _DEEPEST_CUT**2)

    def _propose(self, pending: Array) -> Proposal | None:
        was_refining = self.has_ended
        self._prepare_for_the_end()
        while not (self.has_ended or self._is_closing):
            proposal = self._next_closing(pending) or self._next(pending)
            if proposal or self._out:
                return proposal
            size = self._region.size
            self._step_failed = True
            self._region.resize(_IDLE_CUT * size)
            self._make_plan([])
            if not (self.has_ended or self._is_closing) and self._region.size > _SLIGHT_CUT * size:
                self._finish()  # noise holds the region up
        if self.has_ended:
            return self._next(pending) if was_refining else None
        proposal = self._next_closing(pending)
        if self._has_closing_turns() and (proposal := self._next(pending)):
            self._closing_turns -= 1
        if proposal or self._out:
            return proposal
        self._conclude()
        return None if self.has_ended else self._next_point(pending)

    def _prepare_for_the_end(self) -> None:
        """The last evaluations go to the errors, or under noise to steps on a model of all points about the centre."""
        assert self._plan
        remaining = self._context.remaining
        can_afford_errors = self._context.problem.budget >= _LEAST_BUDGET_FOR_ERRORS * (remaining + 1)
        needs_errors = self.merit < self.rival and not (self.sees_noise or self._is_closing or self.merit[0])
        if self.sees_noise and remaining <= _LAST_STEPS and not self._region.is_last:
            self._region.is_last = True
            self._make_plan([])
        elif remaining == len(self.axes) and can_afford_errors and needs_errors:
            self._closing = self._plan.closing_probes(both_ways=False)

    def _conclude(self) -> None:
        """Check the answer against the points for its errors. Begin again from it, for as long as that helps."""
        assert self.centre is not None and self._plan
        history = self._history
        end_value = self.merit[1]
        is_own = history.best in self._own or history.best == history.row(self.start)
        if is_own and not history.noisy and history.best is not None and history.merit(history.best)[1] < end_value / 2:
            # It took sharp features for noise, and has wandered off from the point that will be the answer.
            self._consider(history.best)
        verdict = verdict_on(history, self.centre, self.axes)
        value = self.merit[1]
        is_first_end = self._last_end == math.inf
        is_held_back = self._plan.near.is_limited or (history.noisy and not is_first_end)
        has_settled = verdict.at_minimum or (is_held_back and value == end_value)
        is_coarse = (self._region.scales > _TOO_COARSE * verdict.scales).any()
        may_gain = is_first_end or value < self._last_end - max(verdict.variance, self.scatter)
        if may_gain and (is_coarse or not has_settled):
            self._last_end = value
            self.merit = history.merit(self.centre)
            self._begin(verdict.scales)
        else:
            self._flat_axes = verdict.flat_axes
            self.state = State.CONVERGED if has_settled else State.GIVEN_UP

    def _next_closing(self, pending: Array) -> Proposal | None:
        while self._closing:
            if self._history.is_new(point := self._closing.pop(0), pending):
                return Proposal(point)
        return None

    def _has_closing_turns(self) -> bool:
        """Slight noise, such as a solver's tolerance, needs few."""
        return self._closing_turns > 0 and self._plan is not None and not self._plan.near.slopes_are_clear

    def _next(self, pending: Array) -> Proposal | None:
        plan = self._plan
        assert plan
        if self._region.is_last:
            return plan.main_step(pending) or plan.probe(pending)
        if self._is_repeat_due():
            return Proposal(self.point.copy(), replicate=True)
        if not self._out and not self.merit[0] and (proposal := self._first_probe(plan, pending)):
            return proposal
        proposal = plan.main_step(pending)
        if self._out:
            proposal = proposal or plan.other_step(pending)
            if not self._step_failed:
                return proposal or plan.probe_ahead(pending)
        return proposal or plan.probe(pending)

    def _is_repeat_due(self) -> bool:
        """The first repeat tells noise from rounding. Later ones keep the measure of the noise fresh."""
        self._since_repeat += 1
        is_stale = self._history.noisy and self._since_repeat > 2 * len(self.axes) + 8
        if not self.sees_noise or (self._context.has_repeated and not is_stale):
            return False
        self._context.has_repeated = True
        self._since_repeat = 0
        return True

    def _first_probe(self, plan: Plan, pending: Array) -> Proposal | None:
        """A probe, if one is worth more than the step."""
        if self._probes_in_a_row > (len(self.axes) if self.sees_noise else 2 * len(self.axes)):
            return None
        eagerness = _HIDDEN_AFTER_FAILURE if self._step_failed else _HIDDEN_AFTER_SUCCESS
        is_due = plan.hidden_gain * 0.5**self._probes_in_a_row > eagerness * plan.gain
        is_due |= plan.gain < OF_SCATTER * plan.near.scatter  # such a step could not even be checked
        if not (self.has_ended or self._is_closing):
            is_due |= plan.gain < self._convergence.tolerance(plan, self.merit[1]) < plan.hidden_gain
        # The test for noise is cheap where a probe is due anyway.
        if not self.sees_noise and self._suspicion >= (_SUSPECT_NOISE if is_due else _TEST_FOR_NOISE):
            self._suspicion = 0.0
            return plan.probe_for_noise(pending)
        return plan.probe(pending) if is_due else None

    def _recentre(self, news: News) -> None:
        before = self.centre
        self._smoothed = {}
        if before is None or not self.sees_noise:
            return super()._recentre(news)
        self._own.update(row for row, _ in news)
        if any(move for _, move in news):
            smoothed = self._smoothed = self._region.about(before).smoothed_sums()
            candidates = [row for row in smoothed if row == before or row in self._own]
            self.centre = min(candidates, key=lambda row: (self._history.violations[row], smoothed[row]))
        return None

    def _refit(self, news: News) -> None:
        if self._plan:
            self._region.resize(self._next_size(self._plan, news))
        self._make_plan([row for row, _ in news])

    def _next_size(self, plan: Plan, news: News) -> float:
        size = plan.near.region.size
        moves = [move for _, move in news if move]
        if not moves:
            self._probes_in_a_row += len(news)
            return size if any(self._history.is_usable(row) for row, _ in news) else _SLIGHT_CUT * size
        self._probes_in_a_row = 0
        if stepped := self._size_after_steps(news, size, plan.near.centre):
            self._suspicion = max(self._suspicion - 0.5, 0.0)
            return stepped
        if not (lengths := [move.length * move.size for move in moves if move.centre == plan.near.centre]):
            return size
        self._suspicion += 1
        if plan.hidden_gain > plan.gain:
            return _SLIGHT_CUT * size  # the slopes are to blame, not the region
        return max(min(_CUT * size, *lengths), _DEEPEST_CUT * size)

    def _make_plan(self, new_rows: list[int]) -> None:
        assert self.centre is not None
        region = self._region
        near = region.about(self.centre)
        if region.notices_noise(near, new_rows):
            near = region.about(self.centre)
            self._convergence.forget()
            self._closing = []
            self._is_closing = False
        # A batch of results teaches as much as several single ones.
        for _ in range(min(len(new_rows) // 3, 2)):
            region.learn(near)
            region.resize(region.size)
            near = region.about(self.centre)
        region.learn(near)
        plan = self._plan = Plan(self._history, near, self._context.points_per_fit)
        if self.sees_noise:
            self.merit = (self._history.violations[self.centre], near.smoothed_sums()[self.centre])
        # With many workers, most models differ from the last by one probe, which is no chance to gain.
        if not self._out or not self._probes_in_a_row:
            self._convergence.note(self.merit)
        self._convergence.rival = self.rival[1]
        is_descending = not (self.has_ended or self._is_closing)
        if is_descending and self._convergence.is_reached(plan, self.merit, step_failed=self._step_failed):
            self._finish()

    def _finish(self) -> None:
        """The best descent goes on to its closing points."""
        assert self._plan
        violation, value = self.merit
        if violation:
            self.state = State.GIVEN_UP
        elif not self._convergence.beats_rival(self._plan, value):
            self.state = State.CONVERGED
        else:
            self._is_closing = True
            if self.sees_noise:
                self._closing_turns = _CLOSING_TURNS * (len(self.axes) + 1)
            elif not self._closing:
                self._closing = self._plan.closing_probes(both_ways=True)
