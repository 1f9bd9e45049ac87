"""Problems made from other problems: moved, turned, hidden in more dimensions, or seen through noise.

Each takes the problem, the value of its option, and a generator that the seed decides.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from lipray_bench.problems.problem import Array, Problem
from lipray_bench.spec import count, number

HALF_WIDTH = 5.0


def boxed(problem: Problem, ends: tuple[float, float], rng: np.random.Generator) -> Problem:
    """The same formula on [low, high]ᵈ."""
    low = number("low", ends[0])
    high = number("high", ends[1])
    if low >= high:
        raise ValueError(f"low ({low:g}) must be below high ({high:g}).")
    argmin = _movable_argmin(problem, "low and high")
    if argmin.min() < low or argmin.max() > high:
        raise ValueError(f"The box from {low:g} to {high:g} must hold the optimum, which lies at {argmin}.")
    return _moved(problem, space=[(low, high)] * problem.dimension)


def shifted(problem: Problem, flag: bool, rng: np.random.Generator) -> Problem:
    """The optimum moved to a random place in the middle 80% of each axis."""
    argmin = _movable_argmin(problem, "shift")
    low, high = problem.bounds.T
    place = low + rng.uniform(0.1, 0.9, len(low)) * (high - low)
    return _moved(problem, function=lambda x: problem.function(x - place + argmin), argmin=place)


def rotated(problem: Problem, flag: bool, rng: np.random.Generator) -> Problem:
    """The function turned at random about its optimum."""
    argmin = _movable_argmin(problem, "rotate")
    turn = _orthonormal_rows(problem.dimension, problem.dimension, rng)
    directions = None if problem.directions is None else problem.directions @ turn
    return _moved(problem, function=lambda x: problem.function(argmin + turn @ (x - argmin)), directions=directions)


def embedded(problem: Problem, d: int, rng: np.random.Generator) -> Problem:
    """g(A·x) on [−5, 5]ᵈ, where A has random orthonormal rows and g is the problem with its box scaled to [−5, 5]ᵐ."""
    bounds = problem.bounds
    centre = bounds.mean(axis=1)
    scale = np.ptp(bounds, axis=1) / (2 * HALF_WIDTH)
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


def noisy(problem: Problem, sigma: float, rng: np.random.Generator) -> Problem:
    """Gaussian noise of this standard deviation, added to the value, or to each residual or goal."""
    return _with_noise(problem, number("noise", sigma, 0))


def _with_noise(problem: Problem, sigma: Any) -> Problem:
    def distort(exact: Any, rng: np.random.Generator) -> Any:
        return exact + sigma * rng.standard_normal(np.shape(exact) or None)

    return replace(problem, distort=distort, noise=None if problem.residuals or problem.goals else sigma)


def noisy_by_range(problem: Problem, share: float, rng: np.random.Generator) -> Problem:
    """Noise of this share of the range from the optimum to the worst of 1,000 fixed random points."""
    share = number("range_noise", share, 0)
    values = [problem.exact(x)[0] for x in problem.random_points(1000, 0)]
    lowest = min(values) if problem.optimum is None else problem.optimum
    return noisy(problem, share * (max(values) - lowest), rng)


def noisy_by_median(problem: Problem, share: float, rng: np.random.Generator) -> Problem:
    """Noise of this share of the distance from the best random point's value to the median's."""
    share = number("median_noise", share, 0)
    if scale := problem.goal_scale:
        return _with_noise(problem, share * (scale.median - scale.best))
    if problem.best_and_median is None:
        raise ValueError("median_noise needs a problem that knows its best and median values, as YAHPO's do.")
    best, median = problem.best_and_median
    return noisy(problem, share * (median - best), rng)


def relatively_noisy(problem: Problem, sigma: float, rng: np.random.Generator) -> Problem:
    """(f − f* + 1)·(1 + N(0, σ²)). In a fit, each of the model's outputs gets such a factor."""
    sigma = number("relative_noise", sigma, 0)
    offset = _offset(problem)

    def distort(exact: Any, rng: np.random.Generator) -> Any:
        if problem.residuals:
            return exact + (exact + problem.measured) * sigma * rng.normal(size=len(exact))
        return (exact + offset) * (1 + sigma * rng.normal())

    return replace(problem, distort=distort, noise=None)


def rounded(problem: Problem, digits: int, rng: np.random.Generator) -> Problem:
    """f − f* + 1, the noisy value if there is one, or each output of a fit's model, to so many significant digits."""
    style = f".{count('digits', digits)}g"
    offset = 0.0 if problem.residuals or problem.distort else _offset(problem)

    def distort(exact: Any, rng: np.random.Generator) -> Any:
        seen = problem.distort(exact, rng) if problem.distort else exact
        if problem.residuals:
            outputs = (seen + problem.measured).tolist()
            return np.array([float(format(output, style)) for output in outputs]) - problem.measured
        return float(format(seen + offset, style))

    return replace(problem, distort=distort, noise=None)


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
