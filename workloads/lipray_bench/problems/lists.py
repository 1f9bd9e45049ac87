"""Lists of candidates with features. Solvers see a candidate's measurement, and are judged by its rank in the list."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

import lipray
from lipray_bench.problems.problem import Array, Problem
from lipray_bench.problems.published_designs import package
from lipray_bench.spec import count, one_of

MATERIALS = ("AgNP", "CrossedBarrel", "P3HT", "HOIP")


def materials(name: str) -> Problem:
    """Measured materials, from BOCoDe."""
    source = package("bocode").get_problem(one_of("name", name, MATERIALS))()
    return _ranked(source.candidates.numpy(), -source.values.numpy())


def as_a_list(problem: Problem, candidates: int, rng: np.random.Generator) -> Problem:
    """So many random points of the problem, whose features are their places on its axes."""
    if problem.constraints or problem.residuals or problem.clock or problem.related:
        raise ValueError("candidates does not apply to a problem with constraints, residuals, a clock or related.")
    places = rng.random((count("candidates", candidates, 2), problem.dimension))
    return _ranked(places, np.array([problem.exact(problem.point_at(row))[0] for row in places.tolist()]))


def _ranked(features: Array, values: Array) -> Problem:
    ranks = rankdata(values, method="min")
    in_order = np.sort(values)

    def measurement(rank: float, rng: Any) -> float:
        return float(in_order[int(rank) - 1])

    space = {"candidate": lipray.Choice([f"c{k}" for k in range(len(values))])}
    return Problem(
        lambda x: ranks[int(x["candidate"][1:])],
        space,
        optimum=1,
        distort=measurement,
        features={"candidate": features},
    )
