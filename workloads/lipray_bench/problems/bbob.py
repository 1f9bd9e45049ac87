"""COCO's 24 noiseless BBOB functions, from `ioh`."""

import numpy as np

from lipray_bench.problems.problem import Problem
from lipray_bench.spec import count


def bbob(number: int, seed: int, d: int = 5) -> Problem:
    """The seed is the instance."""
    import ioh

    instance = ioh.get_problem(number, instance=count("The seed of a BBOB problem", seed), dimension=count("d", d, 2))
    return Problem(instance, [(-5, 5)] * d, optimum=instance.optimum.y, argmin=np.array(instance.optimum.x))
