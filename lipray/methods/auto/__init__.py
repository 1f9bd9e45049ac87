"""The default method, for a user who knows nothing about their function."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lipray.methods.protocol import Search
from lipray.space.problem import Problem

MOST_PARAMETERS, MOST_EVALUATIONS = 1_000, 1_000_000


@dataclass(frozen=True)
class Auto:
    """A few searches that share one history and one budget; docs/auto.md describes them. It has no settings."""

    handles_goals: ClassVar[bool] = True

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        for what, count, most in (
            ("parameters", problem.domain.dim, MOST_PARAMETERS),
            ("evaluations", problem.budget, MOST_EVALUATIONS),
        ):
            if count > most:
                raise ValueError(f"'auto' takes at most {most:,} {what}, not {count:,}. Use fewer, or method='random'.")
        from lipray.methods.auto.search import AutoSearch  # SciPy is slow to import, and only a search needs it

        return AutoSearch(problem, rng)
