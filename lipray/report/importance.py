"""Which parameters the page shows first. `results/importance.py` finds how much each one matters."""

from lipray.report.run import Run
from lipray.results.importance import Importance, estimate

__all__ = ["Importance", "estimate_importance", "leading"]


def estimate_importance(run: Run) -> Importance:
    """Of the run's goal. A single parameter needs no ranking."""
    seen = run.observations
    return estimate(seen, run.goal.name) if seen.domain.dim > 1 or seen.domain.features else Importance({})


def leading(run: Run, importance: Importance, count: int, among: list[str] | None = None) -> list[str]:
    """The names of the parameters that matter most, or else of the first, in the order of the space."""
    subspace = run.result.subspace
    shares = importance.shares or (subspace.shares if subspace else {})
    chosen = set(sorted(run.varied if among is None else among, key=lambda name: -shares.get(name, 0.0))[:count])
    return [name for name in run.space.names if name in chosen]
