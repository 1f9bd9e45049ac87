"""What an option costs that changes nothing of the problem: BBOB at d = 4 and 12, with 24·d evaluations.

python benchmarks/harmless.py [--first SEED] [--seeds COUNT]
"""

import argparse
import warnings

import numpy as np

import lipray
from lipray_bench import expand, make_problem
from lipray_bench.cells import TARGETS, targets_reached

OPTIONS = {
    "nothing": ({}, {}),
    "a switch, and a float under it": (
        {"on": lipray.Choice([True, False]), "y": lipray.Float(0, 1, when="on == True")},
        {},
    ),
    "a step_budget that is never reached": ({}, {"step_budget": 10**7, "prune": False}),
    "two integers": ({"m": lipray.Int(1, 8), "n": lipray.Int(1, 100)}, {}),
    "a constraint on a metric": ({}, {"constraints": ["memory <= 8"]}),
}


def score(text: str, seed: int, parameters: dict, options: dict) -> float:
    problem = make_problem(text, seed)
    space = {f"x{k}": tuple(bounds) for k, bounds in enumerate(problem.space)}

    def objective(x: dict) -> dict:
        return {"value": problem.exact(np.array([x[name] for name in space]))[0] - problem.optimum, "memory": 1.0}

    budget = 24 * len(space)
    result = lipray.minimize(objective, space | parameters, budget=budget, seed=seed, target=TARGETS[-1], **options)
    return float(targets_reached(result.fun))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=21)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[4, 12])
    given = parser.parse_args()
    warnings.simplefilter("ignore", lipray.LiprayWarning)
    problems = expand([f"bbob,d={d}" for d in given.dimensions])
    cells = [(text, seed) for text in problems for seed in range(given.first, given.first + given.seeds)]
    plain = None
    for name, added in OPTIONS.items():
        scores = np.array([score(*cell, *added) for cell in cells])
        plain = scores if plain is None else plain
        share = scores.mean() / plain.mean()
        error = np.std(scores - share * plain, ddof=1) / np.sqrt(len(cells)) / plain.mean()
        print(f"{name:40} score {scores.mean():.3f}, keeps {share:.1%} ± {error:.1%}", flush=True)
