"""An estimated floor under the minimum, and a forecast of the next gain, from the results of any method.

Departure from the paper named in `laws`: its floor is the surface's minimum, which is far too low on smooth functions
and too high on rugged ones. Here the gap is a quantile of the true regret given the results' features, fitted on runs
whose minimum is known.
"""

import math
from dataclasses import dataclass

import numpy as np

from lipray.bounds import constants
from lipray.bounds.course import Course, Trail
from lipray.bounds.features import MOST_COORDINATES, MOST_DIMENSIONS, Features, active_dimension
from lipray.bounds.remainder import RESOLUTION
from lipray.bounds.thinning import coordinates
from lipray.models.samples import Samples
from lipray.space.domain import Domain
from lipray.space.problem import Problem

LIKELY = 0.5
AT_MOST = 0.9
_LEAST_FOR_A_FORECAST = 10
_MOST_LISTED = 10_000
_ON_A_LEVEL = 1e-9  # of a step
_WIDEST_USEFUL = 4.0  # times the distance from an ordinary result to the best
_MOST_CLEARANCE = 1.0  # that of one random point
_TOO_LARGE = "it is too large for a float"
_TOO_NARROW = "the results come from too small a part of the space"
TOO_FEW = "there are too few results"


@dataclass(frozen=True)
class Reading:
    """What a run's results show.

    Attributes:
        logs: the logarithm of each feature.
        unit: the features' unit of value.
        length: the trials so far.
        least_gain: the smallest gain that is told from none.
    """

    logs: dict[str, float]
    unit: float
    length: int
    least_gain: float

    def ahead(self, n: int) -> dict[str, float]:
        """The features of a forecast. Each doubling of the run's length is about the same chance to gain."""
        return self.logs | {"horizon": math.log(math.log1p(n / self.length))}

    def gains(self, n: int) -> tuple[float, float]:
        """What `n` more trials are likely to gain, and what at most. Neither is more than is thought to be left."""
        ahead = self.ahead(n)
        likely, at_most = (
            self.unit * min(constants.GAIN.quantile(ahead, level), constants.REGRET.quantile(self.logs, level))
            for level in (LIKELY, AT_MOST)
        )
        return likely, max(at_most, self.least_gain)


@dataclass(frozen=True)
class Estimate:
    """A value that the minimum is probably not below, at most the lowest mean; or a clause on why there is none.

    Attributes:
        reading: what a forecast needs, or a clause on why there is none. It is None once every point has a result.
    """

    bound: float | None
    reason: str | None = None
    reading: Reading | str | None = None


def least_results(dim: int) -> int:
    """How many distinct points an estimated gap takes."""
    return 2 * dim + 6


def estimate_floor(samples: Samples, problem: Problem, course: Course | None = None) -> Estimate:
    """The floor under these samples, which without a `course` have no order. It is deterministic, and cheap."""
    domain = problem.domain
    if not len(samples):
        return Estimate(None, TOO_FEW, TOO_FEW)
    lowest = float(samples.means.min())
    with np.errstate(all="ignore"):
        if _is_exhausted(samples, domain):
            return Estimate(lowest)
        trail = Trail(samples, course or Course(domain.dim))
        features = _usable_features(trail, problem)
        if isinstance(features, str):
            return Estimate(None, _against_the_space(domain) or features, features)
        logs = {name: math.log(feature) for name, feature in features.measure().items()}
        reading = Reading(logs, features.unit, trail.length, 0.0 if domain.levels.all() else RESOLUTION * features.unit)
        if objection := _against_the_space(domain) or _against_the_results(features, len(trail)):
            return Estimate(None, objection, reading)
        share = max(constants.REGRET.quantile(logs, problem.confidence), features.value_step)
    bound = within_reach(lowest - max(share * features.unit, reading.least_gain), lowest, problem)
    if not math.isfinite(bound):
        return Estimate(None, _TOO_LARGE, reading)
    if (lowest - bound) / _WIDEST_USEFUL > features.unit:
        return Estimate(None, "the results so far leave room for several times their own spread", reading)
    return Estimate(bound, None, reading)


def within_reach(bound: float, value: float, problem: Problem) -> float:
    """`bound`, but not past the best possible value, unless `value` shows that to be wrong."""
    limit = problem.best_possible
    return bound if limit is None or value < limit else max(bound, limit)


def _usable_features(trail: Trail, problem: Problem) -> Features | str:
    """The features, or why there are none."""
    if len(trail) < max(_LEAST_FOR_A_FORECAST, round(active_dimension(problem.domain)) + 4):
        return TOO_FEW
    features = Features(trail, problem)
    if len(features.spread) == 1:
        return _TOO_NARROW
    if not features.unit > 0:
        return "most results have the same value"
    return features if math.isfinite(features.unit) else _TOO_LARGE


def _against_the_space(domain: Domain) -> str | None:
    if active_dimension(domain) > MOST_DIMENSIONS:
        return f"no estimate is reliable with more than {MOST_DIMENSIONS} parameters"
    if coordinates(np.zeros((1, domain.dim)), domain).size > MOST_COORDINATES:
        return "no estimate is reliable with so many unordered choices"
    return None


def _against_the_results(features: Features, count: int) -> str | None:
    """Why results that support a forecast support no gap."""
    dim = round(features.dimension)
    if count < least_results(dim):
        return TOO_FEW
    if len(features.spread) < dim + 4 or features.clearance > _MOST_CLEARANCE:
        return _TOO_NARROW
    return None


def _is_exhausted(samples: Samples, domain: Domain) -> bool:
    """Whether every allowed point has a result. Known points between the steps cover none."""
    listed = domain.constrained and domain.size <= _MOST_LISTED
    wanted = max(len(domain.grid()) if listed else domain.size, 1)
    if len(samples) < wanted:
        return False
    levels = domain.snap(samples.points)
    on_a_level = (np.abs(levels - samples.points) * domain.levels <= _ON_A_LEVEL).all(axis=1)
    return len(np.unique(levels[on_a_level], axis=0)) >= wanted
