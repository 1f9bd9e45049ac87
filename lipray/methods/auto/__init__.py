"""The default method, for a user who knows nothing about their function."""

from dataclasses import dataclass

import numpy as np

from lipray.methods.protocol import Search
from lipray.problem import Problem


@dataclass(frozen=True)
class Auto:
    """A few searches that share one history and one budget; docs/auto.md describes them. It has no settings."""

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        from lipray.methods.auto.search import AutoSearch  # SciPy is slow to import, and only a search needs it

        return AutoSearch(problem, rng)
