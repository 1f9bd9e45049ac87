"""Wrappers that add what real problems have and test functions lack. They take what those of `wrappers` do."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.problem import Problem
from lipray_bench.spec import count, number

IDLE_RANGE = (-5.0, 5.0)
BEST_INTEGER = 6
# Goals have units of their own, so an added cost counts in this share of each one's best-to-median distance.
COST_UNIT = 0.1


def with_idle_floats(problem: Problem, extra: int, rng: np.random.Generator) -> Problem:
    """So many more floats that have no effect. A box stays a box."""
    count("idle", extra)
    _check_plain(problem, "idle")
    if isinstance(problem.space, Mapping):
        return _extended(problem, {f"idle{k}": IDLE_RANGE for k in range(extra)}, best=0.0)
    return replace(
        problem,
        function=lambda x: problem.function(x[: problem.dimension]),
        space=[*problem.space, *[IDLE_RANGE] * extra],
        argmin=None if problem.argmin is None else np.append(problem.argmin, np.zeros(extra)),
        directions=None,
    )


def with_switch(problem: Problem, flag: bool, rng: np.random.Generator) -> Problem:
    """One more choice of True or False that has no effect."""
    _check_plain(problem, "switch")
    return _extended(problem, {"switch": lipray.Choice([True, False])}, best=True)


def with_integer(problem: Problem, flag: bool, rng: np.random.Generator) -> Problem:
    """One more integer n from 1 to 8, which adds |n − 6| / 2."""
    _check_plain(problem, "integer")
    return _extended(problem, {"n": lipray.Int(1, 8)}, BEST_INTEGER, lambda x: abs(x["n"] - BEST_INTEGER) / 2)


def with_cut(problem: Problem, limit: float, rng: np.random.Generator) -> Problem:
    """The constraint that the first two parameters add up to at most `limit`. The optimum is left as it was."""
    limit = number("cut", limit)
    keys: list[Any] = list(problem.space)[:2] if isinstance(problem.space, Mapping) else [0, 1]
    if problem.dimension < 2 or any(isinstance(problem.space[key], lipray.Choice) for key in keys):
        raise ValueError("cut needs a problem whose first two parameters are numbers.")
    first, second = (f"`{key}`" if isinstance(key, str) else f"x[{key}]" for key in keys)
    rule = {f"{first} + {second} <= {limit!r}": lambda x: x[keys[0]] + x[keys[1]] - limit}
    return replace(problem, rules={**problem.rules, **rule})


def failing(problem: Problem, chance: float, rng: np.random.Generator) -> Problem:
    """Each evaluation fails with this chance, wherever it is."""
    if number("fail", chance, 0) >= 1:
        raise ValueError(f"fail is a chance, and must be below 1, not {chance!r}.")
    if problem.curve:
        raise ValueError("fail does not apply to a problem with curves.")
    return replace(problem, failure_rate=chance)


def _check_plain(problem: Problem, option: str) -> None:
    if problem.curve or problem.residuals or problem.rules or problem.start is not None:
        raise ValueError(f"{option} does not apply to a problem with curves, residuals, rules or a start.")


def _extended(
    problem: Problem, added: dict[str, Any], best: Any, cost: Callable[[Any], float] = lambda x: 0.0
) -> Problem:
    """The problem with more parameters, which add `cost`. That is 0 where each of them is `best`."""
    named = problem if isinstance(problem.space, Mapping) else _named(problem)
    space: dict[Any, Any] = dict(named.space)
    if taken := added.keys() & space.keys():
        raise ValueError(f"it has a parameter {min(taken)!r} already.")

    def function(x: Mapping[str, Any]) -> Any:
        output = named.function({name: value for name, value in x.items() if name not in added})
        if scale := named.goal_scale:
            costs = cost(x) * COST_UNIT * (scale.median - scale.best)
            return {**output, **{name: output[name] + each for name, each in zip(named.goals, costs, strict=True)}}
        if isinstance(output, Mapping):
            return {**output, "value": output["value"] + cost(x)}
        return output + cost(x)

    argmin = None if named.argmin is None else named.argmin | dict.fromkeys(added, best)
    return replace(named, function=function, space=space | added, argmin=argmin, lipschitz=None, directions=None)


def _named(problem: Problem) -> Problem:
    """A box as the parameters x0, x1 and so on."""
    names = [f"x{axis}" for axis in range(problem.dimension)]
    return replace(
        problem,
        function=lambda x: problem.function(np.array([x[name] for name in names])),
        space=dict(zip(names, problem.space, strict=True)),
        argmin=None if problem.argmin is None else dict(zip(names, problem.argmin, strict=True)),
    )
