"""COCO's 24 noiseless BBOB functions, from `ioh`, their mixed-integer forms, and their pairs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.problem import Problem
from lipray_bench.spec import count, one_of

# As in COCO: the levels in each fifth of the parameters, and each function's factor.
MIXED_LEVELS = (2, 4, 8, 16, None)
MIXED_POWERS_OF_TEN = (0, -3, -1, -1, 0, -2, 0, -2, -2, -3, -2, -4, -1, 0, -1, 0, 1, 0, 1, -1, 0, 0, 1, -1)
# COCO's bbob-biobj: the 55 pairs of ten functions, and for each of its 15 instances, those of the two functions.
PAIRS = list(itertools.combinations_with_replacement((1, 2, 6, 8, 13, 14, 15, 17, 20, 21), 2))
PAIRED_INSTANCES = {k: (2 * k + 1, 2 * k + 2) for k in range(1, 16)} | {1: (2, 4), 2: (3, 5), 9: (19, 21), 15: (31, 34)}


def bbob(number: int, seed: int, d: int = 5) -> Problem:
    """The seed is the instance."""
    import ioh

    instance = ioh.get_problem(number, instance=count("The seed of a BBOB problem", seed), dimension=count("d", d, 2))
    return Problem(instance, [(-5, 5)] * d, optimum=instance.optimum.y, argmin=np.array(instance.optimum.x))


def mixed_integer_bbob(number: int, seed: int, d: int = 5) -> Problem:
    """COCO's bbob-mixint: four fifths of the parameters are integers, whose levels include the optimum."""
    if count("d", d, 5) % len(MIXED_LEVELS):
        raise ValueError(f"d must be a multiple of 5, not {d}.")
    plain = bbob(number, seed, d)
    factor = 10.0 ** MIXED_POWERS_OF_TEN[number - 1]
    space: dict[str, Any] = {}
    argmin = {}
    grids = {}
    for axis, best in enumerate(plain.argmin.tolist()):
        name = f"x{axis}"
        levels = MIXED_LEVELS[axis * len(MIXED_LEVELS) // d]
        if levels is None:
            space[name] = lipray.Float(-5, 5)
            argmin[name] = best
        else:
            grid = np.linspace(-4, 4, levels + 2)[1:-1]
            space[name] = lipray.Int(0, levels - 1)
            argmin[name] = int(np.abs(grid - best).argmin())
            grids[name] = grid - grid[argmin[name]] + best

    def function(x: Mapping[str, Any]) -> float:
        return factor * plain.function([grids[name][x[name]] if name in grids else x[name] for name in space])

    return Problem(function, space, optimum=function(argmin), argmin=argmin)


def paired_bbob(number: int, d: int = 5, instance: int = 1) -> Problem:
    """COCO's bbob-biobj. The seed does not pick the instance, since a run is judged by the front of all runs on it."""
    instances = PAIRED_INSTANCES[one_of("instance", instance, PAIRED_INSTANCES)]
    first, second = (bbob(each, seed, d) for each, seed in zip(PAIRS[number - 1], instances, strict=True))
    return Problem(lambda x: {"f1": first.function(x), "f2": second.function(x)}, first.space, goals=("f1", "f2"))
