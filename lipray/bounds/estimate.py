"""An estimated floor under the minimum, and a forecast of the next gain, from the results of any method.

Departure from the paper named in `laws`: its floor is the surface's minimum, which is far too low on smooth functions
and too high on rugged ones. Here each figure is a power law of a few features, fitted by quantile regression on runs
whose minimum is known. `benchmarks/gap.py --fit` prints the constants.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lipray.bounds.features import SMALLEST, Features
from lipray.bounds.gain import OPENING
from lipray.bounds.order import TrialOrder
from lipray.models.samples import Samples
from lipray.space.domain import Domain
from lipray.space.problem import Problem


class PowerLaw(NamedTuple):
    """A factor times powers of features."""

    factor: float
    powers: dict[str, float]

    def __call__(self, features: dict[str, float]) -> float:
        return self.factor * math.prod(features[name] ** power for name, power in self.powers.items())


REGRET = PowerLaw(13.0, {"rivals": 0.6, "median": 0.39, "trials": -0.73, "descents": -1.19})
AT_MOST = PowerLaw(4.1, {"horizon": 0.58, "quartile": 0.81, "runner_up": 0.08, "trials": -0.62})
LIKELY = PowerLaw(0.058, {"horizon": 0.54, "runner_up": 0.85})
REGRET_LEVEL = 0.95
AT_MOST_LEVEL = 0.93  # above the nine in ten that is promised, since kinds of problem differ by some points
LOG_SPREAD = 1.2  # of the regret about its law, which carries that to other levels

# Values that a minimised quantity often cannot pass: a loss of 0, and a maximised share of 1 or 100%.
_USUAL_LIMITS = (0.0, -1.0, -100.0)
_MOST_CUT = 5  # times
_MOST_DIMENSIONS = 40
_MOST_LISTED = 10_000
_ON_A_LEVEL = 1e-9  # of a step
TOO_FEW = "there are too few results"
TOO_LARGE = "it is too large for a float"
NOT_TOLD = "the results do not tell"


@dataclass(frozen=True)
class Estimate:
    """A value that the minimum is probably not below, at most the lowest mean; or a clause on why there is none.

    Attributes:
        features: what a forecast needs, or a clause on why there is none. It is None once every point has a result.
        uncut: `bound` before it was cut at a usual limit. That limit is a guess, so a tolerance is judged on this.
    """

    bound: float | None = None
    reason: str | None = TOO_FEW
    features: Features | str | None = TOO_FEW
    uncut: float = -math.inf

    def tells(self, top: float) -> bool:
        """Whether the gap of an answer with this value is small enough to mean something: half of the gain at most."""
        if self.bound is None or not isinstance(self.features, Features):
            return self.bound is not None
        return top / 2 - self.bound / 2 <= (self.features.opening / 2 - top / 2) / 2


def least_results(dim: int) -> int:
    """How many distinct points an estimated gap takes."""
    return 2 * dim + 6


def estimate_floor(samples: Samples, problem: Problem, order: TrialOrder | None = None) -> Estimate:
    """The floor under these samples, which by default have no order. It is deterministic, and cheap."""
    if not len(samples):
        return Estimate()
    lowest = float(samples.means.min())
    with np.errstate(all="ignore"):
        if _is_exhausted(samples, problem.domain):
            return Estimate(lowest, None, None, lowest)
        features = Features(samples, order or TrialOrder(problem.domain.dim), problem)
        if objection := _against_a_forecast(features):
            return Estimate(None, objection, objection)
        if objection := _against_a_gap(features):
            return Estimate(None, objection, features)
        uncut = lowest - _regret(features, lowest, problem.confidence)
    limit = _usual_limit(features, lowest, problem)
    if limit == -math.inf:
        uncut = within_reach(uncut, lowest, problem)
    estimate = Estimate(max(uncut, limit), None, features, uncut)
    if estimate.tells(lowest) and _may_be_cut(features, lowest - uncut, lowest - limit, problem):
        return estimate
    return Estimate(None, NOT_TOLD, features)


def forecast_gains(features: Features, n: int) -> tuple[float, float]:
    """What `n` more trials are likely to gain, and what at most."""
    with np.errstate(all="ignore"):
        ahead = features.ahead(n)
    at_most = features.unit * max(AT_MOST(ahead), SMALLEST)
    likely = LIKELY(ahead)
    return min(features.unit * likely, at_most) if likely > SMALLEST else 0.0, at_most


def within_reach(bound: float, value: float, problem: Problem) -> float:
    """`bound`, but not past the best possible value, unless `value` shows that to be wrong."""
    limit = problem.best_possible
    return bound if limit is None or value < limit else max(bound, limit)


def _usual_limit(features: Features, lowest: float, problem: Problem) -> float:
    """What stands in for `best_possible` where the user gave none. A fit's 0 is no more than such a limit."""
    if problem.best_possible is not None and not (problem.residuals and problem.best_possible == 0):
        return -math.inf
    limits = _USUAL_LIMITS if features.opening <= 0 else _USUAL_LIMITS[:1]
    return next((limit for limit in limits if limit <= lowest), -math.inf)


def _may_be_cut(features: Features, gap: float, room: float, problem: Problem) -> bool:
    """Cut far short, a gap only says "all of it may be gained". Whoever asks for a table's bound still gets one."""
    if gap <= room or features.is_table or features.is_closing_in(room / features.unit):
        return True
    return gap <= _MOST_CUT * room and not problem.residuals


def _regret(features: Features, lowest: float, confidence: float) -> float:
    """At least the next-best values' height, unless the run shows that its basin is the best."""
    share = max(REGRET(features.by_name), features.runner_up)
    if features.remainder is not None:
        share = min(share, features.remainder)
    deviations = NormalDist().inv_cdf(confidence) - NormalDist().inv_cdf(REGRET_LEVEL)
    share = max(share * math.exp(LOG_SPREAD * deviations), features.value_step)
    return max(share * features.unit, SMALLEST * min(features.unit, abs(lowest)))


def _against_a_forecast(features: Features) -> str | None:
    if features.count < max(OPENING, round(features.dimension) + 4):
        return TOO_FEW
    if not features.unit > 0:
        return "most results have the same value"
    return None if math.isfinite(features.unit) else TOO_LARGE


def _against_a_gap(features: Features) -> str | None:
    dim = round(features.dimension)
    if dim > _MOST_DIMENSIONS:
        return f"no estimate is reliable with more than {_MOST_DIMENSIONS} parameters"
    if features.remainder is not None:
        return None
    if features.count < least_results(dim):
        return TOO_FEW
    is_narrow = len(features.spread) < dim + 4 or features.clearance > 1
    return "the results come from too small a part of the space" if is_narrow else None


def _is_exhausted(samples: Samples, domain: Domain) -> bool:
    """Whether every allowed point has a result. Known points between the steps cover none."""
    listed = domain.constrained and domain.size <= _MOST_LISTED
    wanted = max(len(domain.grid()) if listed else domain.size, 1)
    if len(samples) < wanted:
        return False
    levels = domain.snap(samples.points)
    on_a_level = (np.abs(levels - samples.points) * domain.levels <= _ON_A_LEVEL).all(axis=1)
    return len(np.unique(levels[on_a_level], axis=0)) >= wanted
