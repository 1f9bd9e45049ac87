"""The local part: one descent after another."""

from dataclasses import replace
from typing import Any

import numpy as np

from lipray.methods.auto.part import Part, SearchContext
from lipray.methods.auto.starts import Neighbours, Samples
from lipray.methods.local.bfgs_step import BFGS
from lipray.methods.local.box_step import Box
from lipray.methods.local.descent import Descent, State, rank
from lipray.methods.local.gauss_newton.descent import GaussNewton
from lipray.methods.local.gp_step import LocalGP
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.history import Rows
from lipray.space.parameters import Array

# A descent takes the first of these that can work from its start.
STEPS: tuple[type[Descent], ...] = (GaussNewton, BFGS, Box, LocalGP)

_FRESH_RADIUS = 0.2
_PROBE_SHARE = 0.25  # of a move, for a finite difference
_REFINING = 2  # results for each axis that a leader under noise earns whenever a descent ends
_MOST_TRIES = 8  # at finding a descent that has a point to give


class Restarts(Part):
    """Decides where each descent starts, and which one runs.

    The leader is the best that has ended. Each of its neighbours gets a descent, a variant, and only when none of those
    is better does the local search count as converged. With several goals, each descent follows a new weighted sum.
    """

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._steps = list(STEPS)
        self._running: list[Descent] = []
        self._leader: Descent | None = None
        self._variant: Descent | None = None
        self._samples = Samples(context)
        self._neighbours = Neighbours(context)
        self._followed: int | None = -1
        self._free = context.free
        self._knew_noise = self._history.noisy
        self._saw_noise = False
        self._ended = 0
        self._refining_turns = 0

    def ask(self, pending: Array) -> Proposal | None:
        for _ in range(_MOST_TRIES):
            if self._context.turns.global_is_due:
                break
            self._follow_the_best(pending)
            if (point := self._neighbours.ask(pending)) is not None:
                return Proposal(point, (self._neighbours, None))
            if proposal := self._refine(pending) or self._descend(pending):
                return proposal
            if self._retire():
                continue
            start = self._context.start(pending)
            kind, axes = self._step_at(start)
            if kind is None or (self._running and not kind.runs_side_by_side):
                break
            if sample := self._start_another(start, axes):
                return sample
        return None

    def shares(self, tag: Any) -> bool:
        asker, own = tag
        return not isinstance(asker, Descent) or asker.shares(own)

    def tell(self, outcome: Outcome, row: int) -> None:
        asker, own = outcome.tag
        if row >= 0:
            self._context.turns.record("local", won=outcome.evaluated and self._history.is_a_gain(row))
        if isinstance(asker, Neighbours):
            asker.tell(row)
        elif isinstance(asker, Samples) and outcome.evaluated:
            asker.add(row)
        elif asker is self._leader or asker in self._running:
            asker.tell(replace(outcome, tag=own), row)
            self._saw_noise |= asker.sees_noise
            self._retire()
            if row < 0 or not asker.covers(row):
                return
        if row == self._history.best and not (isinstance(asker, Descent) and asker not in self._all()):
            self._followed = row

    def sees_noise(self) -> bool:
        return self._saw_noise

    def recommended(self) -> int | None:
        return front.recommended() if (front := self._front()) else None

    def _all(self) -> list[Descent]:
        return [self._leader, *self._running] if self._leader else self._running

    def _front(self) -> Descent | None:
        """The descent with the best point."""
        return min(self._all(), key=lambda descent: rank(descent, self._leader), default=None)

    def _step_at(self, start: Array) -> tuple[type[Descent] | None, Rows]:
        """The kinds that have proved unsuited come last."""
        found = ((kind, axes) for kind in self._steps if (axes := kind.axes_at(self._context, start)) is not None)
        return next(found, (None, np.empty(0, np.intp)))

    def _start(self, point: Array, radius: float | None = None, *, hold_levels: bool = False) -> Descent | None:
        """Without a radius, the point is the best of the run."""
        kind, axes = self._step_at(point)
        if kind is None:
            return None
        if hold_levels:
            axes = axes[self._domain.levels[axes] == 0]
        descent = kind(self._context, point, axes, radius or self._context.radius_at(point, axes), leads=not radius)
        self._running.append(descent)
        return descent

    def _follow_the_best(self, pending: Array) -> None:
        """Start from a best point that no descent holds, or again if what is known of the problem has changed."""
        context = self._context
        history = self._history
        has_found_noise = history.noisy and not self._knew_noise
        front = self._front() if has_found_noise else None
        self._knew_noise = history.noisy
        # A lead, and a small region, may have been luck.
        if (has_found_noise and not (front and front.sees_noise)) or (self._free != context.free).any():
            self._free = context.free
            self._start_over()
        if (best := history.best) != self._followed:
            self._followed = best
            if best is None or not any(descent.follow(best) for descent in self._running):
                for descent in self._running:
                    self._take_stock(descent)
                self._running = []
                self._variant = None
                self._start(context.start(pending), _FRESH_RADIUS if has_found_noise else None)
        self._running = [self._succeeded(descent) for descent in self._running]

    def _start_over(self) -> None:
        self._running = []
        self._leader = self._variant = None
        self._followed = -1

    def _succeeded(self, descent: Descent) -> Descent:
        if (successor := descent.successor()) is None:
            return descent
        self._take_stock(descent)
        return successor

    def _start_another(self, best: Array, axes: Rows) -> Proposal | None:
        """Or else give a sample to start from."""
        if self._problem.n_goals > 1:
            self._history.weigh_goals(self._rng.dirichlet(np.full(self._problem.n_goals, 0.5)))
            self._start_over()
            return None
        if not self._variant and (start := self._neighbours.take()) is not None:
            self._variant = self._start(start, _FRESH_RADIUS, hold_levels=True)
            return None
        # Where the global search looks after the levels, a restart keeps the best ones.
        redrawn = np.isin(np.arange(len(best)), axes) if self._context.turns.blindness else self._context.free
        if (start := self._samples.take()) is None:
            return Proposal(self._samples.draw(best, redrawn), (self._samples, None), replicate=self._history.noisy)
        self._start(start, _FRESH_RADIUS)
        return None

    def _descend(self, pending: Array) -> Proposal | None:
        front = self._front()
        ready = self._running
        if self._context.points_per_fit > 1 and len(ready) > 1:  # only the best is fitted again for each result
            ready = [descent for descent in ready if descent is front or not descent.is_awaiting_batch]
        for descent in sorted(ready, key=lambda descent: (descent is not front, descent is not self._variant)):
            if self._leader and (self._leader.state is State.CONVERGED or not self._problem.residuals):
                descent.rival = self._leader.merit
            if proposal := self._ask(descent, pending):
                return proposal
        return None

    def _refine(self, pending: Array) -> Proposal | None:
        leader = self._leader
        if not leader or not leader.may_improve:
            return None
        if self._refining_turns:
            self._refining_turns -= 1
        elif self._context.remaining > leader.last_turns or self._front() is not leader:
            return None
        return self._ask(leader, pending)

    def _ask(self, descent: Descent, pending: Array) -> Proposal | None:
        if (proposal := descent.ask(pending)) is None:
            return None
        share = 1.0 if descent.shares(proposal.tag) else _PROBE_SHARE
        self._context.turns.local_moved(share, noise_share=descent.lost_in_noise / max(len(descent.axes), 1))
        return replace(proposal, tag=(descent, proposal.tag))

    def _retire(self) -> bool:
        """Take stock of the descents that have ended, and say whether there were any."""
        ended = [descent for descent in self._running if descent.has_ended]
        for descent in ended:
            self._running.remove(descent)
            if descent.state is State.CONVERGED and descent.centre is not None:
                self._context.minima.append(descent.centre)
                self._ended += descent is not self._variant
            if descent is self._variant:
                self._variant = None
            self._take_stock(descent)
            if descent.state is State.UNSUITED:
                self._steps.append(self._steps.pop(self._steps.index(type(descent))))
                self._followed = -1
            else:
                self._context.turns.local_ended()
        # The count may stop the run, so it waits until the best point is one at which a descent has converged.
        may_count = self.converged < self._ended and not (self._neighbours or self._variant)
        if may_count and (front := self._front()) and front.state is State.CONVERGED:
            self.converged = self._ended
        return bool(ended)

    def _take_stock(self, descent: Descent) -> None:
        leader = self._leader
        if not descent.has_ended:
            descent.state = State.GIVEN_UP
        if descent.centre is not None and (not leader or rank(descent, leader) < leader.merit):
            self._leader = descent
            self._neighbours = Neighbours(self._context, descent.centre, descent.neighbours())
        elif leader and leader.scatter:
            self._refining_turns += _REFINING * (len(leader.axes) + 1)
