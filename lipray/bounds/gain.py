"""How much a run has gained, which gives its figures a scale that needs no units."""

import statistics
from collections.abc import Sequence

OPENING = 10


def run_gain(values: Sequence[float], best: float) -> float:
    """From the median of the first ten values to `best`. All are minimised."""
    return max(statistics.median(values[:OPENING]) - best, 0.0)
