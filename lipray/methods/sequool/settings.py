"""The settings of the three SequOOL methods."""

from dataclasses import dataclass

import numpy as np

from lipray.methods.protocol import Search
from lipray.methods.sequool.search import BatchSearch
from lipray.methods.sequool.tree import whole_space
from lipray.problem import Problem

MOST_PARAMETERS = 2_000
MOST_EVALUATIONS = 1_000_000


@dataclass(frozen=True)
class SequOOL:
    """Optimistic search in a tree of cells, each cut in three (Bartlett, Gabillon and Valko, ALT 2019).

    Departures from the paper:
        - h_max is bisected on the exact cost, and a larger schedule follows one that leaves budget over.
        - The root lies at the best starting point, if there is one.
        - Workers that would be idle get the next cut of the cells that are being opened.
    """

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("sequool", problem)
        return BatchSearch(problem, whole_space)


def _require_limits(name: str, problem: Problem) -> None:
    if problem.domain.dim > MOST_PARAMETERS:
        raise ValueError(
            f"{name!r} takes at most {MOST_PARAMETERS:,} parameters, not {problem.domain.dim:,}. "
            "Fix some of them, or use method='random'."
        )
    if problem.budget > MOST_EVALUATIONS:
        raise ValueError(
            f"{name!r} takes a budget of at most {MOST_EVALUATIONS:,}, not {problem.budget:,}. "
            "Lower it, or use method='random'."
        )
