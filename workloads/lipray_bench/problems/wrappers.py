"""Problems made from other problems: moved, turned, hidden in more dimensions, or seen through noise."""

from dataclasses import replace
from typing import Any

import numpy as np

from lipray_bench.problems.problem import Array, Problem
from lipray_bench.spec import count, number

HALF_WIDTH = 5.0


def boxed(problem: Problem, low: float, high: float) -> Problem:
    """The same formula on [low, high]ᵈ."""
    low, high = number("low", low), number("high", high)
    if low >= high:
        raise ValueError(f"low ({low:g}) must be below high ({high:g}).")
    argmin = _movable_argmin(problem, "low and high")
    if argmin.min() < low or argmin.max() > high:
        raise ValueError(f"The box from {low:g} to {high:g} must hold the optimum, which lies at {argmin}.")
    return _moved(problem, space=[(low, high)] * problem.dimension)


def shifted(problem: Problem, rng: np.random.Generator) -> Problem:
    """The optimum moved to a random place in the middle 80% of each axis."""
    argmin, (low, high) = _movable_argmin(problem, "shift"), problem.bounds.T
    place = low + rng.uniform(0.1, 0.9, len(low)) * (high - low)
    return _moved(problem, function=lambda x: problem.function(x - place + argmin), argmin=place)


def rotated(problem: Problem, rng: np.random.Generator) -> Problem:
    """The function turned at random about its optimum."""
    argmin = _movable_argmin(problem, "rotate")
    turn = _orthonormal_rows(problem.dimension, problem.dimension, rng)
    directions = None if problem.directions is None else problem.directions @ turn
    return _moved(problem, function=lambda x: problem.function(argmin + turn @ (x - argmin)), directions=directions)


def embedded(problem: Problem, d: int, rng: np.random.Generator) -> Problem:
    """g(A·x) on [−5, 5]ᵈ, where A has random orthonormal rows and g is the problem with its box scaled to [−5, 5]ᵐ."""
    bounds = problem.bounds
    centre, scale = bounds.mean(axis=1), np.ptp(bounds, axis=1) / (2 * HALF_WIDTH)
    hidden = (_movable_argmin(problem, "embed") - centre) / scale
    count("embed", d, problem.dimension + 1)
    draws = (_orthonormal_rows(problem.dimension, d, rng) for _ in range(1000))
    rows = next((rows for rows in draws if np.abs(hidden @ rows).max() <= HALF_WIDTH), None)
    if rows is None:
        raise ValueError(f"embed={d} leaves the optimum outside the box. Use more dimensions.")
    return _moved(
        problem,
        function=lambda x: problem.function(centre + scale * (rows @ x)),
        space=[(-HALF_WIDTH, HALF_WIDTH)] * d,
        argmin=hidden @ rows,
        directions=rows,
        lipschitz=problem.lipschitz and problem.lipschitz * float(scale.max()),
    )


def noisy(problem: Problem, sigma: float) -> Problem:
    """Gaussian noise of this standard deviation, added to the value."""
    sigma = number("noise", sigma, 0)
    return replace(problem, distort=lambda value, rng: value + sigma * rng.standard_normal(), noise=sigma)


def value_range(problem: Problem) -> float:
    """From the optimum to the worst of 1,000 fixed random points."""
    values = [problem.exact(x)[0] for x in problem.random_points(1000, 0)]
    return max(values) - (min(values) if problem.optimum is None else problem.optimum)


def relatively_noisy(problem: Problem, sigma: float) -> Problem:
    """(f − f* + 1)·(1 + N(0, σ²))."""
    sigma, offset = number("relative_noise", sigma, 0), _offset(problem)
    return replace(problem, distort=lambda value, rng: (value + offset) * (1 + sigma * rng.normal()), noise=None)


def rounded(problem: Problem, digits: int) -> Problem:
    """f − f* + 1, or the noisy value if there is one, to so many significant digits."""
    digits, offset = count("digits", digits), _offset(problem)
    earlier = problem.distort or (lambda value, rng: value + offset)
    return replace(problem, distort=lambda value, rng: float(f"{earlier(value, rng):.{digits}g}"), noise=None)


def _offset(problem: Problem) -> float:
    return 0.0 if problem.optimum is None else 1 - problem.optimum


def _movable_argmin(problem: Problem, option: str) -> Array:
    if not isinstance(problem.argmin, np.ndarray | list | tuple) or not problem.optimum_is_global:
        raise ValueError(f"To use {option}, a problem needs a box and a known optimum that holds outside the box too.")
    return np.array(problem.argmin, float)


def _moved(problem: Problem, **changes: Any) -> Problem:
    moved = replace(problem, **changes)
    return moved if problem.lipschitz_is_global else replace(moved, lipschitz=None)


def _orthonormal_rows(rows: int, columns: int, rng: np.random.Generator) -> Array:
    q, r = np.linalg.qr(rng.standard_normal((columns, rows)))
    return (q * np.sign(np.diag(r))).T
