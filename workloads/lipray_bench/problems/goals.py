"""What problems with several goals share: the scale of each goal, from its values at random points."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lipray_bench.problems.parameters import value_at
from lipray_bench.problems.problem import GoalScale, Problem

RANDOM_POINTS = 2000
REFERENCE_QUANTILE = 0.9


def with_goal_scale(problem: Problem, count: int = RANDOM_POINTS) -> Problem:
    """The problem with its `goal_scale`, from the feasible ones among `count` fixed random points."""
    if isinstance(problem.space, Mapping):
        rows = np.random.default_rng(0).random((count, problem.dimension)).tolist()
        parameters = list(problem.space.values())
        points = [dict(zip(problem.space, map(value_at, row, parameters), strict=True)) for row in rows]
    else:
        points = list(problem.random_points(count, 0))
    outputs = map(problem.exact_goals, points)
    values = [goals for goals, margins in outputs if (margins <= 0).all() and np.isfinite(goals).all()]
    if not values:
        raise ValueError(f"none of {count:,} random points is feasible, so its goals have no scale. Give goal_scale.")
    return replace(problem, goal_scale=GoalScale(*np.quantile(values, [0, 0.5, REFERENCE_QUANTILE], axis=0)))
