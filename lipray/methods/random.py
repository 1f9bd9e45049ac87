"""Quasi-random search: the baseline that learns nothing."""

from dataclasses import dataclass

import numpy as np

from lipray.methods.protocol import Outcome, Proposal, Search
from lipray.models.sobol import SobolPoints
from lipray.space.parameters import Array
from lipray.space.problem import Problem


@dataclass(frozen=True)
class Random:
    """Points of a scrambled Sobol sequence (Sobol, 1967). It never waits, and its cost per point is constant."""

    handles_goals = True

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        return _RandomSearch(SobolPoints(problem.domain, rng))


@dataclass
class _RandomSearch:
    points: SobolPoints

    def ask(self, pending: Array, remaining: int) -> Proposal:
        return Proposal(self.points.next())

    def tell(self, outcome: Outcome) -> None:
        """The sequence does not depend on results."""
