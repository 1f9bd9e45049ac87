"""One local search: Gauss-Newton steps on a model of the residuals, in a trust region."""

import math
from enum import Enum, auto

from lipray.methods.least_squares.archive import Archive
from lipray.methods.least_squares.convergence import OF_SCATTER, Convergence, verdict_on
from lipray.methods.least_squares.opening import Opening
from lipray.methods.least_squares.plan import Plan, Promise
from lipray.methods.least_squares.record import Heard, StepRecord
from lipray.methods.least_squares.region import LearnedRegion
from lipray.methods.protocol import Proposal
from lipray.methods.shared.history import WORST, Rows
from lipray.methods.shared.points import is_among
from lipray.models.scales import first_scales, sizes_at
from lipray.space.parameters import Array

_IDLE_CUT = 0.3  # of the region, when there is no new point left to try in it
_UNCUT = 0.7  # a region that keeps this much of its size is held up by noise
_CLOSING_TURNS = 6  # at most, for each axis, under noise
_TOO_COARSE = 50.0  # times the scale that suits the answer


class State(Enum):
    OPENING = auto()
    DESCENDING = auto()
    CLOSING = auto()  # the best so far has converged, and evaluates the points that its errors need
    CONVERGED = auto()
    GIVEN_UP = auto()  # it has no feasible point, or cannot reach the minimum that its slopes show


