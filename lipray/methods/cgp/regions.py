"""Several trust regions: which one gets the next evaluation, and when one is given up."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from lipray.bounds.boxes import Boxes
from lipray.methods.cgp.knowledge import Knowledge
from lipray.methods.cgp.pruning import PruningSearch
from lipray.methods.protocol import Findings, Outcome, Proposal, TrustRegion
from lipray.methods.shared.box_search import BoxSearch, Move
from lipray.space.parameters import Array

# The paper's summary gives none of these. They were tuned on its functions.
_COLLAPSED = 1e-3  # a radius
_LEADER_COLLAPSED = 1e-8
_MERGED = 0.25  # radii from a better centre
_MOST_STALLS = 4
_HEAD_START = 25  # evaluations for each dimension
_LEADER_ONLY = 0.15  # the last share of the budget

# These bound the cost. Work is in the units of `Cones.cost`.
_TEST_WORK = 3e6
_GAP_WORK = 1e7
_GAP_PRECISION = 0.05
_MOST_CONES = 2000
_MOST_REPORTED = 100
_CANDIDATES = 32


class RegionSearch:
    """The region with the best value gets half of the evaluations, and all regions share the rest in turn."""

    def __init__(self, known: Knowledge, rng: np.random.Generator, count: int) -> None:
        self.known = known
        self._rng = rng
        self._domain = known.domain
        self._count = count
        self._pruning = PruningSearch(known, rng)
        self._active: list[BoxSearch] = []
        self._retired: list[TrustRegion] = []
        self._best_retired: BoxSearch | None = None
        self._turn = 0
        self._best_needs_region = False

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        if self._pruning.exhausted(pending):
            return None
        self._turn += 1
        if remaining <= self.known.closing_repeats() and (favourite := self._favourite()) is not None:
            return Proposal(favourite.copy(), replicate=True)
        region = self._whose_turn(pending, remaining)
        centre = region.centre
        radius = region.radius
        proposal = region.ask(pending)
        if proposal is None:
            self._retire(region, "parked")
            return self._anywhere(pending)
        if region.radius != radius or region.centre is not centre:
            self._review(region)
        return proposal

    def tell(self, outcome: Outcome) -> None:
        is_new = self.known.samples.row(outcome.point) is None
        self.known.tell(outcome)
        if isinstance(outcome.tag, Move):
            region = outcome.tag.box
            region.tell(outcome.tag, outcome.value is not None)
            if region.is_barren and region in self._active:
                self._retire(region, "parked")
        elif is_new and outcome.feasible and self.known.samples.row(outcome.point) == self.known.envelope.best:
            self._make_way_for(outcome.point)

    def findings(self) -> Findings:
        retired = [r if self.known.proves else replace(r, state="parked") for r in self._retired]
        regions = sorted([self._describe(region, "active") for region in self._active] + retired, key=lambda r: r.best)
        return Findings(recommended=self._favourite() if self.known.noise else None, regions=tuple(regions))

    def _favourite(self) -> Array | None:
        judged = [region for region in (*self._active, self._best_retired) if region and region.value < math.inf]
        return min(judged, key=lambda region: region.value).centre if judged else None

    def _whose_turn(self, pending: Array, remaining: int) -> BoxSearch:
        leader = min(self._active, key=lambda region: region.value, default=None)
        closing = remaining < _LEADER_ONLY * self.known.problem.budget
        if leader and not self._best_needs_region and (closing or (self._turn % 2 and leader.value < math.inf)):
            return leader
        # Regions open one by one, so that a short run is not spent on several first steps.
        head_start = min(_HEAD_START * self._domain.dim, self.known.problem.budget // (2 * self._count))
        if self._best_needs_region or len(self._active) < min(self._count, 1 + self._turn // max(head_start, 1)):
            self._active.append(BoxSearch(self.known, self._new_centre(pending), self._rng))
            return self._active[-1]
        return self._active[self._turn // 2 % len(self._active)]

    def _new_centre(self, pending: Array) -> Array:
        """The best point if no region has had it; else the middle at first, and later where the floor is low."""
        known = self.known
        if (best := known.incumbent()) is not None and (self._best_needs_region or not (self._active or self._retired)):
            self._best_needs_region = False
            return best
        if not (self._active or self._retired):
            return pending[0].copy() if len(pending) else self._domain.centre
        if not known.ready:
            return self._pruning.space_filling(pending).point
        points = self._domain.sample(_CANDIDATES, self._rng)
        points = points[np.argsort(known.cones(pending).floor(known.metric.places(points))[0])]
        return points[known.likely_to_fail(points).argmin()]

    def _make_way_for(self, point: Array) -> None:
        """A best point that came from elsewhere gets a region, in place of the worst."""
        self._best_needs_region = not any(region.holds(point) for region in self._active)
        if self._best_needs_region and len(self._active) >= self._count:
            self._retire(max(self._active, key=lambda region: region.value), "parked")

    def _anywhere(self, pending: Array) -> Proposal:
        return self._pruning.lowest(pending) if self.known.ready else self._pruning.space_filling(pending)

    def _review(self, region: BoxSearch) -> None:
        others = [other for other in (*self._active, self._best_retired) if other and other is not region]
        leads = region.value < min((other.value for other in others), default=math.inf)
        if self._is_ruled_out(region):
            self._retire(region, "eliminated" if self.known.proves else "parked")
        elif leads:
            if region.radius < _LEADER_COLLAPSED:
                self._retire(region, "parked")
        elif region.radius < _COLLAPSED or region.stalls >= _MOST_STALLS or self._has_merged(region, others):
            self._retire(region, "parked")

    def _has_merged(self, region: BoxSearch, others: list[BoxSearch]) -> bool:
        centres = [other.centre for other in others if other.value <= region.value]
        centres += [other.centre for other in self._retired if other.best <= region.value]
        return any(np.abs(centre - region.centre).max() < _MERGED * region.radius for centre in centres)

    def _boxes(self, region: BoxSearch) -> Boxes | None:
        if not self.known.ready or self._domain.categorical.any():
            return None
        return Boxes(self.known.envelope, region.centre - region.radius, region.centre + region.radius)

    def _is_ruled_out(self, region: BoxSearch) -> bool:
        """Whether the floor is above the ceiling all over its box."""
        envelope = self.known.envelope
        if self.known.is_active(region.centre[None])[0] or not (boxes := self._boxes(region)):
            return False
        boxes.clear(envelope.cones(_MOST_CONES), math.nextafter(envelope.ceiling, math.inf), _TEST_WORK)
        return boxes.bound > envelope.ceiling

    def _retire(self, region: BoxSearch, state: Literal["parked", "eliminated"]) -> None:
        self._active.remove(region)
        self._retired.append(self._describe(region, state))
        if len(self._retired) > _MOST_REPORTED:
            del self._retired[int(np.argmax([retired.best for retired in self._retired]))]
        if self._best_retired is None or region.value < self._best_retired.value:
            self._best_retired = region

    def _describe(self, region: BoxSearch, state: Literal["active", "parked", "eliminated"]) -> TrustRegion:
        samples = self.known.samples
        envelope = self.known.envelope
        offsets = np.abs(samples.points - region.centre)
        inside = np.flatnonzero((offsets <= np.where(self._domain.categorical, 0.0, region.radius)).all(axis=1))
        if not len(inside):
            return TrustRegion(region.centre.copy(), region.radius, math.inf, None, state)
        best = inside[envelope.highs[inside].argmin()]
        gap = None
        if boxes := self._boxes(region):
            top = float(envelope.highs[best])
            gap = max(top - boxes.tighten(envelope.cones(_MOST_CONES), _GAP_PRECISION, _GAP_WORK, top), 0.0)
        return TrustRegion(region.centre.copy(), region.radius, float(samples.means[best]), gap, state)
