"""What methods and bounds are told about a run."""

from dataclasses import dataclass
from typing import Literal

from lipray.space.domain import Domain
from lipray.space.related import RelatedStudy

Noise = float | Literal["auto"] | None


@dataclass(frozen=True)
class Problem:
    """A minimisation on the unit cube. Values keep the user's scale, with the sign turned under `maximize`.

    Attributes:
        budget: the trials left to spend when the search starts.
        known: how many earlier results are told before the first ask.
        x0: how many starting points are told or pending before the first ask.
        metric_constraints: how many margins an outcome has.
        lipschitz: the user's constant, for distances scaled by `domain.widths`.
        noise: None if unknown, a standard deviation, or "auto": the study then repeats some points to measure it.
        tolerance: the gap at which the run stops.
        residuals: it is a fit, and each outcome with a value has residuals.
        starts: the number of converged local searches at which a fit stops.
        step_budget: the study's budget of reports. Most trials are then pruned, and `budget` is only a guess.
        n_goals: with more than one, each outcome with a value has `values`.
        aimed: the places of the goals that are numbers to hit. Their values are distances; outcomes have `misses`.
        best_possible: a value that cannot be beaten, if one is known.
        related_studies: results of similar problems. Only "auto" is given any.
    """

    domain: Domain
    budget: int
    known: int = 0
    x0: int = 0
    metric_constraints: int = 0
    lipschitz: float | None = None
    noise: Noise = None
    confidence: float = 0.95
    tolerance: float | None = None
    residuals: bool = False
    starts: int | None = None
    step_budget: int | None = None
    n_goals: int = 1
    aimed: tuple[int, ...] = ()
    best_possible: float | None = None
    related_studies: tuple[RelatedStudy, ...] = ()