class Descent:
    """It moves along `axes`, and holds the other parameters where they are at `start`.

    Attributes:
        centre: the row of its best point; None until it has one with residuals.
        merit: that point's; under noise, as the model sees it.
        flat_axes: those along which the residuals hardly change at its end.
    """

    def __init__(self, archive: Archive, start: Array, axes: Rows) -> None:
        self._archive = archive
        self.start = start
        self.axes = axes
        self.centre: int | None = None
        self.merit = WORST
        self.convergence = Convergence(archive, len(axes))
        self.flat_axes = axes[:0]
        self._out = 0
        self._heard: list[Heard] = []
        self._rows: set[int] = set()
        self._since_repeat = 0
        self._last_end = math.inf
        self._begin(first_scales(sizes_at(archive.domain.space, start)[axes]))
        if (row := archive.row(start)) is not None:
            self._consider(row)

    def _begin(self, scales: Array) -> None:
        """From its best point, with nothing learned."""
        self.state = State.OPENING
        self._record = StepRecord(self._archive)
        self._opening = Opening(self._archive, self.point.copy(), self.axes, scales)
        self._region = LearnedRegion(self._archive, self.axes, scales)
        self._plan: Plan | None = None
        self._closing: list[Array] = []
        self._closing_turns = 0
        self.convergence.forget()

    @property
    def point(self) -> Array:
        return self.start if self.centre is None else self._archive.points[self.centre]

    @property
    def has_ended(self) -> bool:
        return self.state in (State.CONVERGED, State.GIVEN_UP)

    @property
    def is_rough(self) -> bool:
        return self._region.is_rough

    @property
    def scatter(self) -> float:
        """The standard deviation that noise gives the sum of squares at the centre."""
        return self._plan.near.scatter if self._plan else 0.0

    def covers(self, row: int) -> bool:
        """False for a point at which other parameters are active."""
        return bool(self._archive.comparable(self._archive.points[[row]], self.start, self.axes)[0])

    def ask(self, pending: Array) -> Proposal | None:
        """None if it has no use for another worker. Once it has ended, more points help only if it is rough."""
        self._catch_up()
        if self._out > 2 * len(self.axes) + 4:
            return None
        proposal = self._open(pending) if self.state is State.OPENING else None
        if self.state is State.CLOSING:
            proposal = self._close(pending)
        elif self.state is State.DESCENDING:
            proposal = self._descend(pending)
        elif self.has_ended and self.is_rough:
            proposal = self._next(pending)
        if proposal:
            self._out += 1
        return proposal

    def tell(self, row: int | None, promise: Promise | None) -> None:
        """`row` is None for a trial that was cancelled."""
        self._out -= 1
        if row is not None:
            self._heard.append((row, promise))
            self._rows.add(row)
        if not self._out:
            self._catch_up()
            self._end_closing()

    def probe_last(self) -> None:
        """The budget is running out, so spend one point for each axis on the errors."""
        self._catch_up()
        if self._plan and self.state is State.DESCENDING and not self.is_rough and not self.merit[0]:
            self._closing = self._plan.closing_probes(both_ways=False)

    def step_last(self) -> None:
        """Under noise, the last evaluations are steps on a model of all the points about the centre."""
        self._catch_up()
        if self._plan and self.is_rough and not self._region.is_last:
            self._region.is_last = True
            self._make_plan([])

    def _open(self, pending: Array) -> Proposal | None:
        if proposal := self._opening.start_proposal(pending):
            return proposal
        waiting = self._out > 0 or is_among(self.start, pending)
        if (row := self._archive.row(self.start)) is not None:
            self._consider(row)
            if self.centre is None and self._archive.merit(row) == WORST and not waiting:
                self.state = State.GIVEN_UP
                return None
        while not self._opening.is_done(self.point, waiting=waiting):
            if (point := self._opening.probe(self.point, pending)) is not None:
                return Proposal(point)
            if waiting:
                return None
        if self.centre is not None and len(self.axes):
            self.state = State.DESCENDING
            self._make_plan([])
        elif not waiting:
            self.state = State.GIVEN_UP if self.merit[0] else State.CONVERGED
        return None

    def _descend(self, pending: Array) -> Proposal | None:
        while self.state is State.DESCENDING:
            proposal = self._next_closing(pending) or self._next(pending)
            if proposal or self._out:
                return proposal
            size = self._region.size
            self._record.step_failed = True
            self._region.resize(_IDLE_CUT * size)
            self._make_plan([])
            if self.state is State.DESCENDING and self._region.size > _UNCUT * size:
                self._finish()
        return self._close(pending) if self.state is State.CLOSING else None

    def _close(self, pending: Array) -> Proposal | None:
        proposal = self._next_closing(pending)
        if self._has_closing_turns() and (proposal := self._next(pending)):
            self._closing_turns -= 1
        if proposal or self._out:
            return proposal
        self._conclude()
        return None if self.has_ended else self._open(pending) or self._descend(pending)

    def _conclude(self) -> None:
        """Check the answer against the points for its errors. Begin again from it, for as long as that helps."""
        assert self.centre is not None and self._plan
        archive = self._archive
        end_value = self.merit[1]
        is_own = archive.best in self._rows or archive.best == archive.row(self.start)
        if is_own and not archive.noisy and archive.best is not None and archive.merit(archive.best)[1] < end_value / 2:
            # It took sharp features for noise, and has wandered off from the point that will be the answer.
            self._consider(archive.best)
        verdict = verdict_on(archive, self.centre, self.axes)
        value = self.merit[1]
        is_first_end = self._last_end == math.inf
        is_held_back = self._plan.near.is_limited or (archive.noisy and not is_first_end)
        has_settled = verdict.at_minimum or (is_held_back and value == end_value)
        is_coarse = (self._region.scales > _TOO_COARSE * verdict.scales).any()
        may_gain = is_first_end or value < self._last_end - max(verdict.variance, self.scatter)
        if may_gain and (is_coarse or not has_settled):
            self._last_end = value
            self.merit = archive.merit(self.centre)
            self._begin(verdict.scales)
        else:
            self.flat_axes = verdict.flat_axes
            self.state = State.CONVERGED if has_settled else State.GIVEN_UP

    def _next_closing(self, pending: Array) -> Proposal | None:
        while self._closing:
            if self._archive.is_new(point := self._closing.pop(0), pending):
                return Proposal(point)
        return None

    def _has_closing_turns(self) -> bool:
        """Slight noise, such as a solver's tolerance, needs few."""
        return self._closing_turns > 0 and self._plan is not None and not self._plan.near.slopes_are_clear

    def _end_closing(self) -> None:
        if self.state is State.CLOSING and not (self._closing or self._out or self._has_closing_turns()):
            self._conclude()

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
            if not self._record.step_failed:
                return proposal or plan.probe_ahead(pending)
        return proposal or plan.probe(pending)

    def _is_repeat_due(self) -> bool:
        """The first repeat tells noise from rounding. Later ones keep the measure of the noise fresh."""
        archive = self._archive
        self._since_repeat += 1
        is_stale = archive.noisy and self._since_repeat > 2 * len(self.axes) + 8
        if not self.is_rough or (archive.repeat_asked and not is_stale):
            return False
        archive.repeat_asked = True
        self._since_repeat = 0
        return True

    def _first_probe(self, plan: Plan, pending: Array) -> Proposal | None:
        """A probe, if one is worth more than the step."""
        record = self._record
        if record.probes_in_a_row > (len(self.axes) if self.is_rough else 2 * len(self.axes)):
            return None
        is_due = record.doubts(plan)
        is_due |= plan.gain < OF_SCATTER * plan.near.scatter  # such a step could not even be checked
        if self.state is State.DESCENDING:
            is_due |= plan.gain < self.convergence.tolerance(plan, self.merit[1]) < plan.doubt
        if not self.is_rough and record.takes_noise_test(probe_is_due=is_due):
            return plan.probe_for_noise(pending)
        return plan.probe(pending) if is_due else None

    def _consider(self, row: int) -> None:
        """Make the row the centre if it is better."""
        archive = self._archive
        if archive.has_residuals(row) and archive.merit(row) < self.merit and self.covers(row):
            self.centre = row
            self.merit = archive.merit(row)

    def _catch_up(self) -> None:
        """Take in the results that came since the last plan, and make a new one."""
        heard = self._heard
        self._heard = []
        if not heard:
            return
        before = self.centre
        smoothed: dict[int, float] = {}
        if before is None or not self.is_rough:
            for row, _ in heard:
                self._consider(row)
        elif any(promise for _, promise in heard):
            smoothed = self._region.about(before).smoothed_sums()
            candidates = [row for row in smoothed if row == before or row in self._rows]
            self.centre = min(candidates, key=lambda row: (self._archive.violations[row], smoothed[row]))
        if self._plan and self.centre is not None:
            self._region.resize(self._record.next_size(self._plan, heard, self.centre, smoothed))
            self._make_plan([row for row, _ in heard])

    def _make_plan(self, new_rows: list[int]) -> None:
        assert self.centre is not None
        region = self._region
        near = region.about(self.centre)
        if region.notices_noise(near, new_rows):
            near = region.about(self.centre)
            self.convergence.forget()
            self._closing = []
            if self.state is State.CLOSING:
                self.state = State.DESCENDING
        # A batch of results teaches as much as several single ones.
        for _ in range(min(len(new_rows) // 3, 2)):
            region.learn(near)
            region.resize(region.size)
            near = region.about(self.centre)
        region.learn(near)
        self._plan = Plan(self._archive, near)
        if self.is_rough:
            self.merit = (self._archive.violations[self.centre], near.smoothed_sums()[self.centre])
        # With many workers, most models differ from the last by one probe, which is no chance to gain.
        if not self._out or not self._record.probes_in_a_row:
            self.convergence.note(self.merit)
        failed = self._record.step_failed
        if self.state is State.DESCENDING and self.convergence.is_reached(self._plan, self.merit, step_failed=failed):
            self._finish()

    def _finish(self) -> None:
        assert self._plan
        violation, value = self.merit
        if violation:
            self.state = State.GIVEN_UP
        elif not self.convergence.beats_rival(self._plan, value):
            self.state = State.CONVERGED
        else:
            self.state = State.CLOSING
            if self.is_rough:
                self._closing_turns = _CLOSING_TURNS * (len(self.axes) + 1)
            elif not self._closing:
                self._closing = self._plan.closing_probes(both_ways=True)
