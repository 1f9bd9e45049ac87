"""Trust regions against CMA-ES and Optuna's TPE at 60 and 100 dimensions, with noise of 1% of the range.

lipray is scored at the point that it returns. A peer is scored at the best point that it ever evaluated, or at its
final mean if that is better. Finished runs are kept in out/cgp_high/, so the script can be stopped and started again.
"""

import argparse
import itertools
import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lipray
from lipray_bench import Problem, make_problem

OUT = Path("out/cgp_high")
PROBLEMS = [f"{name},d={d},shift" for d in (60, 100) for name in ("ackley", "levy", "rosenbrock", "rastrigin")]
SEEDS, BUDGET = range(21, 26), 1000


def trust_regions(problem: Problem, seed: int) -> list:
    objective = problem.objective(seed)
    return [lipray.minimize(objective, problem.space, budget=BUDGET, method="cgp-tr", noise=problem.noise, seed=seed).x]


def cma_es(problem: Problem, seed: int) -> list:
    import cma

    objective, (low, high), points = problem.objective(seed), problem.bounds[0], []
    options = {"bounds": [low, high], "seed": seed, "verbose": -9}
    search = cma.CMAEvolutionStrategy(problem.bounds.mean(axis=1), 0.2 * (high - low), options)
    while len(points) + search.popsize <= BUDGET:
        generation = search.ask()
        search.tell(generation, [objective(x) for x in generation])
        points += generation
    return [*points, *search.ask(BUDGET - len(points)), search.result.xfavorite]


def tpe(problem: Problem, seed: int) -> list:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    objective, points = problem.objective(seed), []
    space = {f"x{k}": optuna.distributions.FloatDistribution(*ends) for k, ends in enumerate(problem.space)}
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    for _ in range(BUDGET):
        trial = study.ask(space)
        params = trial.params
        points.append(np.array([params[name] for name in space]))
        study.tell(trial, objective(points[-1]))
    return points


SOLVERS = {"cgp-tr": trust_regions, "cma-es": cma_es, "tpe": tpe}


def regret(run: tuple[int, str, str]) -> float:
    seed, text, solver = run
    kept = OUT / f"{solver},{text},{seed}.json"
    if not kept.exists():
        problem = make_problem(f"{text},range_noise=0.01", seed)
        with threadpool_limits(1):
            points = SOLVERS[solver](problem, seed)
        kept.write_text(json.dumps(min(problem.exact(x)[0] for x in points) - problem.optimum))
    return json.loads(kept.read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--rotate", action="store_true", help="turn each function, so that no axis is special")
    options = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    problems = [text + ",rotate" * options.rotate for text in PROBLEMS]
    with ProcessPoolExecutor(2) as pool:
        regrets = list(pool.map(regret, itertools.product(SEEDS, problems, options.solvers)))
    medians = np.median(np.reshape(regrets, (len(SEEDS), len(problems), -1)), axis=0)
    print(f"{'median regret':32}", *(f"{solver:>10}" for solver in options.solvers))
    for text, row in zip(problems, medians, strict=True):
        print(f"{text:32}", *(f"{median:10.4g}" for median in row))
