"""The search that evaluates where the floor is lowest."""

import numpy as np

from lipray.bounds.boxes import Boxes
from lipray.bounds.cones import Cones
from lipray.methods.cgp.knowledge import FIRST_POINTS, Knowledge
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.moves import jitter
from lipray.models.sobol import SobolPoints
from lipray.space.parameters import Array

# The paper's summary gives none of these. They were tuned on its functions.
_SOBOL_EVERY = 10  # turns
_HOPEFUL_EVERY = 10
_NEAR_EVERY = 4
_NEAR_RADIUS = 0.2
_SMALLEST_NEAR_RADIUS = 1e-7
_GROW = 1.6
_SHRINK = 0.8
_REFINEMENTS = (0.5, 0.25, 0.1)  # the reach of each round of descent on the floor, in hollows
_REFINED = 6  # points

# These bound the cost of a proposal.
_BOXES_UP_TO = 6  # dimensions
_LISTED_UP_TO = 2048  # points of a discrete domain
_ROUND_WORK = 3_000_000  # in the units of `Cones.cost`
_FEWEST_CANDIDATES = 16
_MOST_CANDIDATES = 48

_NEAR = "near"  # the tag of a point near the best


class PruningSearch:
    """The floor is minimised roughly: over the lowest boxes, random points and the last runners-up, then by descent."""

    def __init__(self, known: Knowledge, rng: np.random.Generator) -> None:
        self.known = known
        self._rng = rng
        self._domain = known.domain
        self._sobol = SobolPoints(self._domain, rng)
        self._listed = self._domain.grid() if self._domain.size <= _LISTED_UP_TO else None
        few = self._domain.dim <= _BOXES_UP_TO and not self._domain.categorical.any() and self._listed is None
        self._boxes = Boxes(known.envelope) if few else None
        self._runners_up = np.empty((0, self._domain.dim))
        self._turn = 0
        self._near_radius = _NEAR_RADIUS

    def exhausted(self, pending: Array) -> bool:
        listed = self._listed
        known = self.known
        return listed is not None and not known.may_repeat and not known.is_new(listed, pending).any()

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        if self.exhausted(pending):
            return None
        self._turn += 1
        known = self.known
        if not known.ready:
            scarce = len(known.failures) >= FIRST_POINTS > len(known.samples)
            near = self._near_the_best(pending) if scarce and self._turn % 3 else None
            return near or self.space_filling(pending)
        if known.guessed and self._turn % _SOBOL_EVERY == 0:
            return self.space_filling(pending)
        near = self._near_the_best(pending) if self._turn % _NEAR_EVERY == 3 else None
        return near or self.lowest(pending, hopeful=self._turn % _HOPEFUL_EVERY == 5)

    def tell(self, outcome: Outcome) -> None:
        known = self.known
        leader = self.known.envelope.best
        known.tell(outcome)
        if outcome.tag == _NEAR and not outcome.cancelled:
            won = (best := known.incumbent()) is not None and (best == outcome.point).all()
            self._near_radius = min(2 * _NEAR_RADIUS, self._near_radius * (_GROW if won else _SHRINK))
        elif known.envelope.best != leader:
            jump = np.abs(known.samples.points[known.envelope.best] - known.samples.points[leader]).max()
            self._near_radius = max(self._near_radius, min(_NEAR_RADIUS, jump / 2))

    def space_filling(self, pending: Array) -> Proposal:
        for _ in range(8):
            if self.known.is_new((point := self._sobol.next())[None], pending)[0]:
                return Proposal(point)
        points = self._domain.sample(256, self._rng) if self._listed is None else self._rng.permutation(self._listed)
        new = self.known.is_new(points, pending)
        return Proposal(points[new.argmax()], replicate=self.known.may_repeat and not new.any())

    def lowest(self, pending: Array, *, hopeful: bool = False) -> Proposal:
        """A minimiser of the floor, or the point whose noise makes it one."""
        known = self.known
        cones = self.known.cones(pending, hopeful=hopeful)
        points = self._candidates(cones) if self._listed is None else self._listed
        floors, rows = cones.floor(known.metric.places(points))
        order = np.argsort(floors, kind="stable")
        # With a guessed slope, an active set that has shrunk to nothing says only that the guess was too small.
        if known.guessed and known.envelope.ceiling - floors[order[0]] <= 1e-9 * cones.slope:
            return self.space_filling(pending)
        if not hopeful:
            order = order[np.argsort(known.likely_to_fail(points[order]), kind="stable")]
        new = None
        for k in order:
            if known.worth_repeating(points[k], rows[k]):
                return Proposal(known.samples.points[rows[k]].copy(), replicate=True)
            if new is None:
                new = known.is_new(points, pending)
            if new[k]:
                return Proposal(points[k].copy())
        return self.space_filling(pending)

    def _candidates(self, cones: Cones) -> Array:
        known = self.known
        domain = self._domain
        rng = self._rng
        count = min(max(_ROUND_WORK // cones.cost, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
        best = known.samples.points[known.envelope.best]
        found = [self._runners_up, domain.sample(count, rng)]
        if self._boxes:
            found += [self._boxes.step(known.envelope.cones(), known.envelope.ceiling, count // 2)[0]]
        else:
            found += [jitter(domain, best, 10.0 ** rng.uniform(-3, 0, (count // 2, 1)), rng)]
        points = np.concatenate(found)
        floors, rows = cones.floor(known.metric.places(points))
        for shrink in _REFINEMENTS:
            starts = np.resize(np.argsort(floors)[:_REFINED], count)
            # The distance to the cone's tip is the size of the hollow that a point lies in.
            hollows = (cones.tips[rows[starts]] - floors[starts]) / (cones.slope * known.metric.diameter)
            moved = jitter(domain, points[starts], np.clip(2 * shrink * hollows, 1e-13, 1)[:, None], rng)
            more_floors, more_rows = cones.floor(known.metric.places(moved))
            points = np.concatenate([points, moved])
            floors = np.concatenate([floors, more_floors])
            rows = np.concatenate([rows, more_rows])
        # The lowest point in the shade of each cone, so that the runners-up lie apart.
        order = np.argsort(floors)
        apart = order[np.sort(np.unique(rows[order], return_index=True)[1])]
        self._runners_up = points[apart[:count]]
        return points[np.union1d(apart[:count], order[:8])]

    def _near_the_best(self, pending: Array) -> Proposal | None:
        """A better value lowers the ceiling, and in many dimensions the lowest floor is in some far corner."""
        known = self.known
        envelope = self.known.envelope
        if (best := known.incumbent()) is None:
            return None
        # A good mean reaches the ceiling only once it has been repeated.
        if known.may_repeat and known.samples.row(best) not in (None, envelope.best):
            return Proposal(best, replicate=True)
        # A gain that is small beside the tolerance would not bring the stop nearer.
        most_gain = envelope.slope * known.metric.diameter * self._near_radius
        if known.ready and most_gain < (known.problem.tolerance or 0.0) / 2:
            return None
        if self._near_radius < _SMALLEST_NEAR_RADIUS:
            self._near_radius = _NEAR_RADIUS
        points = jitter(self._domain, best, np.full((_FEWEST_CANDIDATES, 1), self._near_radius), self._rng)
        points = points[known.promising(points, pending)]
        if not len(points) or not known.is_active(points[:1])[0]:
            self._near_radius *= 0.5
            return None
        if not known.ready:
            return Proposal(points[0], _NEAR)
        point = points[known.cones(pending, hopeful=True).floor(known.metric.places(points))[0].argmin()]
        if known.worth_repeating(point, envelope.best):
            self._near_radius = min(2 * _NEAR_RADIUS, _GROW * self._near_radius)
            return Proposal(best, replicate=True)
        return Proposal(point, _NEAR)
