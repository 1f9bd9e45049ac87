"""An estimated floor under the minimum, from the samples of any method."""

from dataclasses import dataclass

import numpy as np

from lipray.bounds.lowest import lowest_point
from lipray.bounds.surfaces import Recipe, Surfaces
from lipray.bounds.thinning import above_best, coordinates, well_chosen
from lipray.models.samples import Samples
from lipray.problem import Problem

MOST_DIMENSIONS = 40


@dataclass(frozen=True)
class Estimate:
    """A value that the minimum is probably not below, at most the lowest mean; or a clause on why there is none."""

    bound: float | None
    reason: str | None = None


def least_results(dim: int) -> int:
    """How many distinct points an estimate takes."""
    return 2 * dim + 6


def estimate_floor(samples: Samples, problem: Problem) -> Estimate:
    """The floor under these samples. It is deterministic, and its cost is bounded."""
    domain = problem.domain
    if domain.dim > MOST_DIMENSIONS:
        return Estimate(None, f"no estimate is reliable in more than {MOST_DIMENSIONS} dimensions")
    if len(samples) < least_results(domain.dim):
        return Estimate(None, "there are too few results")
    with np.errstate(all="ignore"):
        rows = well_chosen(samples.points, samples.means, domain, 200, 1e-3)
        values, half_span = above_best(samples.means[rows])
        if len(rows) < 10 or not half_span:
            return Estimate(None, "nearly all results have the same value")
        points = samples.points[rows]
        surfaces = Surfaces(coordinates(points, domain), values, Recipe())
        _, low = lowest_point(
            lambda rows: surfaces.at("linear", coordinates(rows, domain)), domain, points[:8], batch=64, rounds=4
        )
        bound = float(samples.means[rows[0]]) + 2 * half_span * min(low, 0.0)
    return Estimate(bound) if np.isfinite(bound) else Estimate(None, "the values span too wide a range")
