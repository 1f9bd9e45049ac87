"""Wrappers that give a problem the studies of its relatives. They take what those of `wrappers` do."""

import warnings
import zlib
from dataclasses import replace

import numpy as np

import lipray
from lipray_bench.problems.data import kept
from lipray_bench.problems.problem import Earlier, Problem, conditional_space
from lipray_bench.spec import count, one_of

TRIALS = 50


def with_related(problem: Problem, studies: int, rng: np.random.Generator) -> Problem:
    """So many studies by "auto", of relatives that the seed picks."""
    if count("related", studies) > len(problem.relatives):
        raise ValueError(f"related={studies}, but it has {len(problem.relatives)} relatives.")
    seed = int(rng.integers(2**31))
    # The order does not depend on which task is left out, so the tasks of a scenario share their studies.
    names = sorted(
        problem.relatives, key=lambda name: np.random.default_rng([seed, zlib.crc32(name.encode())]).random()
    )
    return replace(problem, related=[_study(problem, name, seed) for name in names[:studies]])


def _study(problem: Problem, name: str, seed: int) -> Earlier:
    def run() -> Earlier:
        earlier = Earlier([], [])
        own = zlib.crc32(f"{name} {seed}".encode())
        with warnings.catch_warnings(action="ignore"):
            study = lipray.Study(conditional_space(problem), budget=TRIALS, seed=own)
            while (trial := study.ask()) is not None:
                x = problem.active(dict(trial.x))
                study.tell(trial, value := float(problem.relatives[name](x)))
                if np.isfinite(value):
                    earlier.points.append(x)
                    earlier.values.append(value)
        return earlier

    return Earlier(*kept("study", f"{name} {list(problem.space)} {seed} {TRIALS}", run))


def misleading(problem: Problem, how: str, rng: np.random.Generator) -> Problem:
    """The values of the related studies are reversed, so that the worst is best, or shuffled."""
    if not problem.related:
        raise ValueError("mislead needs related studies. Give related too.")
    change = np.negative if one_of("mislead", how, ("reversed", "shuffled")) == "reversed" else rng.permutation
    return replace(problem, related=[Earlier(points, change(values).tolist()) for points, values in problem.related])
