"""Pruning, then GP-UCB inside the active set."""

import math

import numpy as np

from lipray.bounds.cones import lengths
from lipray.bounds.envelope import steepest_pair, telling_rows
from lipray.bounds.volume import active_share
from lipray.methods.cgp.knowledge import FIRST_POINTS, Knowledge
from lipray.methods.cgp.pruning import PruningSearch
from lipray.methods.protocol import Findings, Outcome, Proposal
from lipray.methods.shared.moves import jitter
from lipray.methods.shared.penalties import without_penalties
from lipray.models.gp import GaussianProcess
from lipray.models.kernel import MixedKernel
from lipray.space.parameters import Array

# The paper's test for the switch: the active share of the space, and the local slope over the constant.
_SMALL_VOLUME = 0.1
_SMOOTH_RATIO = 0.5

# Tuned on the paper's functions.
_DEVIATIONS = 2.0
_PRUNING_EVERY = 4  # turns
_PRUNING_EVERY_FOR_A_TOLERANCE = 2
_REFINEMENTS = (0.05, 0.01)  # radii

# These bound the cost of a proposal.
_MOST_ROWS = 200
_MOST_COPIES = 3
_MOST_CONES = 2000
_CANDIDATES = 96
_RETEST_GROWTH = 1.1  # of the number of results
_RETUNE_GROWTH = 1.25


class HybridSearch:
    """The envelope holds whoever picks the points, so the certificate survives the switch."""

    def __init__(self, known: Knowledge, rng: np.random.Generator) -> None:
        self.known = known
        self._rng = rng
        self._domain = known.domain
        self._pruning = PruningSearch(known, rng)
        self._model = GaussianProcess(MixedKernel(self._domain, main_effects=False))
        self._pruning_every = _PRUNING_EVERY if known.problem.tolerance is None else _PRUNING_EVERY_FOR_A_TOLERANCE
        self.switched = False
        self._turn = 0
        self._tested_at = 0
        self._tuned_at = 0
        self._favourite: Array | None = None

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        if self._pruning.exhausted(pending):
            return None
        self._turn += 1
        self.switched = self.switched or self._should_switch(remaining)
        if self._favourite is not None and remaining <= self.known.closing_repeats():
            return Proposal(self._favourite.copy(), replicate=True)
        by_model = self.switched and self._turn % self._pruning_every
        return (self._by_model(pending) if by_model else None) or self._pruning.ask(pending, remaining)

    def tell(self, outcome: Outcome) -> None:
        self._pruning.tell(outcome)

    def findings(self) -> Findings:
        return Findings(recommended=self._favourite if self.known.noise else None)

    def _should_switch(self, remaining: int) -> bool:
        known = self.known
        envelope = self.known.envelope
        if (
            not known.ready
            or len(known.samples) < FIRST_POINTS
            or len(known.history) < _RETEST_GROWTH * self._tested_at
        ):
            return False
        self._tested_at = len(known.history)
        if len(known.history) < remaining / 2:
            cones = envelope.cones(_MOST_CONES)
            volume = active_share(self._domain, known.metric, cones, envelope.ceiling, _SMALL_VOLUME)
            if volume[0] >= _SMALL_VOLUME:
                return False
        near = np.argsort(lengths(envelope.places - envelope.places[envelope.best]))
        near = near[: min(max(self._domain.dim + 2, len(near) // 8), _MOST_ROWS)]
        local = steepest_pair(envelope.places[near], envelope.lows[near], envelope.highs[near])[0]
        return local < _SMOOTH_RATIO * envelope.slope

    def _by_model(self, pending: Array) -> Proposal | None:
        """The active point with the lowest confidence bound; None if the candidates hold no new one."""
        known = self.known
        domain = self._domain
        rng = self._rng
        centre = self._fit(pending)
        anywhere = domain.sample(_CANDIDATES, rng)
        nearby = jitter(domain, centre, 10.0 ** rng.uniform(-4, 0, (_CANDIDATES, 1)), rng)
        points = np.concatenate([anywhere, nearby])
        chosen = None
        lowest = math.inf
        for radius in (*_REFINEMENTS, None):
            points = points[known.promising(points, pending)]
            if len(points) and known.is_active(points[:1])[0]:
                means, deviations = self._model.predict(points)
                if (bounds := means - _DEVIATIONS * deviations).min() < lowest:
                    chosen = points[bounds.argmin()]
                    lowest = bounds.min()
            if chosen is None or radius is None:
                break
            points = jitter(domain, chosen, radius * 10.0 ** rng.uniform(-1, 0.5, (_CANDIDATES // 3, 1)), rng)
        return None if chosen is None else Proposal(chosen)

    def _fit(self, pending: Array) -> Array:
        """Fit the model, and return the evaluated point that it likes best."""
        known = self.known
        samples = self.known.samples
        model = self._model
        rows = telling_rows(samples.means, _MOST_ROWS)
        # The model has one noise level, so a mean of several values enters several times.
        rows = np.repeat(rows, np.minimum(samples.counts[rows], _MOST_COPIES).astype(int))
        points = samples.points[rows]
        values = without_penalties(samples.means[rows])
        values = (values - values.min()) / (np.ptp(values) or 1.0)
        if is_stale := len(known.history) > _RETUNE_GROWTH * self._tuned_at:
            self._tuned_at = len(known.history)
        means = model.fit(points, values, steps=15 if is_stale else 0)
        self._favourite = points[means.argmin() if known.noise else values.argmin()]
        unvalued = np.concatenate([known.failed_points()[-_MOST_ROWS // 2 :], pending[-_MOST_ROWS:]])
        self._model = model.believing(unvalued, at_least=0.0)
        return self._favourite
