"""The part that proves a tolerance, by certificate-guided pruning."""

from dataclasses import replace
from typing import Any

import numpy as np

from lipray.methods.cgp.knowledge import Knowledge
from lipray.methods.cgp.pruning import PruningSearch
from lipray.methods.protocol import Outcome, Proposal
from lipray.parameters import Array
from lipray.problem import Problem

_FEW_AXES = 6


class Closing:
    """Hears of every outcome, since the floor holds whoever picks the points."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._search = PruningSearch(Knowledge(problem, problem.lipschitz), rng)
        self._dim, self._credit, self._heard = problem.domain.dim, 0.0, 0

    def is_due(self, *, improving: bool) -> bool:
        """Whether the next evaluation is this part's. In many dimensions a proof is seldom within reach."""
        if self._heard >= 4 * self._dim:
            self._credit += (0.5 if improving else 0.9) if self._dim <= _FEW_AXES else 0.2
        return self._credit >= 1

    def ask(self, pending: Array, remaining: int) -> Proposal | None:
        self._credit -= 1
        return self._search.ask(pending, remaining)

    def hear(self, outcome: Outcome, tag: Any) -> None:
        """`tag` is None unless the point was this part's own."""
        self._heard += 1
        self._search.tell(replace(outcome, tag=tag))

    def tell(self, row: int, tag: Any) -> None:
        """It has heard already."""
