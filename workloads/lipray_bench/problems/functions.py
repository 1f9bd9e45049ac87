"""The test functions of the three papers, each on its usual box.

A Lipschitz constant is a formula where the gradient has a simple bound. For the other two-dimensional functions
it is the largest slope found by a search, rounded up.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lipray_bench.problems.problem import Array, Problem
from lipray_bench.spec import count

FUNCTIONS: dict[str, Callable[..., Problem]] = {}


def _listed(make: Callable[..., Problem]) -> Callable[..., Problem]:
    FUNCTIONS[make.__name__.replace("_", "-")] = make
    return make


def _on_cube(f: Callable[[Array], Any], low: float, high: float, argmin: Any, **known: Any) -> Problem:
    argmin = np.array(argmin, float)
    return Problem(f, [(low, high)] * len(argmin), argmin=argmin, **{"optimum": float(f(argmin)), **known})


@_listed
def cone(d: int = 2) -> Problem:
    tip = np.resize([0.3, 0.7, 0.55], count("d", d))
    return _on_cube(lambda x: np.linalg.norm(x - tip), 0, 1, tip, lipschitz=1.0, lipschitz_is_global=True)


@_listed
def needle(d: int = 2) -> Problem:
    """A narrow pit in a plain. The pruning paper's formula is not known; this one is ours."""
    tip = np.resize([0.3, 0.7, 0.55], count("d", d))
    return _on_cube(
        lambda x: -math.expm1(-10 * np.linalg.norm(x - tip)), 0, 1, tip, lipschitz=10.0, lipschitz_is_global=True
    )


@_listed
def sphere(d: int = 4) -> Problem:
    return _on_cube(lambda x: x @ x, -5.12, 5.12, np.zeros(count("d", d)), lipschitz=10.24 * math.sqrt(d))


@_listed
def ellipsoid(d: int = 2) -> Problem:
    weights = np.logspace(0, 6, count("d", d))
    return _on_cube(lambda x: weights @ x**2, -5, 5, np.zeros(d), lipschitz=10 * float(np.linalg.norm(weights)))


@_listed
def different_powers(d: int = 2) -> Problem:
    powers = np.linspace(2, 6, count("d", d))
    slope = float(np.linalg.norm(powers * 5 ** (powers - 1)))
    return _on_cube(lambda x: np.sum(np.abs(x) ** powers), -5, 5, np.zeros(d), lipschitz=slope)


@_listed
def sharp_ridge(d: int = 2) -> Problem:
    origin = np.zeros(count("d", d, 2))
    return _on_cube(lambda x: x[0] ** 2 + 100 * np.linalg.norm(x[1:]), -5, 5, origin, lipschitz=math.hypot(10, 100))


@_listed
def quartic(d: int = 2) -> Problem:
    """The partition paper's own function, (x₁ − 1)² + Σ (xᵢ − 1)⁴."""
    ones = np.ones(count("d", d, 2))
    slope = math.hypot(12, 864 * math.sqrt(d - 1))
    return _on_cube(lambda x: (x[0] - 1) ** 2 + np.sum((x[1:] - 1) ** 4), -5, 5, ones, lipschitz=slope)


@_listed
def rosenbrock(d: int = 4) -> Problem:
    def f(x: Array) -> float:
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)

    # A partial derivative is at most 400·10·105 + 2·9 + 200·105.
    return _on_cube(f, -5, 10, np.ones(count("d", d, 2)), lipschitz=441_018 * math.sqrt(d))


@_listed
def rastrigin(d: int = 4) -> Problem:
    def f(x: Array) -> float:
        return np.sum(x**2 + 20 * np.sin(np.pi * x) ** 2)

    return _on_cube(f, -5.12, 5.12, np.zeros(count("d", d)), lipschitz=(10.24 + 20 * math.pi) * math.sqrt(d))


@_listed
def ackley(d: int = 4) -> Problem:
    def f(x: Array) -> float:
        return -20 * math.expm1(-0.2 * math.sqrt(x @ x / d)) + math.e - math.exp(np.mean(np.cos(2 * np.pi * x)))

    origin = np.zeros(count("d", d))
    # exp(c)·√(1 − c²), with c the mean cosine, is at most 1.459.
    slope = (4 + 2 * math.pi * 1.459) / math.sqrt(d)
    return _on_cube(f, -32.768, 32.768, origin, lipschitz=slope, lipschitz_is_global=True)


@_listed
def levy(d: int = 5) -> Problem:
    def f(x: Array) -> float:
        w = (x - 1) / 4
        middle = np.sum(w[:-1] ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
        return math.sin(math.pi * w[0]) ** 2 + middle + w[-1] ** 2 * (1 + math.sin(2 * math.pi * w[-1]) ** 2)

    # With |w| ≤ 2.75, a partial derivative is at most (π + 22·|w| + 10π·w²)/4.
    return _on_cube(f, -10, 10, np.ones(count("d", d)), lipschitz=75.4 * math.sqrt(d))


@_listed
def styblinski_tang(d: int = 2) -> Problem:
    argmin = np.full(count("d", d), -2.903534027771177)
    return _on_cube(lambda x: np.sum(x**4 - 16 * x**2 + 5 * x) / 2, -5, 5, argmin, lipschitz=172.5 * math.sqrt(d))


@_listed
def hartmann_6() -> Problem:
    depths = np.array([1.0, 1.2, 3.0, 3.2])
    sharpness = np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )

    def f(x: Array) -> float:
        return -depths @ np.exp(-np.sum(sharpness * (x - centres) ** 2, axis=1))

    argmin = [0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053]
    slope = float(depths @ np.sqrt(2 * sharpness.max(axis=1) / math.e))
    return _on_cube(f, 0, 1, argmin, lipschitz=slope, lipschitz_is_global=True)


@_listed
def branin() -> Problem:
    def f(x: Array) -> float:
        valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
        return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0]) + 10

    argmin = np.array([math.pi, 2.275])
    return Problem(f, [(-5, 10), (0, 15)], optimum=5 / (4 * math.pi), argmin=argmin, lipschitz=113.7)


@_listed
def camel() -> Problem:
    """The six-hump camel."""

    def f(x: Array) -> float:
        a, b = x
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2

    return _on_cube(f, -3, 3, [0.0898420131, -0.7126564030], lipschitz=501.0)


@_listed
def goldstein_price() -> Problem:
    def f(x: Array) -> float:
        a, b = x
        first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
        return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))

    return _on_cube(f, -2, 2, [0, -1], lipschitz=2.23e6)


@_listed
def shubert() -> Problem:
    k = np.arange(1, 6)

    def f(x: Array) -> float:
        return math.prod(np.cos(np.outer(x, k + 1) + k) @ k)

    return _on_cube(f, -5.12, 5.12, [-1.4251284283, -0.8003211005], lipschitz=1010.0, lipschitz_is_global=True)


@_listed
def cross_in_tray() -> Problem:
    """Its slope is all but infinite along the axes, so it has no useful constant."""

    def f(x: Array) -> float:
        height = math.sin(x[0]) * math.sin(x[1]) * math.exp(abs(100 - math.hypot(*x) / math.pi))
        return -1e-4 * (abs(height) + 1) ** 0.1

    return _on_cube(f, -10, 10, [1.3494066, 1.3494066])


@_listed
def holder_table() -> Problem:
    def f(x: Array) -> float:
        return -abs(math.sin(x[0]) * math.cos(x[1]) * math.exp(abs(1 - math.hypot(*x) / math.pi)))

    return _on_cube(f, -10, 10, [8.05502347, 9.66459002], lipschitz=29.1, optimum_is_global=False)
